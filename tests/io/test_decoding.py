"""What a raster declares about its gaps, its coordinates and its names is honoured."""

import gzip
import tarfile
import zipfile

import h5netcdf
import numpy as np
import pytest
import rasterio
import rasterio.shutil
import xarray as xr
import zarr
from rasterio.enums import ColorInterp

import ppdist
from ppdist.axes import calendar
from ppdist.axes.space import parse_crs
from ppdist.io.rasters.catalogue import Catalogue
from ppdist.io.rasters.readers.gdal import OpenFiles
from ppdist.io.rasters.series import Series
from ppdist.io.rasters.stack import grids_of
from tests.making import CRS, NORTH, TRANSFORM, WEST, write_raster

VALUES = np.arange(1, 49).reshape(6, 8)
WHOLE = slice(0, 6), slice(0, 8)
AXES = {"y": NORTH - 10 - 20.0 * np.arange(6), "x": WEST + 10 + 20.0 * np.arange(8)}
WEST_HALF, NORTH_HALF = np.broadcast_arrays(np.arange(8) < 4, np.arange(6)[:, None] < 3)


def band_of(rasters, name="a", wanted=()):
    """Find the band of one covariate. `wanted` names the model's other covariates."""
    return Catalogue.of(rasters, [name, *wanted]).require(name, None)


def read(rasters, name="a", wanted=()):
    with OpenFiles() as files:
        return band_of(rasters, name, wanted).read(WHOLE, files)


def assert_gaps(actual, gaps, values=VALUES):
    """Assert that a band is NaN at the flagged `gaps`, and has the `values` elsewhere."""
    np.testing.assert_allclose(actual, np.where(gaps, np.nan, values), rtol=1e-6)


def write_with_alpha(path, bands, alpha, dtype, nodata=None):
    layers = np.array([*bands, alpha], dtype)
    with rasterio.open(path, "w", "GTiff", 8, 6, len(layers), CRS, TRANSFORM, dtype, nodata) as dataset:
        dataset.colorinterp = [ColorInterp.gray, *[ColorInterp.undefined] * (len(bands) - 1), ColorInterp.alpha]
        dataset.write(layers)
    return path


@pytest.mark.parametrize("dtype", ["uint8", "int16", "uint16", "int32", "float32", "float64"])
@pytest.mark.parametrize("count", [1, 2, 3])
def test_an_alpha_band_masks_whatever_its_type_and_place_and_so_does_nodata_beside_it(tmp_path, dtype, count):
    path = write_with_alpha(tmp_path / "a.tif", [VALUES] * count, 255 * ~WEST_HALF, dtype)
    assert_gaps(read(f"a={path}#{count}"), WEST_HALF)
    path = write_with_alpha(tmp_path / "b.tif", [VALUES] * count, 255 * ~WEST_HALF, dtype, nodata=7)
    assert_gaps(read(f"a={path}#1"), WEST_HALF | (VALUES == 7))


def test_a_feathered_alpha_band_is_a_mask_but_a_fourth_band_of_measurements_is_data(tmp_path):
    feathered = np.where(VALUES < 12, VALUES // 2 * 20, 255)
    assert_gaps(read(write_with_alpha(tmp_path / "a.tif", [VALUES], feathered, "uint8")), feathered == 0)
    image = write_with_alpha(tmp_path / "image.tif", [VALUES] * 3, VALUES - 1, "uint8")
    assert_gaps(read(f"a={image}#1"), False)
    assert_gaps(read(f"a={image}#4"), False, VALUES - 1)


@pytest.mark.parametrize("internal", [True, False])
@pytest.mark.parametrize("nodata", [-1.0, -3.4028235e38, 0.1])
def test_a_mask_and_a_nodata_value_both_hold(tmp_path, internal, nodata):
    path = write_raster(tmp_path / "a.tif", np.where(NORTH_HALF, nodata, VALUES).astype("float32"), nodata=nodata)
    with rasterio.Env(GDAL_TIFF_INTERNAL_MASK=internal), rasterio.open(path, "r+") as dataset:
        dataset.write_mask(~WEST_HALF)
    assert_gaps(read(path), WEST_HALF | NORTH_HALF)


@pytest.mark.parametrize(("fill", "is_gap"), [(-1, True), (0, False)])
def test_the_fill_value_of_zarr_3_is_nodata_unless_it_is_the_default(tmp_path, fill, is_gap):
    group = zarr.open_group(tmp_path / "a.zarr", mode="w")
    for name, values in AXES.items():
        group.create_array(name, data=values, dimension_names=[name])
    array = group.create_array(
        "a", shape=(6, 8), chunks=(3, 8), dtype="i2", fill_value=fill, dimension_names=["y", "x"]
    )
    array.attrs["scale_factor"] = 0.1
    array[:3] = VALUES[:3]
    for given in (tmp_path / "a.zarr", xr.open_zarr(tmp_path / "a.zarr", consolidated=False)):
        assert_gaps(read(given), ~NORTH_HALF & is_gap, 0.1 * VALUES * NORTH_HALF)


def write_netcdf(path, values, **attributes):
    with h5netcdf.File(path, "w") as file:
        file.dimensions = {"y": 6, "x": 8}
        for name, axis in AXES.items():
            file.create_variable(name, (name,), data=axis)
        file.create_variable("a", ("y", "x"), data=values).attrs.update(attributes)
    return path


@pytest.mark.parametrize(("dtype", "fill"), [("f4", 9.969209968386869e36), ("i2", -32767), ("u2", 65535)])
def test_the_default_fill_of_netcdf_is_nodata_also_when_packed_or_opened_by_xarray(tmp_path, dtype, fill):
    stored = np.where(WEST_HALF, fill, VALUES).astype(dtype)
    path = write_netcdf(tmp_path / "a.nc", stored, scale_factor=np.float32(0.01), add_offset=np.float32(273.15))
    for given in (path, xr.open_dataset(path)):
        assert_gaps(read(given), WEST_HALF, 273.15 + VALUES / 100)


def test_bytes_in_netcdf_have_no_default_fill(tmp_path):
    assert_gaps(read(write_netcdf(tmp_path / "a.nc", np.full((6, 8), 255, "u1"))), False, np.full((6, 8), 255))


@pytest.mark.parametrize(
    ("dtype", "attributes"),
    [
        ("i2", {"valid_range": np.array([20, 200], "i2")}),
        ("i2", {"valid_min": np.int16(20), "valid_max": np.int16(200)}),
        ("i2", {"valid_range": "20, 200"}),
        ("i2", {"valid_range": np.array([10.0, 100.0])}),
        ("f4", {"valid_range": np.array([20, 200], "f4")}),
        ("i1", {"valid_range": np.array([20, 200 - 256], "i1"), "_Unsigned": "true"}),
    ],
)
def test_the_valid_range_of_netcdf_holds_however_it_is_written(tmp_path, dtype, attributes):
    path = write_netcdf(tmp_path / "a.nc", (5 * VALUES).astype(dtype), scale_factor=0.5, **attributes)
    for given in (path, xr.open_dataset(path)):
        assert_gaps(read(given), (VALUES < 4) | (VALUES > 40), 2.5 * VALUES)


def test_a_valid_range_that_arithmetic_has_made_stale_is_ignored(tmp_path):
    array = xr.open_dataset(write_netcdf(tmp_path / "a.nc", 1.0 * VALUES, valid_range=[0.0, 50.0]))["a"]
    assert_gaps(read((array + 100).assign_attrs(array.attrs)), False, VALUES + 100)


def array_on(y, x, units=None):
    attributes = {"units": units} if units else {}
    return xr.DataArray(VALUES, {"y": ("y", y, attributes), "x": ("x", x, attributes)}, ("y", "x"), name="a")


@pytest.mark.parametrize(("units", "metres"), [("km", 1000), ("kilometres", 1000), ("100 km", 1e5), ("ft", 0.3048)])
def test_coordinates_are_converted_from_their_units_to_those_of_the_crs(units, metres):
    array = array_on(AXES["y"] / metres, AXES["x"] / metres, units)
    assert band_of(array.rio.write_crs(CRS)).grid.transform.almost_equals(TRANSFORM, 1e-4)
    with pytest.warns(ppdist.InputWarning, match="no CRS"):
        assert grids_of({"a": band_of(array)}, parse_crs(CRS))["a"].transform.almost_equals(TRANSFORM, 1e-4)


def test_units_that_outlived_a_conversion_to_metres_are_ignored():
    assert band_of(array_on(AXES["y"], AXES["x"], "km").rio.write_crs(CRS)).grid.transform == TRANSFORM


@pytest.mark.parametrize("false_easting", [500.0, 500_000.0])
def test_a_false_easting_may_be_in_the_units_of_the_coordinates(false_easting):
    mapping = parse_crs(CRS).to_cf() | {"false_easting": false_easting}
    del mapping["crs_wkt"]
    array = array_on(AXES["y"] / 1000, AXES["x"] / 1000, "km").assign_coords(crs=((), 0, mapping))
    grid = band_of(array.assign_attrs(grid_mapping="crs")).grid
    np.testing.assert_allclose(
        grid.locate(np.array([[WEST + 50], [NORTH - 30]]), parse_crs(CRS)), [[1], [2]], atol=0.01
    )


@pytest.mark.parametrize("first", [356.5, 176.5])
def test_longitudes_are_known_by_their_units_and_may_jump_at_a_seam(first):
    lowest = first - 356.5  # longitudes run from 0 or from -180
    longitudes = (first + np.arange(8) - lowest) % 360 + lowest
    axes = {"j": ("j", 50.5 - np.arange(6), {"units": "degrees_north"}), "i": ("i", longitudes, {"units": "degree_E"})}
    grid = band_of(xr.DataArray(VALUES, axes, ("j", "i"), name="a")).grid
    assert np.ptp(longitudes) > 300
    assert grid.crs.is_geographic
    np.testing.assert_allclose(
        grid.locate(np.array([longitudes, [50.5] * 8]), grid.crs), [[0] * 8, range(8)], atol=1e-9
    )


def test_coordinates_that_mark_a_corner_of_their_bounds_are_moved_to_the_centre():
    edges = AXES["x"] - 10
    dataset = array_on(AXES["y"], edges).to_dataset().assign(x_bnds=(("x", "side"), np.c_[edges, edges + 20]))
    dataset["x"].attrs["bounds"] = "x_bnds"
    assert band_of(dataset).grid.transform == TRANSFORM


@pytest.mark.parametrize("stamp", ["start", "middle", "end"])
@pytest.mark.parametrize(
    ("starts", "ends", "dates", "expected"),
    [
        ([0, 31, 60], [31, 60, 91], ["2019-12-31", "2020-01-31", "2020-02-01", "2020-03-31"], [-1, 0, 1, 2]),
        ([0, 8, 16], [7, 15, 23], ["2020-01-08T12", "2020-01-09", "2020-01-24", "2020-01-25"], [0, 1, 2, -1]),
        ([0, 8, 40], [8, 16, 48], ["2020-01-16", "2020-01-20", "2020-02-10"], [1, -1, 2]),
        ([152, 517, 882], [244, 609, 974], ["2020-01-01", "2021-12-31", "2022-07-01"], [0, 1, 2]),
        ([-92, 274, 639], [274, 639, 1004], ["2019-10-01", "2020-09-30", "2020-10-01"], [0, 0, 1]),
    ],
)
def test_a_band_holds_within_the_bounds_of_its_time(tmp_path, stamp, starts, ends, dates, expected):
    days = {"start": np.array(starts), "middle": np.add(starts, ends) / 2, "end": np.array(ends)}[stamp]
    time = ("time", days, {"units": "days since 2020-01-01", "bounds": "time_bnds"})
    layers = {"rain": (("time", "y", "x"), np.zeros((3, 6, 8))), "time_bnds": (("time", "nv"), np.c_[starts, ends])}
    path = tmp_path / "rain.nc"
    xr.Dataset(layers, AXES | {"time": time}).to_netcdf(path, engine="h5netcdf")
    for given in (path, xr.open_dataset(path)):
        series = Series.find(Catalogue.of(given), "rain")
        assert series.which(calendar.years_of(dates)).tolist() == expected


def test_the_names_of_categories_come_from_a_list_an_attribute_table_or_cf_flags(tmp_path):
    expected = {1: "oak", 3: "pine"}
    listed = "<CategoryNames><Category/><Category>oak</Category><Category/><Category>pine</Category></CategoryNames>"
    fields = [("Value", 0, 5), ("Count", 0, 1), ("Class", 2, 2)]
    table = "".join(
        f'<FieldDefn index="{i}"><Name>{name}</Name><Type>{kind}</Type><Usage>{usage}</Usage></FieldDefn>'
        for i, (name, kind, usage) in enumerate(fields)
    )
    table += '<Row index="0"><F>1</F><F>9</F><F>oak</F></Row><Row index="1"><F>3</F><F>9</F><F>pine</F></Row>'
    path = write_raster(tmp_path / "a.tif", VALUES.astype("uint8"))
    assert band_of(path).categories() == {}
    for content in (listed, f"<GDALRasterAttributeTable>{table}</GDALRasterAttributeTable>"):
        sidecar = f'<PAMDataset><PAMRasterBand band="1">{content}</PAMRasterBand></PAMDataset>'
        (tmp_path / "a.tif.aux.xml").write_text(sidecar)
        assert band_of(path).categories() == expected
    flags = {"flag_values": [1, 3], "flag_meanings": "oak pine"}
    assert band_of(write_netcdf(tmp_path / "a.nc", VALUES, **flags)).categories() == expected
    assert band_of(write_netcdf(tmp_path / "bits.nc", VALUES, flag_masks=[1, 3], **flags)).categories() == {}


def test_a_file_named_for_one_covariate_never_gives_another_by_a_stale_description(tmp_path):
    elev = write_raster(tmp_path / "elev.tif", VALUES.astype("int16"))
    slope = write_raster(tmp_path / "slope.tif", -VALUES.astype("int16"), descriptions=("elev",))
    for given in ([slope, elev], tmp_path):
        with pytest.warns(ppdist.InputWarning, match="slope.tif is named for 'slope', but .* described as 'elev'"):
            assert read(given, "elev", ["slope"])[0, 0] == 1
    with pytest.warns(ppdist.InputWarning), pytest.raises(ppdist.InputError, match="No raster band matches"):
        read(slope, "elev", ["slope"])
    catalogue = Catalogue.of([slope, elev], ["elev"])
    with pytest.warns(ppdist.InputWarning, match="'elev' comes from slope.tif.*give elev=elev.tif"):
        catalogue.warn_of_unused([catalogue.find("elev")])


@pytest.fixture
def source(tmp_path):
    (tmp_path / "folder").mkdir()
    return write_raster(tmp_path / "a.tif", VALUES.astype("float32"))


@pytest.mark.parametrize(("suffix", "driver"), [("bil", "EHdr"), ("rst", "RST"), ("gpkg", "GPKG"), ("bsq", "ENVI")])
def test_a_rarer_format_opens_alone_in_a_folder_and_in_a_zip(tmp_path, source, suffix, driver):
    folder = tmp_path / "folder"
    rasterio.shutil.copy(source, folder / f"a.{suffix}", driver=driver)
    write_raster(folder / "other.tif", VALUES.astype("uint8"))
    (folder / "preview.png").write_bytes(b"no picture")
    with zipfile.ZipFile(tmp_path / "all.zip", "w") as archive:
        archive.writestr("__MACOSX/._a.tif", "resource fork")
        archive.writestr("README.txt", "notes")
        for file in folder.iterdir():
            archive.write(file, f"rasters/{file.name}")
    for given in (folder / f"a.{suffix}", folder, tmp_path / "all.zip", f"a={tmp_path}/all.zip#a"):
        assert_gaps(read(given), False)


def test_an_export_beside_a_geotiff_is_no_rival(tmp_path, source):
    rasterio.shutil.copy(source, tmp_path / "a.bil", driver="EHdr")
    assert band_of(tmp_path).label == "a.tif"


def test_tar_and_gzip_open_and_a_changed_archive_is_another_input(tmp_path, source):
    with tarfile.open(tmp_path / "all.tar.gz", "w:gz") as bundle:
        bundle.add(source, "a.tif")
    packed = tmp_path / "a.tif.gz"
    packed.write_bytes(gzip.compress(source.read_bytes()))
    for given in (tmp_path / "all.tar.gz", packed):
        assert_gaps(read(given), False)
    before = band_of(packed).fingerprint()
    packed.write_bytes(gzip.compress(source.read_bytes() + b"more"))
    assert band_of(packed).fingerprint() != before


def test_the_layers_of_a_geopackage_go_by_their_names(tmp_path, source):
    for name in ("elev", "slope"):
        rasterio.shutil.copy(source, tmp_path / "all.gpkg", driver="GPKG", raster_table=name, append_subdataset="yes")
        write_raster(source, 2 * VALUES.astype("float32"))
    assert_gaps(read(tmp_path / "all.gpkg", "elev"), False)
    assert_gaps(read(f"a={tmp_path}/all.gpkg#slope"), False, 2 * VALUES)


def test_what_does_not_open_says_why(tmp_path):
    (tmp_path / "cut.zip").write_bytes(b"PK\x03\x04 and no more")
    with zipfile.ZipFile(tmp_path / "climate.zip", "w") as archive:
        archive.write(write_netcdf(tmp_path / "a.nc", 1.0 * VALUES), "a.nc")
    (tmp_path / "folder").mkdir()
    (tmp_path / "folder" / "a.bil").write_bytes(bytes(48))
    for name, cause in [
        ("cut.zip", "cannot be read as an archive"),
        ("climate.zip", "a.nc in .*climate.zip is NetCDF. Unpack it"),
        ("folder", "holds no raster that can be read.*a.bil cannot be read"),
    ]:
        with pytest.raises(ppdist.InputError, match=cause):
            read(tmp_path / name)
