"""Finding each covariate's band in files, arrays and stores, and reading it in its true units and place."""

import json
import pickle

import numpy as np
import pytest
import rasterio
import rasterio.shutil
import rioxarray
import xarray as xr
from affine import Affine

import ppdist
from tests.making import NORTH, TRANSFORM, WEST, open_stack, write_raster

VALUES = np.arange(12, dtype="int16").reshape(3, 4)
WHOLE = slice(0, 3), slice(0, 4)


def read(rasters, *names):
    """Read covariates as a (covariates, rows, columns) array, from a stack that was pickled as for a worker."""
    stack = open_stack(rasters, names)
    return pickle.loads(pickle.dumps(stack.crop(WHOLE))).read(WHOLE).to_dataarray().to_numpy()


@pytest.mark.parametrize(
    "opened",
    [
        str,
        rioxarray.open_rasterio,
        lambda path: rioxarray.open_rasterio(path, chunks={"x": 2}),
        lambda path: rioxarray.open_rasterio(path).transpose("x", "band", "y"),
    ],
)
def test_each_band_is_decoded_by_its_own_scale_and_offset(tmp_path, opened):
    path = write_raster(
        tmp_path / "both.tif", [VALUES, VALUES], nodata=5, descriptions=("a", "b"), scales=(2, 0.5), offsets=(0, 100)
    )
    valid = np.where(VALUES == 5, np.nan, VALUES)
    np.testing.assert_array_equal(read(opened(path), "b", "a"), [100 + valid / 2, 2 * valid])


def test_a_mask_band_is_nodata(tmp_path):
    path = write_raster(tmp_path / "a.tif", VALUES)
    with rasterio.open(path, "r+") as dataset:
        dataset.write_mask(VALUES > 2)
    np.testing.assert_array_equal(read(path, "a")[0], np.where(VALUES > 2, VALUES, np.nan))


def test_a_name_beats_a_description_which_beats_the_file_name(tmp_path):
    by_file = write_raster(tmp_path / "ELEV.tif", VALUES)
    described = write_raster(tmp_path / "one.tif", VALUES + 1, descriptions=("ELEV",))
    (tmp_path / "year=2020").mkdir()
    other = write_raster(tmp_path / "year=2020" / "other.tif", VALUES + 2)
    assert read(by_file, "elev")[0, 0, 0] == 0
    assert read(str(other), "other")[0, 0, 0] == read({"elev": other}, "elev")[0, 0, 0] == 2
    with pytest.warns(ppdist.InputWarning, match="not used"):
        assert read([by_file, described], "ELEV")[0, 0, 0] == 1
        assert read([by_file, described, f"ELEV={other}"], "ELEV")[0, 0, 0] == 2


def test_grids_that_differ_by_rounding_are_one_grid(tmp_path):
    nudged = Affine(20 + 1e-9, 0, WEST + 1e-6, 0, -20, NORTH)
    paths = [write_raster(tmp_path / "a.tif", VALUES), write_raster(tmp_path / "b.tif", VALUES, transform=nudged)]
    np.testing.assert_array_equal(read(paths, "a", "b"), [VALUES, VALUES])


def test_a_thinned_or_flipped_array_has_the_grid_of_its_coordinates(tmp_path):
    array = rioxarray.open_rasterio(write_raster(tmp_path / "a.tif", VALUES)).rename("a")
    assert open_stack(array, ["a"]).grid.transform == TRANSFORM
    assert open_stack(array[:, ::-1, ::2], ["a"]).grid.transform == Affine(40, 0, WEST - 10, 0, 20, NORTH - 60)
    with pytest.raises(ppdist.InputError, match="not evenly spaced"):
        open_stack(array[:, :, [0, 1, 3]], ["a"])


def test_missing_ambiguous_and_unreadable_bands(tmp_path):
    one = write_raster(tmp_path / "a.tif", VALUES)
    two = write_raster(tmp_path / "two.tif", [VALUES, VALUES])
    (tmp_path / "text.tif").write_text("not a raster")
    for rasters, cause in [
        ([two], "No raster band matches the covariate 'a'"),
        ([one, one], "could come from any of"),
        ([f"a={two}"], "could come from any of 'two.tif band 1', 'two.tif band 2'"),
        ([tmp_path / "absent.tif"], "does not exist"),
        ([tmp_path / "text.tif"], "cannot be read as a raster"),
        ([], "No raster was given"),
        ([VALUES], "not a ndarray"),
    ]:
        with pytest.raises(ppdist.InputError, match=cause):
            open_stack(rasters, ["a"])


@pytest.mark.filterwarnings("ignore:.*differ across bands")
def test_selected_bands_keep_their_own_names_and_scales(tmp_path):
    path = write_raster(tmp_path / "both.tif", [VALUES, VALUES], descriptions=("a", "b"), scales=(2, 3))
    stack = rioxarray.open_rasterio(path)
    np.testing.assert_array_equal(read(stack.sel(band=[2, 1]), "a", "b"), [2 * VALUES, 3 * VALUES])
    np.testing.assert_array_equal(read(stack.sel(band=2), "b"), [3 * VALUES])
    with pytest.raises(ppdist.InputError, match="whether it has been applied"):
        read((stack * 0.5).assign_attrs(stack.attrs), "a")


def test_a_cropped_rotated_array_stays_in_its_place(tmp_path):
    path = write_raster(tmp_path / "a.tif", VALUES, transform=Affine(16, 12, WEST, 12, -16, NORTH))
    grid = open_stack({"a": rioxarray.open_rasterio(path)[:, 1:, 2:]}, ["a"]).grid
    assert grid.transform.almost_equals(Affine(16, 12, WEST + 44, 12, -16, NORTH + 8))


def test_a_dataset_with_bounds_and_its_crs_as_a_variable(tmp_path):
    dataset = rioxarray.open_rasterio(write_raster(tmp_path / "a.tif", VALUES)).to_dataset(name="a").reset_coords()
    stack = open_stack(dataset.assign(x_bnds=(("x", "side"), np.zeros((4, 2)))), ["a"])
    assert stack.grid.crs.to_epsg() == 32633
    with pytest.raises(ppdist.InputError, match="no pixels"):
        open_stack(dataset.sel(y=slice(0, NORTH)), ["a"])


def test_a_described_fourth_byte_band_is_data(tmp_path):
    path = write_raster(tmp_path / "image.tif", np.array([VALUES] * 4, "uint8"), descriptions=("r", "g", "b", "nir"))
    np.testing.assert_array_equal(read(path, "r", "nir"), [VALUES, VALUES])


def test_one_crs_in_two_spellings_is_one_grid(tmp_path):
    paths = [write_raster(tmp_path / "a.tif", VALUES), write_raster(tmp_path / "b.tif", VALUES, crs="EPSG:32633+5703")]
    assert len(read(paths, "a", "b")) == 2


def test_the_sources_behind_nested_vrts_count_as_inputs(tmp_path):
    source = write_raster(tmp_path / "source.tif", np.zeros((50, 50), "uint8"))
    rasterio.shutil.copy(source, tmp_path / "inner.vrt", driver="VRT")
    (tmp_path / "a.vrt").write_text((tmp_path / "inner.vrt").read_text().replace("source.tif", "inner.vrt"))
    before = open_stack(tmp_path / "a.vrt", ["a"])
    assert [file.name for file in before.files] == ["a.vrt", "inner.vrt", "source.tif"]
    fingerprint = before.fingerprint()
    write_raster(source, np.eye(50, k=49, dtype="uint8"))
    assert open_stack(tmp_path / "a.vrt", ["a"]).fingerprint() != fingerprint


def test_a_band_is_chosen_by_number_or_name_and_a_folder_offers_all_of_its_own(tmp_path):
    both = write_raster(tmp_path / "both.tif", [VALUES, VALUES + 1], descriptions=("Höhe über NN", "b"))
    write_raster(tmp_path / "odd#1.tif", VALUES + 2)
    (tmp_path / "notes.txt").write_text("no raster")
    assert read([f"a={both}#2", f"c={both}#b", f"d={tmp_path}/odd#1.tif"], "a", "c", "d")[:, 0, 0].tolist() == [1, 1, 2]
    assert read(tmp_path, "hohe_uber_nn", "odd#1")[:, 0, 0].tolist() == [0, 2]
    with pytest.raises(ppdist.InputError, match="no band '3'. It has 2"):
        read(f"a={both}#3", "a")


@pytest.mark.parametrize("name", ["climate.nc", "climate.nc4", "climate.zarr", "old.zarr"])
@pytest.mark.filterwarnings("ignore:Consolidated metadata")
def test_netcdf_and_zarr_variables_are_unpacked_and_placed(tmp_path, name):
    valid = np.where(VALUES == 5, np.nan, VALUES)
    axes = {
        "lat": ("lat", [50.5, 51.5, 52.5], {"units": "degrees_north"}),
        "lon": ("lon", [348.5, 349.5, 350.5, 351.5], {"units": "degrees_east"}),
    }
    dataset = xr.Dataset({"rain": (("lat", "lon"), valid / 2 + 100), "heat": (("lat", "lon"), -valid)}, axes)
    packing = {"rain": {"dtype": "int16", "scale_factor": 0.5, "add_offset": 100.0, "_FillValue": -1}}
    dataset["heat"] = dataset["heat"].fillna(1e20).T.assign_attrs(valid_max=100.0)
    if "nc" in name:
        dataset.to_netcdf(tmp_path / name, engine="h5netcdf" if "4" in name else "scipy", encoding=packing)
    else:
        dataset.to_zarr(tmp_path / name, encoding=packing, zarr_format=2 if name == "old.zarr" else 3)
    stack = pickle.loads(pickle.dumps(open_stack(tmp_path / name, ["rain", "heat"])))
    places = np.array([np.tile([-11.5, -10.5, -9.5, -8.5], 3), np.repeat([50.5, 51.5, 52.5], 4)])
    rows, columns = stack.grid.locate(places, stack.grid.crs).round().astype(int)
    assert stack.grid.crs.is_geographic
    assert stack.fingerprint()
    values = stack.crop(WHOLE).read(WHOLE).to_dataarray().to_numpy()[:, rows, columns]
    np.testing.assert_array_equal(values, [valid.ravel() / 2 + 100, -valid.ravel()])


def test_a_zarr_raster_with_pickles_is_refused_unread(tmp_path):
    class Trap:
        def __reduce__(self):
            return open, (str(tmp_path / "sprung"), "w")

    dataset = xr.Dataset({"a": (("y", "x"), VALUES)}, {"y": [3.0, 2, 1], "x": [1.0, 2, 3, 4]})
    store = tmp_path / "a.zarr"
    dataset.to_zarr(store, zarr_format=2, consolidated=False)
    described = json.loads((store / "x" / ".zarray").read_text())
    (store / "x" / ".zarray").write_text(
        json.dumps(described | {"dtype": "|O", "fill_value": None, "filters": [{"id": "pickle"}]})
    )
    (store / "x" / "0").write_bytes(pickle.dumps(Trap()))
    with pytest.raises(ppdist.InputError, match="pickle"):
        open_stack(store, ["a"])
    assert not (tmp_path / "sprung").exists()


def test_netcdf_goes_by_its_coordinates_and_not_by_a_stale_transform(tmp_path):
    array = rioxarray.open_rasterio(write_raster(tmp_path / "a.tif", VALUES)).squeeze(drop=True).rename("a")
    array[::-1, 1:].to_netcdf(tmp_path / "cut.nc")
    np.testing.assert_array_equal(
        read({"a": tmp_path / "a.tif", "b": tmp_path / "cut.nc"}, "a", "b")[1, :, 1:], VALUES[:, 1:]
    )


def test_an_inherited_description_in_a_folder_is_ambiguous(tmp_path):
    write_raster(tmp_path / "elev.tif", VALUES)
    write_raster(tmp_path / "slope.tif", VALUES, descriptions=("elev",))
    with pytest.raises(ppdist.InputError, match="any of 'slope.tif', 'elev.tif'"):
        read(tmp_path, "elev")
