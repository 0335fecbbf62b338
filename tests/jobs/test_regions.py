import geopandas
import numpy as np
import pytest
import shapely

import ppdist
from ppdist.io.rasters.readers.gdal import FileBand
from tests.making import CRS, NORTH, SHAPE, WEST, assert_within_sds, stacked, write_raster

RING = shapely.Point(WEST + 3003, NORTH - 2507).buffer(900) - shapely.Point(WEST + 3003, NORTH - 2507).buffer(300)


@pytest.fixture
def run(posterior, rasters, client):
    return lambda **options: ppdist.predict_raster(posterior, rasters, draws=60, tile=64, client=client, **options)


@pytest.mark.parametrize("name", ["map.zarr", "map.tif"])
def test_bounds_give_that_part_of_the_whole_map(run, reference_map, tmp_path, name):
    found = run(bounds=(WEST + 1510, NORTH - 3005, WEST + 9e4, NORTH - 700), store=tmp_path / name)
    expected = reference_map.sel(x=slice(WEST + 1510, None), y=slice(NORTH - 700, NORTH - 3005))
    assert_within_sds(stacked(found), stacked(expected), 1e-5)
    assert found.rio.transform() == expected.rio.transform(recalc=True)


@pytest.mark.parametrize("form", ["geometry", "frame", "gpkg", "geojson", "raster"])
def test_a_mask_keeps_the_pixels_whose_centres_are_inside(run, reference_map, tmp_path, form):
    inside = shapely.contains_xy(RING, *np.meshgrid(reference_map["x"], reference_map["y"]))
    frame = geopandas.GeoDataFrame(geometry=[RING], crs=CRS).to_crs(4326)
    mask = {"geometry": RING, "frame": frame}.get(form, tmp_path / f"mask.{form}")
    if form == "raster":
        mask = write_raster(
            tmp_path / "mask.tif", np.where(inside, 3, np.indices(SHAPE)[0] % 2 * 9).astype("uint8"), nodata=9
        )
    elif form in ("gpkg", "geojson"):
        frame.to_file(mask)
    found = run(mask=mask, store=tmp_path / "map.tif")
    assert_within_sds(stacked(found), np.where(inside, stacked(reference_map), np.nan), 1e-5)


def test_masked_tiles_get_no_task_or_read_no_covariate(run, tmp_path, monkeypatch):
    reads = []
    read = FileBand.read

    def counting(band, window, files):
        if window[0].stop - window[0].start > 1:
            reads.append(band.label)
        return read(band, window, files)

    monkeypatch.setattr(FileBand, "read", counting)
    run(mask=shapely.box(WEST + 2000, NORTH - 2400, WEST + 2700, NORTH - 2000), store=tmp_path / "map.zarr")
    assert len(list((tmp_path / "map.zarr/progress/tiles").iterdir())) == reads.count("elev.tif") == 2
    reads.clear()
    run(mask=write_raster(tmp_path / "mask.tif", (np.indices(SHAPE).min(axis=0) > 200).astype("uint8")))
    assert (reads.count("mask.tif"), reads.count("elev.tif")) == (20, 2)


@pytest.mark.parametrize(
    ("options", "cause"),
    [
        ({"bounds": (1, 2, 3)}, "left, bottom, right, top"),
        ({"bounds": (WEST, NORTH, WEST + 100, NORTH - 100)}, "left, bottom, right, top"),
        ({"bounds": (15, 61, 16, 62)}, "hold no pixel"),
        ({"mask": shapely.box(0, 0, 1, 1)}, "covers no part"),
        ({"mask": shapely.Point(WEST, NORTH)}, "holds no polygon"),
        ({"mask": "absent.gpkg"}, "does not exist"),
    ],
)
def test_bad_regions_are_named(run, options, cause):
    with pytest.raises(ppdist.InputError, match=cause):
        run(**options)


def test_another_region_is_another_map(run, tmp_path):
    run(mask=RING, store=tmp_path / "map.zarr")
    for options in ({"mask": RING.buffer(50)}, {"mask": RING, "bounds": RING.bounds}):
        with pytest.raises(ppdist.InputError, match="other inputs"):
            run(store=tmp_path / "map.zarr", **options)


def test_features_that_are_not_polygons_are_counted(run):
    with pytest.warns(ppdist.InputWarning, match="2 of 3 features are no readable polygons"):
        run(mask=geopandas.GeoSeries([RING, None, RING.centroid], crs=CRS))
