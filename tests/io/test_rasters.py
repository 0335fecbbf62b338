import pickle

import numpy as np
import pytest
import rasterio
import rasterio.shutil
import rioxarray
from affine import Affine

import ppdist
from ppdist.io.rasters import open_stack
from tests.making import NORTH, TRANSFORM, WEST, write_raster

VALUES = np.arange(12, dtype="int16").reshape(3, 4)
WHOLE = slice(0, 3), slice(0, 4)


def read(rasters, *names):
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


@pytest.mark.parametrize(
    "other",
    [{"transform": Affine(20, 0, WEST + 10, 0, -20, NORTH)}, {"crs": "EPSG:32634"}, {"values": VALUES[:2]}],
)
def test_other_grids_are_refused(tmp_path, other):
    paths = [write_raster(tmp_path / "a.tif", VALUES), write_raster(tmp_path / "b.tif", **{"values": VALUES} | other)]
    with pytest.raises(ppdist.InputError, match="different grids: a.tif has .* but b.tif has"):
        open_stack(paths, ["a", "b"])


def test_a_thinned_or_flipped_array_has_the_grid_of_its_coordinates(tmp_path):
    array = rioxarray.open_rasterio(write_raster(tmp_path / "a.tif", VALUES)).rename("a")
    assert open_stack(array, ["a"]).grid.transform == TRANSFORM
    assert open_stack(array[:, ::-1, ::2], ["a"]).grid.transform == Affine(40, 0, WEST - 10, 0, 20, NORTH - 60)
    with pytest.raises(ppdist.InputError, match="not evenly spaced"):
        open_stack(array[:, :, [0, 1, 3]], ["a"])


def test_missing_ambiguous_and_unreadable_bands(tmp_path):
    one, two = write_raster(tmp_path / "a.tif", VALUES), write_raster(tmp_path / "two.tif", [VALUES, VALUES])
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
