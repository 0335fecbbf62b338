"""Vector files of every kind, alone, in folders and in archives."""

import bz2
import gzip
import json
import lzma
import shutil
import tracemalloc
import zipfile

import fsspec
import geopandas
import numpy as np
import openpyxl
import pandas as pd
import pytest
import rasterio
import shapely
from affine import Affine

from ppdist import InputError, InputWarning
from ppdist.io.tables.sources import read_table
from ppdist.io.vectors.polygons import Polygons
from tests.making import write_raster

XY = [[8.25, 9.5], [47.5, 48.25]]
POINTS = geopandas.GeoDataFrame({"ele": [1.5, 2.0]}, geometry=geopandas.points_from_xy(*XY), crs=4326)
STANDS = geopandas.GeoDataFrame(
    {"stand": ["a", "b"]}, geometry=[shapely.box(8, 47, 9, 48), shapely.box(9, 47, 11, 48)], crs=4326
)
TEXT = "x,y,ele\n8.25,47.5,1.5\n9.5,48.25,2\n"
DRIVERS = {
    **{"gpkg": "GPKG", "shp": "ESRI Shapefile", "shz": "ESRI Shapefile", "gdb": "OpenFileGDB", "gpx": "GPX"},
    **{"kml": "KML", "kmz": "LIBKML", "gml": "GML", "tab": "MapInfo File", "mif": "MapInfo File", "gmt": "OGR_GMT"},
    **{"sqlite": "SQLite", "json": "GeoJSON", "geojsonl": "GeoJSONSeq", "fgb": "FlatGeobuf", "parquet": None},
}


def zipped(folder):
    return shutil.make_archive(str(folder), "zip", folder)


def packings(frame, suffix, tmp_path):
    """Write a layer, and return three paths to it: the file, its folder, and an archive that also has a readme."""
    path = tmp_path / "download" / "data" / f"a.{suffix}"
    path.parent.mkdir(parents=True)
    if suffix == "parquet":
        frame.to_parquet(path)
    else:
        frame.to_file(path, driver=DRIVERS[suffix])
    (tmp_path / "download" / "readme.txt").write_text("The columns x,y are in degrees.\n")
    (tmp_path / "download" / "about.json").write_text('{"licence": "CC0"}')
    (tmp_path / "download" / "Thumbs.db").write_bytes(b"\xd0\xcf\x11\xe0")
    return [path, path.parent, zipped(tmp_path / "download")]


def assert_points(table):
    order = np.argsort(table.numbers("ele"))
    np.testing.assert_allclose(table.coordinates()[:, order], XY, atol=1e-6)
    assert table.numbers("ele")[order].tolist() == [1.5, 2]


@pytest.mark.parametrize("suffix", DRIVERS)
def test_points_open_alone_in_a_folder_and_in_an_archive(tmp_path, suffix):
    for source in packings(POINTS, suffix, tmp_path):
        table = read_table(source, "plots")
        assert_points(table)
        assert table.crs.is_geographic


@pytest.mark.parametrize("suffix", [suffix for suffix in DRIVERS if suffix != "gpx"])
def test_polygons_open_alone_in_a_folder_and_in_an_archive(tmp_path, suffix):
    for source in packings(STANDS, suffix, tmp_path):
        assert sorted(shapely.area(Polygons.of(source, "The zones").shapes)) == pytest.approx([1, 2])


@pytest.mark.parametrize("suffix", ["shp", "gdb", "tab", "kmz"])
def test_remote_files_bring_what_belongs_to_them(tmp_path, suffix):
    packings(POINTS, suffix, tmp_path)
    memory = fsspec.filesystem("memory")
    memory.put(str(tmp_path), f"/{tmp_path.name}", recursive=True)
    try:
        for name in (f"download/data/a.{suffix}", "download/data", "download.zip"):
            assert_points(read_table(f"memory://{tmp_path.name}/{name}", "plots"))
    finally:
        memory.rm(f"/{tmp_path.name}", recursive=True)


def test_other_packings(tmp_path):
    POINTS.to_file(tmp_path / "a.gdb", driver="OpenFileGDB")
    (tmp_path / "a.geojson.gz").write_bytes(gzip.compress(POINTS.to_json().encode()))
    (tmp_path / "text.tab").write_text(TEXT.replace(",", "\t"))
    POINTS.to_wkt().to_csv(tmp_path / "wkt.csv")
    pd.DataFrame({"x": XY[0], "y": XY[1], "ele": [1.5, 2]}).to_excel(tmp_path / "a.xlsx")
    with zipfile.ZipFile(tmp_path / "book.zip", "w") as archive:
        archive.write(tmp_path / "a.xlsx", "data/a.xlsx")
        archive.writestr("notes.txt", "Measured in 2020")
    with zipfile.ZipFile(tmp_path / "tables.zip", "w") as archive:
        archive.writestr("data\\plots.csv", TEXT)
        archive.writestr("data\\species.csv", "code,name\n1,oak\n")
        archive.writestr("outline.geojson", STANDS.to_json())
    for name in (zipped(tmp_path / "a.gdb"), "a.geojson.gz", "text.tab", "wkt.csv", "book.zip", "tables.zip"):
        assert_points(read_table(tmp_path / name, "plots"))
    assert len(Polygons.of(tmp_path / "tables.zip", "The zones").shapes) == 2


def test_a_kmz_keeps_the_columns_of_its_kml(tmp_path):
    POINTS.to_file(tmp_path / "doc.kml", driver="KML")
    with zipfile.ZipFile(tmp_path / "a.kmz", "w") as archive:
        archive.write(tmp_path / "doc.kml", "doc.kml")
    assert_points(read_table(tmp_path / "a.kmz", "plots"))


def test_features_that_gdal_skips_are_not_lost(tmp_path):
    collection = json.loads(POINTS.to_json())
    lines = [json.dumps(feature) for feature in collection["features"]]
    (tmp_path / "mac.geojsonl").write_text("\r".join(lines))
    (tmp_path / "cut.geojsonl").write_text("\n".join(lines)[:-10])
    collection["features"][0]["properties"]["geometry"] = "a column of this name is no feature"
    (tmp_path / "sound.geojson").write_text(json.dumps(collection))
    collection["features"][1]["type"] = "feature"
    (tmp_path / "slip.geojson").write_text(json.dumps(collection))
    (tmp_path / "sorted.geojsonl").write_text("\n".join(json.dumps(json.loads(line), sort_keys=True) for line in lines))
    assert_points(read_table(tmp_path / "sound.geojson", "plots"))
    assert_points(read_table(tmp_path / "sorted.geojsonl", "plots"))
    causes = {"mac.geojsonl": "only 1 of its 2", "slip.geojson": "only 1 of its 2", "cut.geojsonl": "line 2|Parsing"}
    for name, cause in causes.items():
        with pytest.raises(InputError, match=f"{name}.*({cause})"):
            read_table(tmp_path / name, "plots")


def test_one_of_several_files_must_be_named_and_the_advice_works(tmp_path):
    for year, rows in {"2019": slice(1), "2020": slice(2)}.items():
        for kind in ("layers", "tables"):
            (tmp_path / kind / year).mkdir(parents=True)
        POINTS[rows].to_file(tmp_path / "layers" / year / "plots.shp")
        (tmp_path / "tables" / year / "plots.csv").write_text("".join(TEXT.splitlines(True)[: rows.stop + 1]))
    for source in (tmp_path / "layers", tmp_path / "tables", zipped(tmp_path / "layers"), zipped(tmp_path / "tables")):
        with pytest.raises(InputError, match="2019.*2020.*Name one") as raised:
            read_table(source, "plots")
        advised = str(raised.value).rpartition("as in ")[2].rstrip(".")
        assert_points(read_table(tmp_path / advised.replace("2019", "2020"), "plots"))


def test_points_beside_a_table_of_plots_are_both_named(tmp_path):
    POINTS.to_file(tmp_path / "a.gpkg")
    (tmp_path / "b.csv").write_text("x,y\n1,2\n")
    with pytest.warns(InputWarning, match="points of a.gpkg and the table b.csv"):
        assert_points(read_table(tmp_path, "plots"))


def test_a_layer_is_judged_by_what_it_holds(tmp_path):
    path = tmp_path / "a.gpkg"
    STANDS.to_file(path, layer="districts", geometry_type="Unknown")
    POINTS.to_file(path, layer="plots", geometry_type="Unknown")
    STANDS[:0].to_file(path, layer="empty", geometry_type="Polygon")
    assert_points(read_table(path, "plots"))
    assert len(Polygons.of(path, "The zones").shapes) == 2
    STANDS[:1].to_file(path, layer="outline")
    with pytest.raises(InputError, match="has the layers 'districts', 'outline'. Name one"):
        Polygons.of(path, "The zones")
    with pytest.raises(InputError, match="no layer 'stands'. It has the layers .*'districts'"):
        Polygons.of(f"{path}#stands", "The zones")


def test_a_primary_key_is_a_column_unless_it_only_counts_the_rows(tmp_path):
    POINTS.assign(plot=[7, 9]).to_file(tmp_path / "key.gpkg", FID="plot")
    POINTS.assign(fid=[7, 9]).to_file(tmp_path / "edited.gpkg")
    POINTS.to_file(tmp_path / "plain.gpkg")
    collection = json.loads(POINTS.to_json())
    for feature, key in zip(collection["features"], (7, 9), strict=True):
        feature["id"] = key
    (tmp_path / "a.geojson").write_text(json.dumps(collection))
    for name, key in {"key.gpkg": "plot", "edited.gpkg": "fid", "a.geojson": "id"}.items():
        assert read_table(tmp_path / name, "plots").labels(key).tolist() == ["7", "9"]
    assert list(read_table(tmp_path / "plain.gpkg", "plots").frame) == ["ele", "x", "y"]


def test_rasters_are_left_to_their_own_reader(tmp_path):
    (tmp_path / "mask").mkdir()
    write_raster(tmp_path / "mask" / "mask.tif", np.ones((2, 2), "uint8"))
    (tmp_path / "mask" / "item.json").write_text(STANDS.to_json())  # a catalogue's footprint
    with rasterio.open(
        tmp_path / "a.gpkg", "w", "GPKG", 2, 2, 1, "EPSG:4326", Affine(1, 0, 8, 0, -1, 48), "uint8"
    ) as file:
        file.write(np.ones((1, 2, 2), "uint8"))
    for source in (tmp_path / "mask", zipped(tmp_path / "mask"), tmp_path / "a.gpkg"):
        assert Polygons.of(source, "The mask") is None
    STANDS.to_file(tmp_path / "mask" / "stands.shp")
    with pytest.warns(InputWarning, match="raster mask.tif and the vector file stands.shp"):
        assert Polygons.of(tmp_path / "mask", "The mask") is None


def test_what_does_not_open_says_why(tmp_path):
    for part in ("shx", "dbf"):
        POINTS.to_file(tmp_path / f"no_{part}.shp")
        (tmp_path / f"no_{part}.{part}").unlink()
    for name in ("a.mdb", "a.7z", "a.qgz", "cut.gpkg"):
        (tmp_path / name).write_bytes(b"\0\1\2")
    with zipfile.ZipFile(tmp_path / "a.zip", "w") as archive:
        archive.writestr("map.pdf", "")
        archive.writestr("photo.jpg", "")
    causes = {
        "no_shx.shp": "needs its .shx file",
        "no_dbf.shp": "has no .dbf file",
        "a.mdb": "Access database",
        "a.7z": "only ZIP archives",
        "a.qgz": "refers to data elsewhere",
        "cut.gpkg": "damaged",
        "a.zip": "no table and no GIS file. It has 'map.pdf', 'photo.jpg'",
        "absent.gpkg": "does not exist",
        "absent.tab": "does not exist",
    }
    for name, cause in causes.items():
        with pytest.raises(InputError, match=f"{name}.*{cause}"):
            read_table(tmp_path / name, "plots")
    POINTS.to_file(tmp_path / "a.gpx")
    with pytest.raises(InputError, match="a.gpx holds no polygon, in any of its layers 'waypoints'"):
        Polygons.of(tmp_path / "a.gpx", "The zones")


@pytest.mark.parametrize("suffix", ["csv.gz", "csv.bz2", "csv.xz", "geojson.gz", "zip", "kmz", "xlsx"])
def test_what_unpacks_past_the_limit_is_refused_without_being_held(tmp_path, monkeypatch, suffix):
    limit = 2**24
    monkeypatch.setattr("ppdist.io.files.content.BYTE_LIMIT", limit)
    path = tmp_path / f"a.{suffix}"
    mebibyte = b"1,2\n" * 2**18
    if "." in suffix:
        compress = {".gz": gzip.compress, ".bz2": bz2.compress, ".xz": lambda data: lzma.compress(data, preset=0)}
        path.write_bytes(compress[path.suffix](mebibyte) * 20)
    else:
        with zipfile.ZipFile(path, "w", zipfile.ZIP_DEFLATED) as archive:
            archive.writestr("a.csv", mebibyte * 20)
    tracemalloc.start()
    try:
        with pytest.raises(InputError, match="the limit for a table"):
            read_table(path, "plots")
        assert tracemalloc.get_traced_memory()[1] < limit / 2
    finally:
        tracemalloc.stop()


def test_a_stray_cell_that_stretches_a_sheet_is_refused(tmp_path):
    book = openpyxl.Workbook()
    for line in TEXT.splitlines():
        book.active.append(line.split(","))
    book.active["ZZ100000"].number_format = "0.0"  # a format alone takes no room
    book.save(tmp_path / "a.xlsx")
    assert_points(read_table(tmp_path / "a.xlsx", "plots"))
    book.active["ZZ100000"] = 1
    book.save(tmp_path / "a.xlsx")
    with pytest.raises(InputError, match="100,000 rows and 702 columns"):
        read_table(tmp_path / "a.xlsx", "plots")
