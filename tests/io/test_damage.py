"""A fit or a map that has lost or garbled a part is refused, or repaired to what it was."""

import shutil

import numpy as np
import pytest
import rasterio
import rasterio.shutil
import xarray as xr

import ppdist
from ppdist.inference.mcmc import chain
from ppdist.io.stores.store import Store
from ppdist.jobs.mapping import tiles
from tests.making import CRS, command, make_layers, make_plots, make_times, stacked, write_raster


def lose(path):
    shutil.rmtree(path) if path.is_dir() else path.unlink()


def cut(path):
    path.write_bytes(path.read_bytes()[: path.stat().st_size // 2])


def flip(path):
    """One bit in the middle."""
    content = bytearray(path.read_bytes())
    content[len(content) // 2] ^= 1
    path.write_bytes(content)


def counting(monkeypatch, module, name):
    """A list that gets the arguments of each call of a function."""
    function, calls = getattr(module, name), []
    monkeypatch.setattr(module, name, lambda *given, **more: calls.append(given) or function(*given, **more))
    return calls


def refit(store, client, draws):
    model = ppdist.Model("height ~ scale(elev) + C(soil)", knots=12)
    return ppdist.fit(model, make_plots(), crs=CRS, store=store, draws=draws, client=client)


@pytest.fixture
def fit(posterior, tmp_path):
    return shutil.copytree(posterior.store, tmp_path / "fit.zarr")


@pytest.fixture(scope="module")
def run(posterior, rasters, client):
    def run(store, **options):
        return ppdist.predict_raster(posterior, rasters, store=store, draws=10, tile=128, client=client, **options)

    return run


@pytest.fixture(scope="module")
def maps(run, tmp_path_factory):
    folder = tmp_path_factory.mktemp("maps")
    run(folder / "map.tif")
    return folder, run(folder / "map.zarr").compute()


@pytest.mark.parametrize("damage", [lose, cut, flip])
def test_damage_to_any_array_of_a_fit_is_refused(fit, damage):
    arrays = [folder for folder in fit.rglob("c") if folder.is_dir()]
    assert len(arrays) >= 18
    for chunks in arrays:
        chunk = max(path for path in chunks.rglob("*") if path.is_file())
        content = chunk.read_bytes()
        damage(chunk)
        assert "is damaged" in command("status", fit, code=2), chunk
        chunk.write_bytes(content)
    assert "A complete posterior" in command("status", fit)


def test_every_command_refuses_a_damaged_fit(fit, rasters, client, tmp_path):
    lose(fit / "latent/knots/c")
    make_plots(5).to_csv(tmp_path / "sites.csv")
    for name, *arguments in [
        ("summary",),
        ("predict", tmp_path / "sites.csv", "--out", tmp_path / "out.csv"),
        ("map", *rasters, "--out", tmp_path / "map.zarr"),
        ("totals", *rasters),
        ("report", "--out", tmp_path / "report.html"),
    ]:
        assert "is damaged: parts of the knots" in command(name, fit, *arguments, code=2)
    with pytest.raises(ppdist.InputError, match="is damaged.*`overwrite=True`"):
        refit(fit, client, 200)
    cut(fit / "zarr.json")
    assert "is damaged: its zarr.json" in command("summary", fit, code=2)


def test_lengthening_draws_again_from_the_damage_on(posterior, fit, client, tmp_path, monkeypatch):
    undisturbed = refit(shutil.copytree(fit, tmp_path / "whole.zarr"), client, 210)
    flip(fit / "posterior/beta/c/0/1/0")
    lose(fit / "sample_stats/accepted/c/1/0")
    cut(fit / "progress/chains/2/200")
    cut(fit / "progress/modes/0")
    lose(fit / "constant_data/plots/c")
    segments = counting(monkeypatch, chain, "advance")
    xr.testing.assert_identical(refit(fit, client, 210).draws, undisturbed.draws)
    starts = [min(state.drawn for _, state, _ in segments if state.chain == number) for number in range(4)]
    assert starts == [100, 0, 100, 200]
    assert "A complete posterior" in command("status", fit)
    lose(fit / "latent/knots/c")
    xr.testing.assert_identical(refit(fit, client, 211).draws.isel(draw=slice(210)), undisturbed.draws)


@pytest.mark.parametrize(
    ("damage", "parts", "redone"),
    [
        (lose, "sd/c/0/1", 1),
        (lose, "*/c/1/2", 1),
        (cut, "q50/c/1/2", 1),  # at the edge, where a tile does not fill its chunk
        (flip, "mean/c/0/0", 1),
        (lose, "x/c", 0),
        (flip, "y/c/0", 0),
        (cut, "q2.5/zarr.json", 6),
    ],
)
def test_a_damaged_map_is_refused_until_the_same_call_repairs_it(
    run, maps, posterior, tmp_path, monkeypatch, damage, parts, redone
):
    store = shutil.copytree(maps[0] / "map.zarr", tmp_path / "map.zarr")
    for part in store.glob(parts):
        damage(part)
    assert "is damaged" in command("status", store, code=2)
    with pytest.raises(ppdist.InputError, match="map.zarr is damaged"):
        ppdist.write_report(posterior, tmp_path / "report.html", map=store)
    predicted = counting(monkeypatch, tiles, "predict_tile")
    xr.testing.assert_identical(run(store).compute(), maps[1])
    assert len(predicted) == redone


def test_a_map_without_its_records_is_judged_by_its_pixels(run, maps, tmp_path):
    store = shutil.copytree(maps[0] / "map.zarr", tmp_path / "map.zarr")
    lose(store / "progress")
    assert "A complete map" in command("status", store)
    for chunk in store.glob("*/c/1/1"):
        lose(chunk)
    assert "is damaged" in command("status", store, code=2)
    xr.testing.assert_identical(run(store).compute(), maps[1])


def test_gaps_of_one_time_or_outcome_are_no_damage_but_their_loss_is(client, tmp_path):
    model = ppdist.Model("height ~ rain", time="year", knots=4)
    fit = ppdist.fit(model, make_times(), crs=CRS, method="laplace", draws=20, client=client)
    rain = np.zeros((2, 20, 40), "float32")
    rain[1, :, :25] = np.nan
    raster = write_raster(tmp_path / "rain.tif", rain, descriptions=("rain_2001", "rain_2002"))
    options = {"times": [2001, 2002], "derived": {"root": "sqrt(-height)"}, "keep_draws": 2, "outside": True}
    store = tmp_path / "map.zarr"
    with pytest.warns(ppdist.InputWarning, match="nodata there"):
        ppdist.predict_raster(fit, raster, store=store, draws=10, tile=20, client=client, **options)
    bare = shutil.copytree(store, tmp_path / "bare.zarr", ignore=shutil.ignore_patterns("progress"))
    assert "A complete map" in command("status", store) and "A complete map" in command("status", bare)
    lose(bare / "draws/c/1/1")
    for time in [*store.glob("*/c/1"), *store.glob("draws/c/*/1")]:
        if time.parts[-3] != "draws":
            lose(time)
    assert "is damaged" in command("status", store, code=2) and "is damaged" in command("status", bare, code=2)


def test_damaged_tiles_never_reach_a_geotiff(run, maps, tmp_path, monkeypatch):
    with monkeypatch.context() as patch, pytest.raises(ZeroDivisionError):
        patch.setattr("ppdist.io.stores.maps.cog.write_cog", lambda *given: 1 / 0)
        run(tmp_path / "map.tif")
    lose(tmp_path / "map.tif.partial.zarr/mean/c/1/0")
    flip(tmp_path / "map.tif.partial.zarr/sd/c/0/2")
    predicted = counting(monkeypatch, tiles, "predict_tile")
    np.testing.assert_array_equal(stacked(run(tmp_path / "map.tif")), stacked(maps[1]))
    assert len(predicted) == 2


def cut_the_header(path):
    path.write_bytes(path.read_bytes()[:300])


def blank_some_pixels(path):
    with rasterio.open(path, "r+", IGNORE_COG_LAYOUT_BREAK="YES") as dataset:
        dataset.write(np.full((9, 9), np.nan, "float32"), 2, window=((100, 109), (100, 109)))


@pytest.mark.parametrize("damage", [cut, flip, cut_the_header, blank_some_pixels])
def test_a_damaged_geotiff_is_refused_until_it_is_overwritten(run, maps, posterior, tmp_path, damage):
    tiff = tmp_path / "map.tif"
    shutil.copy(maps[0] / "map.tif", tiff)
    damage(tiff)
    assert "is damaged" in command("status", tiff, code=2)
    with pytest.raises(ppdist.InputError, match="is damaged"):
        ppdist.write_report(posterior, tmp_path / "report.html", map=tiff)
    with pytest.raises(ppdist.InputError, match="is damaged.*`overwrite=True`"):
        run(tiff)
    np.testing.assert_array_equal(stacked(run(tiff, overwrite=True)), stacked(maps[1]))


def test_the_tiles_behind_a_damaged_geotiff_are_kept(run, tmp_path, monkeypatch):
    with monkeypatch.context() as patch, pytest.raises(ZeroDivisionError):
        patch.setattr(Store, "delete", lambda *given: 1 / 0)
        run(tmp_path / "map.tif")
    cut(tmp_path / "map.tif")
    monkeypatch.setattr(tiles, "predict_tile", None)
    with pytest.raises(ppdist.InputError, match="is damaged"):
        run(tmp_path / "map.tif")
    assert run(tmp_path / "map.tif", overwrite=True)["mean"].count() == np.isfinite(make_layers()["elev"]).sum()


def test_a_geotiff_that_was_only_compressed_anew_is_whole(maps, tmp_path):
    rasterio.shutil.copy(maps[0] / "map.tif", tmp_path / "map.tif", driver="GTiff", compress="LZW")
    assert "A complete map" in command("status", tmp_path / "map.tif")
