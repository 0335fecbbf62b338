"""Totals from a sample of pixels, against those from every pixel, and after an interruption."""

import json

import numpy as np
import pandas as pd
import pytest
import shapely
from scipy import special

import ppdist
from ppdist.jobs.summing.zone_sums import TileSumming
from ppdist.prediction.simulation.zone_sample import without_excess
from tests.making import CRS, NORTH, WEST, command, make_counts, make_plots, write_raster

DRAWS = 400
BOX = (WEST, NORTH - 4000, WEST + 6000, NORTH)


@pytest.mark.parametrize(
    ("formula", "options"),
    [
        ("height ~ 1", {}),
        ("log(height) ~ 1", {"process": "nearest"}),
        ("present ~ 1", {"family": "binomial"}),
        ("stems ~ 1", {"family": "poisson"}),
        ("kind ~ 1", {"family": "multinomial"}),
    ],
)
def test_a_sample_gives_the_spread_of_every_pixel_around_the_sum_of_the_maps_means(formula, options, client):
    plots = make_counts() if "family" in options else make_plots()
    model = ppdist.Model(formula, knots=9, **options)
    fit = ppdist.fit(model, plots, crs=CRS, method="laplace", chains=1, draws=DRAWS, client=client)
    area = {"bounds": BOX, "resolution": 80, "draws": DRAWS, "client": client}
    zone = shapely.box(WEST + 960, NORTH - 2960, WEST + 5040, NORTH - 1040)
    sampled, whole = (ppdist.predict_totals(fit, zones=zone, keep_draws=keep, **area) for keep in (0, 1))
    # The sample is held to an error of 3% in the SD.
    np.testing.assert_allclose(sampled["total_sd"], whole["total_sd"], rtol=0.1)
    # An outer quantile of 400 draws has an error of 0.13 SDs, in each of the two.
    for column in ("total_q2.5", "total_q97.5"):
        np.testing.assert_allclose((sampled[column] - whole[column]) / whole["total_sd"], 0, atol=0.6)
    pixels = ppdist.predict_raster(fit, mask=zone, **area)["mean"].mean(["y", "x"])
    np.testing.assert_allclose(sampled["mean"], pixels, rtol=1e-4)
    np.testing.assert_array_equal(ppdist.predict_totals(fit, zones=zone, seed=1, **area)["total"], sampled["total"])


def test_taking_out_the_excess_keeps_the_means_and_a_fixed_sum():
    basis = np.array([[1.0, 0], [0.5, 2], [-1.5, -2]])
    totals = 100 + basis @ np.random.default_rng(0).normal(size=(2, 500))
    excess = basis @ np.diag([0.3, 0.1]) @ basis.T
    shrunk = without_excess(totals, excess)
    np.testing.assert_allclose(np.cov(shrunk, ddof=0), np.cov(totals, ddof=0) - excess)
    np.testing.assert_allclose(shrunk.mean(axis=1), totals.mean(axis=1))
    np.testing.assert_allclose(shrunk.sum(axis=0), 300)


def test_interrupted_totals_sum_only_the_missing_or_damaged_tiles(posterior, rasters, client, tmp_path, monkeypatch):
    options = {"resolution": 5, "draws": 20, "client": client}
    expected = ppdist.predict_totals(posterior, rasters, **options)
    findings = TileSumming._findings
    calls = []

    def failing(self, window):
        if len(calls) == 3 and is_failing:
            raise ZeroDivisionError
        calls.append((window[0].start, window[1].start))
        return findings(self, window)

    monkeypatch.setattr(TileSumming, "_findings", failing)
    store = tmp_path / "totals.zarr"
    is_failing = True
    with pytest.raises(ZeroDivisionError):
        ppdist.predict_totals(posterior, rasters, store=store, **options)
    status = json.loads(command("status", store, "--json"))
    assert (status["done"], status["total"]) == (3, 6)
    record = next(store.glob("progress/**/tiles/*"))
    record.write_bytes(record.read_bytes()[:100])

    is_failing = False
    pd.testing.assert_frame_equal(ppdist.predict_totals(posterior, rasters, store=store, **options), expected)
    assert (len(calls), len(set(calls))) == (7, 6)
    assert not store.exists()


def test_a_working_store_never_replaces_another_result(posterior, rasters, client):
    with pytest.raises(ppdist.InputError, match="holds a posterior"):
        ppdist.predict_totals(posterior, rasters, store=posterior.store, client=client)


@pytest.fixture(scope="module")
def steep(client):
    """Fits whose response rises steeply with the covariate `e`, by family."""
    rng = np.random.default_rng(0)
    plots = make_plots(300).assign(e=rng.normal(size=300))
    plots = plots.assign(
        present=rng.random(300) < special.expit(2 * plots["e"]),
        count=rng.poisson(np.exp(1 + 0.5 * plots["e"])),
        size=np.exp(0.5 * plots["e"] + rng.normal(0, 1.5, 300)),
    )
    formulas = {"binomial": "present ~ e", "poisson": "count ~ e", "gaussian": "log(size) ~ e"}
    return {
        family: ppdist.fit(
            ppdist.Model(formula, family=family, process="none"), plots, crs=CRS, method="laplace", client=client
        )
        for family, formula in formulas.items()
    }


def both_ways(fit, usual, one_pixel, tmp_path, client):
    """The totals of 40 × 40 pixels, from a sample and from every pixel."""
    values = np.full((40, 40), usual, "float32")
    values[5, 5] = one_pixel
    raster = write_raster(tmp_path / "e.tif", values)
    options = {"exceed": [0, 1], "client": client}
    return (ppdist.predict_totals(fit, raster, keep_draws=keep, **options).iloc[0] for keep in (0, 1))


@pytest.mark.filterwarnings("ignore::ppdist.InputWarning")  # of covariates outside the plots' range
@pytest.mark.parametrize(("family", "level"), [("binomial", -5), ("binomial", 5), ("poisson", -14)])
def test_a_rare_or_nearly_certain_outcome_keeps_its_atom(steep, family, level, tmp_path, client):
    sampled, whole = both_ways(steep[family], level, level, tmp_path, client)
    columns = ["mean_q2.5", "mean_q50", "mean_q97.5", "mean_p_above_0", "mean_p_above_1"]
    assert sampled[columns].tolist() == pytest.approx(whole[columns].tolist())
    assert sampled["mean_p_above_1"] == 0 and (sampled["mean_q2.5"] == 0 or sampled["mean_q97.5"] == 1)


@pytest.mark.filterwarnings("ignore::ppdist.InputWarning")
@pytest.mark.parametrize(
    ("family", "extreme"), [("gaussian", 30), ("gaussian", 80), ("gaussian", -100), ("poisson", -1000)]
)
def test_one_extreme_pixel_neither_lifts_the_lower_tail_nor_ruins_the_total(steep, family, extreme, tmp_path, client):
    sampled, whole = both_ways(steep[family], 0, extreme, tmp_path, client)
    assert 0.5 < sampled["mean_q2.5"] / whole["mean_q2.5"] < 2
    if extreme < 0:
        assert sampled["mean_q2.5"] < sampled["mean"] < sampled["mean_q97.5"]
