"""Tables give the same values however they were saved, and what cannot be read is refused by name."""

import gzip
import io
import lzma
import unicodedata
import zipfile

import geopandas
import numpy as np
import pandas as pd
import pytest
from hypothesis import given
from hypothesis import strategies as st

import ppdist
from ppdist.io.files.location import Location
from ppdist.io.tables import numerals
from ppdist.io.tables.delimited import write_delimited
from ppdist.io.tables.sources import read_table

TEXT = "plot,x,y,höhe\n007,500000.1,6.8e6,0.1\n008,500001,6800002,NA\n"
GERMAN = "plot;x;y;höhe\n007;500.000,1;6,8E+06;0,1\n008;500.001;6.800.002;#NV\n"
FRAME = pd.DataFrame({"plot": ["007", "008"], "x": [500000.1, 500001], "y": [6.8e6, 6800002], "höhe": [0.1, np.nan]})
POINTS = geopandas.GeoDataFrame(FRAME[["plot", "höhe"]], geometry=geopandas.points_from_xy(FRAME.x, FRAME.y), crs=32633)


def read(tmp_path, content, name="plots.csv"):
    """Write a file and read it as a table of plots. Its `name` may end in # and a part."""
    (tmp_path / name.partition("#")[0]).write_bytes(content if isinstance(content, bytes) else content.encode())
    return read_table(tmp_path / name, "plots")


def zipped(**files):
    content = io.BytesIO()
    with zipfile.ZipFile(content, "w") as archive:
        for name, text in files.items():
            archive.writestr(zipfile.ZipInfo(name), text)
    return content.getvalue()


def assert_holds_the_plots(table):
    np.testing.assert_allclose(table.coordinates(), [[500000.1, 500001], [6.8e6, 6800002]], rtol=1e-15)
    np.testing.assert_array_equal(table.numbers("höhe"), [0.1, np.nan])
    assert table.labels("plot").tolist() == ["007", "008"]


MISSING_WORDS = ["", "n/a", "-", ".", "None", "#DIV/0!", "Null"]
# A key with a dot is also the file's name.
SAVED_FORMS = {
    "clean": TEXT,
    "byte-order mark": TEXT.encode("utf-8-sig"),
    "UTF-16.txt": TEXT.replace(",", "\t").encode("utf-16"),
    "UTF-16 with no mark": TEXT.encode("utf-16-be"),
    "UTF-32": TEXT.encode("utf-32"),
    "a named code page.csv#cp850": TEXT.encode("cp850"),
    "semicolons": TEXT.replace(",", ";").replace("\n", "\r\n"),
    "decimal commas": TEXT.replace(",", ";").replace(".", ","),
    "thousands": GERMAN,
    "French thousands": GERMAN.replace(".", "\u202f"),
    "quoted thousands": TEXT.replace("500000.1", '"500,000.1"').replace("500001", '"500,001"'),
    "old Mac": TEXT.replace("\n", "\r"),
    "sep": "sep=;\n" + TEXT.replace(",", ";"),
    "spaces": TEXT.replace(",", "  "),
    "empty rows": "\n" + TEXT.replace(",", " , ").replace("\n", ",\n,,,,\n"),
    "titles": "Inventory 2020; north, east, and west\nCrew:,A,Date:,May\n\n" + TEXT,
    "quoted title": '"North" inventory\n' + TEXT,
    "case and accents": TEXT.replace("plot,x,y,höhe", " PLOT ,X,Y,Hohe"),
    "decomposed accents": unicodedata.normalize("NFD", TEXT),
    "other names": TEXT.replace("x,y", "Easting,Northing"),
    "gzip.csv.gz": gzip.compress(TEXT.encode(), mtime=0),
    "xz.csv.xz": lzma.compress(TEXT.encode()),
    "archive.zip": zipped(**{"plots.csv": TEXT, "__MACOSX/._plots.csv": "shadow"}),
} | {f"missing {number}": TEXT.replace("NA", word) for number, word in enumerate(MISSING_WORDS)}


@pytest.mark.parametrize("form", SAVED_FORMS)
def test_saved_forms_give_the_same_values(tmp_path, form):
    assert_holds_the_plots(read(tmp_path, SAVED_FORMS[form], form if "." in form else "plots.csv"))


@pytest.mark.parametrize(
    ("content", "warning"),
    [
        (TEXT.encode("cp1252"), "Windows-1252, which gives 'höhe' in line 1"),
        (TEXT.replace("NA", "-9999"), "is -9999"),
        (TEXT + "Total,1000001.1,13600002,0.1\n", "line 4: that row sums up"),
    ],
)
def test_an_assumption_gets_a_warning(tmp_path, content, warning):
    with pytest.warns(ppdist.InputWarning, match=warning):
        assert_holds_the_plots(read(tmp_path, content))


@pytest.mark.parametrize("name", ["a.gpkg", "a.shp", "a.geojson", "a.shp.zip", "geo.parquet", "a.parquet", "a.xlsx"])
def test_other_formats_give_the_same_values(tmp_path, name):
    path = tmp_path / name
    has_points = name not in ("a.parquet", "a.xlsx")
    if name == "a.xlsx":
        with pd.ExcelWriter(path) as book:
            pd.DataFrame({"Read me": ["Measured in 2020"]}).to_excel(book, sheet_name="Notes")
            FRAME.to_excel(book, sheet_name="Plots", startrow=2, startcol=1, index=False)
            book.sheets["Plots"]["A1"] = "Inventory"
    elif name.endswith(".parquet"):
        (POINTS if has_points else FRAME).to_parquet(path)
    else:
        POINTS.to_file(path)
    (tmp_path / "a.cpg").unlink(missing_ok=True)  # a Shapefile then no longer says that its text is UTF-8
    table = read_table(path, "plots")
    assert_holds_the_plots(table)
    if has_points:
        assert table.crs.to_epsg() == 32633
    else:
        assert table.crs is None


def test_one_of_several_sheets_or_layers_must_be_named(tmp_path):
    with pd.ExcelWriter(tmp_path / "a.xlsx") as book:
        for name, rows in {"2019": slice(1), "2020": slice(2)}.items():
            FRAME[rows].to_excel(book, sheet_name=name, index=False)
            POINTS[rows].to_file(tmp_path / "a.gpkg", layer=name)
    for name in ("a.xlsx", "a.gpkg"):
        with pytest.raises(ppdist.InputError, match=f"'2019', '2020'. Name one, as in {name}#2019"):
            read_table(tmp_path / name, "plots")
        assert_holds_the_plots(read_table(f"{tmp_path / name}#2020", "plots"))


@pytest.mark.parametrize(
    ("content", "cause"),
    [
        ("", "no rows"),
        ("x,y\n", "no rows"),
        ("x,y\n1,2\n\n3,4,5\n", "line 4: 3 fields, where the header has 2"),
        ("x,y,z\n1,2\n", "line 2: 2 fields"),
        ('x,y\n1,"2\n3,4\n', "not valid CSV"),
        ("x,y,x\n1,2,3\n", "2 columns named 'x'"),
        ("xx,yy\n1,2\n", "no column 'x'.*Did you mean 'xx'"),
        ("x;y\n1,5;2\n1.25;2\n", "line 3: .* has '1.25'. The same column has '1,5'"),
        ("x;y\n1,5;2\n1.250;2\n", "line 3: .*could be 1250, or 1 and a fraction"),
        ("x;y\n1.250;2,5\n950;2\n", "line 2: .*could be 1250"),
        ("x;y\n1.250;2\n", "could be 1250"),
        ("x\ty\n950\t2\n1.250\t2\n", "could be 1250"),
        ("id;x;y\n12.1;1.250;2,5\n", "could be 1250"),
        ('x,y,trees\n"1,250",2.5,"1,2"\n', "could be 1250"),
        ("x,y,note\n1,2,\n1,2,\n1,2,5,\n", "line 4: 4 fields"),
        ('x,y,note\n1,2,"\n3,4,"\n5,6,\n', "takes in whole rows"),
        ('x,y\n"1,250",2.5\n', "could be 1250"),
        ("x,y\n1,2\n1 m,2\n", "line 3: the column 'x' must hold numbers, but has '1 m'"),
        ("x,y\n1,2\n1,-inf\n", "line 3: the column 'y' is infinite"),
        ("x,y\n47.5N,8.5E\n", "swapped"),
        ("x,y,высота\n1,2,3\n".encode("cp1251"), "line 1, is not UTF-8.*plots.csv#cp1250"),
        (TEXT.encode() + "009,1,2,ö\n".encode("cp1252"), "line 4, is not UTF-8"),
        ('{"type": "FeatureCollection", "features": []}', "holds JSON, XML or a web page"),
        ("<!DOCTYPE html>\n<p>Please sign in", "holds JSON, XML or a web page"),
        (b"PK\x03\x04\x00\x00", "not a text table"),
    ],
)
def test_what_cannot_be_read_is_named(tmp_path, content, cause):
    with pytest.raises(ppdist.InputError, match=cause):
        read(tmp_path, content).coordinates()


@pytest.mark.parametrize("name", ["a.xlsx", "a.parquet", "a.gpkg", "a.zip", "a.csv.gz", "a.csv#klingon"])
def test_a_file_that_is_not_what_its_name_says_is_refused(tmp_path, name):
    with pytest.raises(ppdist.InputError, match=r"cannot be (read|decompressed)|must be a code page"):
        read(tmp_path, TEXT, name)


def test_a_table_that_unpacks_past_the_limit_is_refused(tmp_path, monkeypatch):
    monkeypatch.setattr("ppdist.io.files.content.BYTE_LIMIT", 1000)
    with pytest.raises(ppdist.InputError, match="the limit for a table"):
        read(tmp_path, gzip.compress(100 * TEXT.encode()), "a.csv.gz")


@given(
    st.lists(st.decimals(-9e6, 9e6, places=3), min_size=1, max_size=4), st.sampled_from(["", ",", " "]), st.booleans()
)
def test_a_number_is_read_rightly_or_refused(numbers, thousands, comma):
    cells = [f"{number:,f}".replace(",", thousands) for number in numbers]
    if comma:
        cells = [cell.translate(str.maketrans(".,", ",.")) for cell in cells]
    for elsewhere in ({"," if comma else "."}, set()):
        try:
            assert numerals.parse(np.array(cells, dtype=object), elsewhere.copy).tolist() == [*map(float, numbers)]
        except numerals.Unreadable:
            assert not elsewhere


def test_a_comma_after_thousands_that_are_grouped_by_spaces_is_the_decimal_mark():
    assert numerals.parse(np.array(["1 250,500"], dtype=object), lambda: {","}).tolist() == [1250.5]


def test_degrees_minutes_and_seconds_are_read_as_wgs_84(tmp_path):
    text = "Latitude;Longitude\n47°12'36\"N;8°30,5' W\nS 10 30;E179.25\n−3,5°;0°\n"
    with pytest.warns(ppdist.InputWarning, match="taken as degrees of WGS 84"):
        table = read(tmp_path, text)
    np.testing.assert_allclose(table.coordinates(), [[-8.5 - 0.5 / 60, 179.25, 0], [47.21, -10.5, -3.5]])
    assert table.crs.to_epsg() == 4326
    with pytest.raises(ppdist.InputError, match="swapped.*'Longitude', 'Latitude'"):
        read_table(tmp_path / "plots.csv", "plots", "Latitude,Longitude")


def test_a_geodataframe_brings_its_points_and_crs():
    frame = geopandas.GeoDataFrame({"x": [0.0]}, geometry=geopandas.points_from_xy([3.0], [4.0]), crs=3338)
    table = read_table(frame, "plots", ("x", "y"))
    assert table.coordinates().tolist() == [[3], [4]]
    assert table.crs.to_epsg() == 3338
    assert frame["x"].tolist() == [0]
    with pytest.raises(ppdist.InputError, match="`crs=` says"):
        read_table(frame, "plots", ("x", "y"), 4326)
    with pytest.raises(ppdist.InputError, match="Polygon"):
        read_table(frame.set_geometry(frame.buffer(1)), "plots", ("x", "y"))


def test_text_stays_text_in_a_spreadsheet(tmp_path):
    frame = pd.DataFrame({"=name": ["=1+1", "@a", "-3.5", "oak"], "value": [-1.0, 2, 3, 4]})
    write_delimited(frame, Location.of(tmp_path / "out.csv"))
    lines = (tmp_path / "out.csv").read_text().splitlines()
    assert lines == ["'=name,value", "'=1+1,-1.0", "'@a,2.0", "-3.5,3.0", "oak,4.0"]


def test_missing_codes_are_missing_among_coordinates_and_classes_too(tmp_path):
    table = read(tmp_path, "x,y,soil,depth\n-9999,5,1,1\n4,5,-9999,-\n4,5,#VALUE!,?\n4,5,2,n.d.\n")
    with pytest.warns(ppdist.InputWarning, match="is -9999"):
        assert np.isnan(table.coordinates()[0, 0])
        assert table.classes("soil").tolist() == ["1", None, None, "2"]
    assert not table.holds_classes("depth")


def test_named_columns_beat_blurred_points_and_identifiers_keep_their_digits(tmp_path):
    blurred = POINTS.assign(e=FRAME["x"] + 0.5, n=FRAME["y"], code=pd.array([123456789012345678, None], "Int64"))
    blurred.to_file(tmp_path / "a.gpkg")
    table = read_table(tmp_path / "a.gpkg", "plots", "e,n")
    assert table.coordinates()[0, 1] == 500001.5
    assert table.labels("code").tolist() == ["123456789012345678", None]
    with pytest.warns(ppdist.InputWarning, match="far from its points"):
        assert read_table(blurred.to_crs(4326), "plots", "e,n").coordinates().max() < 90


@pytest.mark.parametrize("mark", ["\r", "\n", "\r\n", "\v", "\f", "\x1c", "\x1d", "\x1e", "\x85", "\u2028", "\u2029"])
@pytest.mark.parametrize("place", ["header", "text", "category"])
def test_a_line_break_stays_inside_its_cell(tmp_path, mark, place):
    text = f"north{mark}=2+2"
    frame = pd.DataFrame({text: ["a", "b"]} if place == "header" else {"name": ["a", text]})
    frame = frame.astype("category" if place == "category" else object).assign(total=[1.5, np.nan])
    write_delimited(frame, Location.of(tmp_path / "out.csv"))
    assert f'"{text}"' in (tmp_path / "out.csv").read_bytes().decode()
    assert pd.read_csv(tmp_path / "out.csv").to_json() == frame.to_json()
