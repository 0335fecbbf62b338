import gzip

import geopandas
import numpy as np
import pandas as pd
import pytest

import ppdist
from ppdist.io.delimited import write_delimited
from ppdist.io.location import Location
from ppdist.io.tables import read_table

TEXT = "plot,x,y,höhe\n007,500000.1,6.8e6,0.1\n008,500001,6800002,NA\n"


def read(tmp_path, content, name="plots.csv"):
    (tmp_path / name).write_bytes(content if isinstance(content, bytes) else content.encode())
    return read_table(tmp_path / name, "plots", ("x", "y"))


@pytest.mark.parametrize(
    ("content", "name"),
    [
        (TEXT, "plots.csv"),
        (TEXT.encode("utf-8-sig"), "plots.csv"),
        (TEXT.replace(",", "\t").encode("utf-16"), "plots.txt"),
        (TEXT.replace(",", ";").replace("\n", "\r\n"), "plots.csv"),
        (TEXT.replace("\n", "\r"), "plots.csv"),
        ("sep=;\n" + TEXT.replace(",", ";"), "plots.csv"),
        ("\n" + TEXT.replace(",", " , ").replace("\n", ",\n,,,,\n"), "plots.csv"),
        (gzip.compress(TEXT.encode(), mtime=0), "plots.csv.gz"),
    ],
    ids=range(8),
)
def test_saved_forms_give_the_same_values(tmp_path, content, name):
    table = read(tmp_path, content, name)
    np.testing.assert_array_equal(table.coordinates(), [[500000.1, 500001], [6.8e6, 6800002]])
    np.testing.assert_array_equal(table.numbers("höhe"), [0.1, np.nan])
    assert table.labels("plot").tolist() == ["007", "008"]


@pytest.mark.parametrize(
    ("content", "cause"),
    [
        ("", "no rows"),
        ("x,y\n", "no rows"),
        ("x,y\n1,2\n\n3,4,5\n", "line 4: 3 fields, where the header has 2"),
        ("x,y,z\n1,2\n", "line 2: 2 fields"),
        ('x,y\n1,"2\n3,4\n', "not valid CSV"),
        ("x,y,x\n1,2,3\n", "2 columns named 'x'"),
        ("X,Y\n1,2\n", "no column 'x'.*Did you mean 'X'"),
        ("x;y\n1;2\n1,5;2\n", "line 3: the column 'x' must hold numbers, but has '1,5'. Write decimals with a point"),
        ("x,y\n1,2\n1,-inf\n", "line 3: the column 'y' is infinite"),
        (TEXT.encode("latin-1"), "line 1, is not UTF-8"),
        (b"PK\x03\x04\x00\x00", "not a text table"),
    ],
)
def test_what_cannot_be_read_is_named(tmp_path, content, cause):
    with pytest.raises(ppdist.InputError, match=cause):
        read(tmp_path, content).coordinates()


def test_a_geodataframe_brings_its_points_and_crs():
    frame = geopandas.GeoDataFrame({"x": [0.0]}, geometry=geopandas.points_from_xy([3.0], [4.0]), crs=3338)
    table = read_table(frame, "plots", ("x", "y"))
    assert table.coordinates().tolist() == [[3], [4]] and table.crs.to_epsg() == 3338
    assert frame["x"].tolist() == [0]
    with pytest.raises(ppdist.InputError, match="crs= says"):
        read_table(frame, "plots", ("x", "y"), 4326)
    with pytest.raises(ppdist.InputError, match="Polygon"):
        read_table(frame.set_geometry(frame.buffer(1)), "plots", ("x", "y"))


def test_text_stays_text_in_a_spreadsheet(tmp_path):
    frame = pd.DataFrame({"=name": ["=1+1", "@a", "-3.5", "oak"], "value": [-1.0, 2, 3, 4]})
    write_delimited(frame, Location.of(tmp_path / "out.csv"))
    lines = (tmp_path / "out.csv").read_text().splitlines()
    assert lines == ["'=name,value", "'=1+1,-1.0", "'@a,2.0", "-3.5,3.0", "oak,4.0"]
