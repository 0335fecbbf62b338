import numpy as np
import pandas as pd
import pytest
import rasterio
import rioxarray
import xarray as xr
from affine import Affine
from distributed import Client, LocalCluster
from rio_cogeo import cog_validate

import ppdist
from ppdist.io.stores.store import Store
from ppdist.jobs.mapping import tiles
from tests.making import (
    CRS,
    NORTH,
    SHAPE,
    TRANSFORM,
    VARIABLES,
    WEST,
    assert_within_sds,
    make_layers,
    make_plots,
    stacked,
    write_raster,
)


@pytest.fixture
def run(posterior, rasters, client):
    def run(rasters=rasters, posterior=posterior, **options):
        return ppdist.predict_raster(posterior, rasters, **{"draws": 60, "client": client} | options)

    return run


def test_the_map_is_lazy_on_the_same_grid_and_nan_where_a_raster_is(run):
    result = run()
    assert result["mean"].chunks is not None
    assert result.rio.crs == CRS and result.rio.transform() == TRANSFORM
    for name in VARIABLES:
        np.testing.assert_array_equal(result[name].isnull(), np.isnan(make_layers()["elev"]))


def test_the_tuned_map_is_the_exact_one(run, reference_map):
    assert_within_sds(stacked(reference_map), stacked(run(exact=True)), 0.01)


@pytest.mark.parametrize("tile", [37, 64, 200])
def test_tiling_does_not_change_the_map(run, reference_map, tile):
    assert_within_sds(stacked(run(tile=tile)), stacked(reference_map), 1e-5)


def test_worker_processes_give_the_same_fit_and_map(run, posterior, reference_map):
    model = ppdist.Model("height ~ scale(elev) + C(soil)", knots=12)
    cluster = LocalCluster(n_workers=2, threads_per_worker=1, host="127.0.0.1", dashboard_address="127.0.0.1:0")
    with cluster, Client(cluster) as active:
        again = ppdist.fit(model, make_plots(), crs=CRS, draws=200)
        found = run(posterior=again, tile=100, client=None).compute()
        assert active.run_on_scheduler(lambda dask_scheduler: "map_tile" in dask_scheduler.task_prefixes)
    xr.testing.assert_identical(again.draws, posterior.draws)
    assert_within_sds(stacked(found), stacked(reference_map), 1e-5)


def test_another_seed_moves_only_the_kept_draws(run, reference_map):
    first, second = (run(seed=seed, keep_draws=1) for seed in (0, 1))
    assert_within_sds(stacked(second), stacked(reference_map), 1e-5)
    assert float(abs(first["draws"] - second["draws"]).mean()) > 0.5


@pytest.mark.parametrize(
    ("transform", "crs"),
    [
        (TRANSFORM, CRS),
        (Affine(20, 0, WEST, 0, 20, NORTH - 4600), CRS),
        (Affine(16, 12, WEST, 12, -16, NORTH - 2000), CRS),
        (Affine(4e-4, 0, 15, 0, -2e-4, 61.33), "EPSG:4326"),
    ],
    ids=["north up", "south up", "rotated", "another CRS"],
)
def test_pixels_are_predicted_where_they_are(run, posterior, tmp_path, transform, crs):
    layers = {name: layer[-100:, -130:] for name, layer in make_layers().items()}
    paths = [
        write_raster(tmp_path / f"{name}.tif", layer, transform=transform, crs=crs) for name, layer in layers.items()
    ]
    result = run(paths, draws=400)
    rows, columns = (index[::40] for index in np.nonzero(np.isfinite(layers["elev"])))
    x, y = rasterio.transform.xy(transform, rows, columns)
    sites = pd.DataFrame({"x": x, "y": y} | {name: layer[rows, columns] for name, layer in layers.items()})
    expected = ppdist.predict(posterior, sites, crs=crs, draws=400)
    assert result.rio.transform().almost_equals(transform, 1e-7)
    np.testing.assert_allclose(result["mean"].to_numpy()[rows, columns], expected["mean"], atol=0.05)


def test_coordinates_in_the_formula_come_from_the_grid(run, rasters, client):
    plane = make_plots().eval("height = x / 100 - y / 50 + elev / 1e4")
    fit = ppdist.fit(ppdist.Model("height ~ x + y", process="none"), plane, crs=CRS, draws=20, client=client)
    result = run(rasters[1], fit)
    np.testing.assert_allclose(result["mean"], 0.05 - result["y"] / 50 + result["x"] / 100, atol=0.05, rtol=0)


@pytest.mark.parametrize("chunks", [None, {"x": 70}])
def test_xarray_objects_give_the_map_of_their_files(run, rasters, reference_map, chunks):
    arrays = xr.Dataset({path.stem: rioxarray.open_rasterio(path, chunks=chunks) for path in rasters})
    assert_within_sds(stacked(run(arrays, tile=128)), stacked(reference_map), 1e-5)


def test_a_geotiff_is_a_valid_cog_with_described_bands(run, tmp_path):
    paths = [write_raster(tmp_path / f"{name}.tif", np.tile(layer, (1, 4))) for name, layer in make_layers().items()]
    expected = stacked(run(paths, draws=10))
    result = run(paths, draws=10, store=tmp_path / "out/map.tif")
    assert cog_validate(tmp_path / "out/map.tif", strict=True)[0]
    assert [path.name for path in (tmp_path / "out").iterdir()] == ["map.tif"]
    with rasterio.open(tmp_path / "out/map.tif") as dataset:
        assert dataset.descriptions == tuple(VARIABLES) and np.isnan(dataset.nodata)
        assert (dataset.crs, dataset.transform) == (CRS, TRANSFORM)
        np.testing.assert_array_equal(dataset.read(), expected)
        overview = dataset.read(1, out_shape=(SHAPE[0] // 2, 2 * SHAPE[1]))
    assert np.nanmean(overview) == pytest.approx(np.nanmean(expected[0]), rel=1e-3)
    np.testing.assert_array_equal(stacked(result), expected)
    assert result.rio.crs == CRS


@pytest.mark.parametrize("name", ["map.zarr", "map.tif"])
def test_an_interrupted_map_does_only_the_missing_tiles(run, reference_map, tmp_path, monkeypatch, name):
    predict_tile = tiles.predict_tile
    calls = []

    def failing_once(request, predictor, tile, window, *rest):
        calls.append((window[0].start, window[1].start))
        if len(calls) == 10:
            raise ZeroDivisionError
        return predict_tile(request, predictor, tile, window, *rest)

    monkeypatch.setattr(tiles, "predict_tile", failing_once)
    with pytest.raises(ZeroDivisionError):
        run(store=tmp_path / name, tile=64)
    assert not (tmp_path / "map.tif").exists()
    assert_within_sds(stacked(run(store=tmp_path / name, tile=64)), stacked(reference_map), 1e-5)
    assert not set(calls[:9]) & set(calls[10:]) and (0, 0) not in calls
    done = len(calls)
    run(store=tmp_path / name, tile=64)
    assert len(calls) == done


@pytest.mark.parametrize("name", ["map.zarr", "map.tif"])
def test_an_existing_map_is_kept_unless_overwritten(run, rasters, tmp_path, name):
    elev = write_raster(tmp_path / "elev.tif", make_layers()["elev"])
    first = run([elev, rasters[1]], store=tmp_path / name, draws=10).compute()
    write_raster(elev, np.where(np.arange(SHAPE[1]) < 200, np.nan, make_layers()["elev"]))
    with pytest.raises(ppdist.InputError, match="already exists.*different rasters"):
        run([elev, rasters[1]], store=tmp_path / name, draws=10)
    replaced = run([elev, rasters[1]], store=tmp_path / name, draws=10, overwrite=True)
    assert replaced["mean"][:, :200].isnull().all()
    assert_within_sds(stacked(replaced)[..., 200:], stacked(first)[..., 200:], 1e-5)


def test_a_map_never_replaces_its_inputs(run, posterior, rasters):
    for given in (rasters, {path.stem: rioxarray.open_rasterio(path) for path in rasters}):
        with pytest.raises(ppdist.InputError, match="one of the input rasters"):
            run(given, store=rasters[0], overwrite=True)
    with pytest.raises(ppdist.InputError, match="should end in .zarr, .tif or .vrt"):
        run(store="map.nc")
    with pytest.raises(ppdist.InputError, match="holds a posterior"):
        run(store=posterior.store, overwrite=True)


def test_unseen_categories_are_nodata_with_a_count(run, rasters, tmp_path):
    soil = make_layers()["soil"]
    soil[100:110] = 8
    count = np.isfinite(make_layers()["elev"][100:110]).sum()
    with pytest.warns(ppdist.InputWarning, match=f"{count:,} pixels have a category or region that no plot had"):
        result = run([rasters[0], write_raster(tmp_path / "soil.tif", soil)], draws=10)
    np.testing.assert_array_equal(result["sd"].isnull(), np.isnan(make_layers()["elev"]) | (soil == 8))


@pytest.mark.parametrize(
    "place", [{"transform": Affine(20, 0, WEST + 1e5, 0, -20, NORTH)}, {"crs": "EPSG:32733"}, {"crs": "EPSG:4326"}]
)
def test_a_raster_far_from_the_plots_is_refused(run, tmp_path, place):
    paths = [write_raster(tmp_path / f"{name}.tif", layer, **place) for name, layer in make_layers().items()]
    with pytest.raises(ppdist.InputError, match="elev.tif is far from the plots"):
        run(paths, store=tmp_path / "map.zarr")
    assert not (tmp_path / "map.zarr").exists()


@pytest.mark.filterwarnings("ignore:.*pixels have a mean that is far beyond")
def test_an_unusual_code_for_gaps_is_pointed_out(run, rasters, tmp_path):
    elev = make_layers()["elev"]
    path = write_raster(tmp_path / "elev.tif", np.nan_to_num(elev, nan=-7777))
    with pytest.warns(ppdist.InputWarning, match=f"{np.isnan(elev).sum():,} pixels have a covariate far outside"):
        run([path, rasters[1]], draws=10)


def test_tiles_left_behind_a_finished_geotiff_are_cleared_away(run, tmp_path, monkeypatch):
    with monkeypatch.context() as patch, pytest.raises(ZeroDivisionError):
        patch.setattr(Store, "delete", lambda *given: 1 / 0)
        run(store=tmp_path / "map.tif", draws=10)
    run(store=tmp_path / "map.tif", draws=10)
    assert [path.name for path in tmp_path.iterdir()] == ["map.tif"]


def test_a_map_has_only_attributes_that_netcdf_can_hold(reference_map):
    assert {type(value) for value in reference_map.attrs.values()} == {str, int}
