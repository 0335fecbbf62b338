"""Adaptive knots and a local covariance, from tables to maps."""

import json
import warnings

import numpy as np
import pandas as pd
import pytest
import xarray as xr

import ppdist
from ppdist import Model
from ppdist.axes.space import convert, parse_crs
from ppdist.inference.mcmc.adaptive_knots.sampler import AdaptiveKnotSampler
from ppdist.prediction.request import PredictionRequest
from tests.making import CRS, NORTH, SIDE, WEST, assert_within_sds, command, make_plots, prepared, stacked

BOUNDS = (WEST, NORTH - SIDE, WEST + SIDE, NORTH)
PEAK = np.array([WEST + 1000, NORTH - 1200])


def with_a_peak(count, seed):
    plots = make_plots(count, seed)
    hill = 12 * np.exp(-np.linalg.norm(plots[["x", "y"]] - PEAK, axis=1) / 600)
    return plots.assign(height=hill + np.random.default_rng(seed).normal(0, 0.3, count))


@pytest.fixture(scope="module")
def adaptive(client):
    return ppdist.fit(
        Model("height ~ 1", knots=6, adaptive="log-gaussian"),
        with_a_peak(200, 0),
        crs=CRS,
        chains=1,
        draws=110,
        client=client,
    )


def test_knots_go_where_they_are_needed(adaptive, client, tmp_path):
    density = ppdist.predict_raster(adaptive, bounds=BOUNDS, resolution=100, quantity="knots", draws=50, client=client)[
        "mean"
    ].compute()
    assert np.linalg.norm([density.isel(density.argmax(...))[axis] for axis in "xy"] - PEAK) < 400
    assert 0.6 < density.mean() <= 1.05  # some spills over the edge
    fixed = ppdist.fit(
        Model("height ~ 1", knots=6), with_a_peak(200, 0), crs=CRS, method="laplace", draws=50, client=client
    )
    held = with_a_peak(100, 1)
    errors = [np.std(ppdist.predict(each, held, draws=100)["mean"] - held["height"]) for each in (adaptive, fixed)]
    assert errors[0] < 0.6 * errors[1]
    ppdist.write_report(adaptive, tmp_path / "report.html")
    assert "adaptive knots" in (tmp_path / "report.html").read_text()


def test_a_map_and_a_total_with_each_draws_own_knots(adaptive, client):
    options = {"bounds": BOUNDS, "resolution": 30, "draws": 40, "client": client}
    exact, tuned, tiled = (
        ppdist.predict_raster(adaptive, **options, **own) for own in ({"exact": True}, {}, {"tile": 75})
    )
    assert_within_sds(stacked(tuned), stacked(exact), 0.01)
    assert_within_sds(stacked(tiled), stacked(tuned), 1e-5)
    assert not np.array_equal(tuned["mean"], exact["mean"])
    assert ppdist.predict_totals(adaptive, **options)["mean"][0] == pytest.approx(
        float(exact["mean"].mean()), abs=0.002
    )


def test_a_lengthened_chain_is_the_one_that_ran_in_one_go_and_no_checkpoint_holds_a_plot(client, tmp_path, monkeypatch):
    monkeypatch.setattr(AdaptiveKnotSampler, "burn_in", 8)
    model = Model("height ~ 1", knots=2, adaptive="mixture")
    options = {"crs": CRS, "chains": 1, "client": client}
    options["confidential"] = True
    *_, lengthened = (
        ppdist.fit(model, with_a_peak(40, 0), draws=draws, store=tmp_path / "fit.zarr", **options) for draws in (10, 20)
    )
    xr.testing.assert_allclose(lengthened.draws, ppdist.fit(model, with_a_peak(40, 0), draws=20, **options).draws)
    records = b"".join(path.read_bytes() for path in (tmp_path / "fit.zarr" / "progress").rglob("*") if path.is_file())
    assert b"corrections" in records and not any(f"{x:.6f}"[:-1].encode() in records for x in with_a_peak(40, 0)["x"])


def test_frozen_knots_on_the_globe(tmp_path, monkeypatch):
    monkeypatch.setattr(AdaptiveKnotSampler, "burn_in", 40)
    plots = with_a_peak(150, 0)
    plots[["x", "y"]] = convert(plots[["x", "y"]].to_numpy().T, parse_crs(CRS), parse_crs(4326)).T
    plots.to_csv(tmp_path / "plots.csv", index=False)
    options = (
        "--crs EPSG:4326 --knots 3 --process plain --adaptive uniform --freeze --method laplace --draws 20 --workers 1"
    )
    text = command(
        "fit", tmp_path / "plots.csv", "--formula", "height ~ 1", "--out", tmp_path / "fit.zarr", *options.split()
    )
    assert "frozen after warm-up" in text
    stored = xr.open_zarr(tmp_path / "fit.zarr", group="latent")
    knots = convert(stored["knots"].to_numpy().T, parse_crs(4326), parse_crs(CRS))
    assert "knot_draws" not in stored and np.linalg.norm(knots.T - PEAK, axis=1).min() < 250


def two_sides():
    """The outcomes go together in the west, and against each other in the east."""
    plots = make_plots(110)
    rng = np.random.default_rng(5)
    shared = (plots["height"] - 0.02 * plots["elev"] - 10) + rng.normal(0, 2, len(plots))
    noise = rng.normal(0, 0.4, (2, len(plots)))
    side = np.tanh((WEST + SIDE / 2 - plots["x"]) / 1000)
    return plots.assign(oak=shared + noise[0], pine=side * shared + noise[1])


@pytest.fixture(scope="module")
def local(client):
    return ppdist.fit(
        Model(["oak ~ 1", "pine ~ 1"], knots=6, local_covariance=True),
        two_sides(),
        crs=CRS,
        chains=1,
        draws=100,
        client=client,
    )


def test_the_map_of_a_local_correlation(local, client):
    options = {"bounds": BOUNDS, "resolution": 40, "draws": 50, "client": client}
    tuned, exact = (
        ppdist.predict_raster(local, quantity="correlation", exact=flag, **options).sel(pair="pine,oak")
        for flag in (False, True)
    )
    assert tuned["q50"][:, :40].mean() > 0.5 and tuned["q50"][:, -40:].mean() < -0.5
    assert (tuned["q2.5"] >= -1).all() and (tuned["q97.5"] <= 1).all()
    assert_within_sds(stacked(tuned), stacked(exact), 0.01)
    tuned, exact = (
        ppdist.predict_raster(local, derived={"both": "oak + pine"}, exact=flag, **options) for flag in (False, True)
    )
    assert_within_sds(stacked(tuned), stacked(exact), 0.01)
    both = tuned["sd"].sel(outcome="both")
    assert both[:, :40].mean() > 1.5 * both[:, -40:].mean()
    totals = ppdist.predict_totals(local, **options)
    np.testing.assert_allclose(totals["mean"], exact["mean"][:2].mean(["y", "x"]), atol=0.03)
    assert "local_variance[pine,oak]" in json.loads(command("summary", local.store, "--json"))["parameters"]


def test_the_map_of_the_loadings(local, client, tmp_path):
    options = {"bounds": BOUNDS, "resolution": 40, "draws": 50, "quantity": "loadings", "client": client}
    tuned, exact = (ppdist.predict_raster(local, exact=flag, **options) for flag in (False, True))
    assert list(tuned["entry"]) == ["oak,oak", "pine,oak", "pine,pine"]
    assert_within_sds(stacked(tuned), stacked(exact), 0.01)
    assert not np.array_equal(tuned["mean"], exact["mean"])
    shared = tuned["q50"].sel(entry="pine,oak")
    assert shared[:, :40].mean() > 1 and shared[:, -40:].mean() < -1
    assert (tuned["q2.5"].sel(entry=["oak,oak", "pine,pine"]) > 0).all()

    sites = two_sides()[["x", "y"]]
    sites.to_csv(tmp_path / "sites.csv", index=False)
    command("predict", local.store, tmp_path / "sites.csv", "--quantity", "loadings", "--out", tmp_path / "out.csv")
    at_sites = pd.read_csv(tmp_path / "out.csv")["q50[pine,oak]"]
    mapped = shared.compute().sel(sites.to_xarray().data_vars, method="nearest")
    assert np.corrcoef(at_sites, mapped)[0, 1] > 0.95


def test_the_loadings_have_no_total(local, client):
    with pytest.raises(ppdist.InputError, match="`quantity='loadings'` has no total"):
        ppdist.predict_totals(local, bounds=BOUNDS, resolution=200, quantity="loadings", client=client)


def test_a_log_response_is_warned_of():
    model = prepared(["log(height) ~ 1", "pine ~ 1"], two_sides(), knots=3, local_covariance=True).model
    PredictionRequest.of(model, "correlation")
    with pytest.warns(ppdist.InputWarning, match="For 'height', read the quantiles"):
        PredictionRequest.of(model)


def test_a_local_covariance_compares_better(local, client):
    stationary = ppdist.fit(
        Model(["oak ~ 1", "pine ~ 1"], knots=6), two_sides(), crs=CRS, method="laplace", draws=25, client=client
    )
    with warnings.catch_warnings(action="ignore"):  # of PSIS-LOO, with so few draws
        table = ppdist.compare({"stationary": stationary, "local": local})
    assert table.index[0] == "local" and table.at["stationary", "elpd_diff"] < -2 * table.at["stationary", "diff_se"]


@pytest.mark.parametrize(
    "model",
    [
        'formula = ["oak ~ 1", "pine ~ 1"]\nlocal_covariance = true',
        'formula = "oak ~ 1"\nadaptive = "uniform"',
        'formula = "oak ~ 1"\nadaptive = "uniform"\nfreeze = true',
        'formula = "oak ~ 1"\ntime = "soil"\ndynamic = true\nevolving = "all"',
    ],
)
def test_a_job_is_estimated(model, tmp_path):
    two_sides().to_csv(tmp_path / "plots.csv", index=False)
    fit = f'[fit]\nplots = "plots.csv"\nout = "fit.zarr"\ncrs = "{CRS}"\n'
    (tmp_path / "job.toml").write_text(
        f"[model]\n{model}\nknots = 4\n{fit}"
        f'[map]\nout = "map.tif"\nresolution = 200\nbounds = {list(BOUNDS)}\ndraws = 20'
    )
    assert command("run", tmp_path / "job.toml", "--dry-run").count("Time estimate") == 2
