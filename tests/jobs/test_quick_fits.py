"""Fits that save time: the mode alone, the central composite design, and chains that stop early."""

import itertools

import numpy as np
import pytest

import ppdist
from ppdist.inference.laplace.few_points import central_composite
from ppdist.jobs.fitting import running
from tests.making import CRS, NORTH, SIDE, WEST, command, make_counts, make_outcomes, make_plots

MODEL = ppdist.Model("height ~ elev", knots=25)


@pytest.mark.parametrize(("dimension", "count"), [(0, 1), (1, 3), (2, 9), (3, 15), (6, 29), (25, 115)])
def test_the_composite_design_has_the_moments_of_a_normal(dimension, count):
    points, weights = central_composite(dimension)
    assert len(points) == count and weights.sum() == pytest.approx(1) and (weights > 0).all()
    np.testing.assert_allclose(weights @ points, 0, atol=1e-12)
    np.testing.assert_allclose(points.T * weights @ points, np.eye(dimension), atol=1e-12)
    np.testing.assert_allclose(np.einsum("n,ni,nj,nk->ijk", weights, points, points, points), 0, atol=1e-12)


CASES = {
    "gaussian": (MODEL, make_plots),
    "counts": (ppdist.Model("stems ~ elev", family="poisson", knots=16), make_counts),
    "two outcomes": (ppdist.Model(["height ~ elev", "girth ~ 1"], knots=9), make_outcomes),
    "two parts": (ppdist.Model("sqrt(stems) ~ elev", zeros=True, process="none"), make_counts),
}


@pytest.mark.parametrize(("model", "make"), CASES.values(), ids=CASES)
def test_quick_designs_predict_as_laplace_does(model, make, client):
    plots = make(300)
    sites = plots[:20].assign(x=plots["x"][:20] + 150)
    fits = {
        method: ppdist.fit(model, plots, method=method, chains=1, draws=1000, client=client)
        for method in ("laplace", "ccd", "mode")
    }
    full = ppdist.predict(fits["laplace"], sites)
    for method in ("ccd", "mode"):
        found = ppdist.predict(fits[method], sites)
        assert (abs(found["mean"] - full["mean"]) < 0.2 * full["sd"]).all()
        assert float((found["sd"] / full["sd"]).mean()) == pytest.approx(1, abs=0.06)
        assert fits[method].log_marginal_likelihood == pytest.approx(fits["laplace"].log_marginal_likelihood, abs=1.5)
        assert fits[method].laplace_error is None


def test_the_composite_design_has_the_spread_of_the_range_and_the_mode_says_that_it_has_none(tmp_path, client):
    plots = make_plots(300)
    full, composite = (
        np.log(ppdist.fit(MODEL, plots, method=method, client=client).draws["range"]) for method in ("laplace", "ccd")
    )
    assert float(composite.std() / full.std()) == pytest.approx(1, abs=0.25)
    assert abs(composite.mean() - full.mean()) < 0.3 * full.std()
    plots.to_csv(table := tmp_path / "plots.csv")
    options = "--formula", "height ~ elev", "--knots", 25, "--crs", CRS, "--method", "mode"
    assert "are held at their mode" in command("fit", table, *options, "--out", tmp_path / "fit.zarr")
    command("report", tmp_path / "fit.zarr", "--no-validate", "--out", tmp_path / "report.html")
    assert "are held at their mode" in (tmp_path / "report.html").read_text()


def test_chains_stop_at_the_effective_size_with_the_same_draws_after_an_interruption(tmp_path, client, monkeypatch):
    plots, options = make_plots(100), {"ess": 500, "chains": 2, "draws": 5000, "client": client}
    stopped = ppdist.fit(MODEL, plots, **options)
    summary, length = stopped.summary(), stopped.draws.sizes["draw"]
    assert 500 <= summary["ess_bulk"].min() < 1500 and summary["rhat"].max() <= 1.01 and 100 < length < 5000
    assert stopped.draws.equals(ppdist.fit(MODEL, plots, chains=2, draws=length, client=client).draws)

    real, rounds = running.check_fit, itertools.count()
    monkeypatch.setattr(running, "check_fit", lambda *given: 1 / 0 if next(rounds) == 1 else real(*given))
    with pytest.raises(ZeroDivisionError):
        ppdist.fit(MODEL, plots, store=tmp_path / "fit.zarr", **options)
    assert stopped.draws.equals(ppdist.fit(MODEL, plots, store=tmp_path / "fit.zarr", **options).draws)
    monkeypatch.setattr(running, "_complete", None)  # nothing is left to do
    assert stopped.draws.equals(ppdist.fit(MODEL, plots, store=tmp_path / "fit.zarr", **options).draws)


def test_a_size_out_of_reach_is_warned_of_and_one_without_chains_refused(client):
    with pytest.warns(ppdist.FitWarning, match="stopped at their limit of 150 draws"):
        ppdist.fit(MODEL, make_plots(100), ess=5000, chains=1, draws=150, client=client)
    with pytest.raises(ppdist.InputError, match="`ess=` stops chains"):
        ppdist.fit(MODEL, make_plots(100), ess=400, method="laplace")


def test_a_job_that_stopped_early_is_done_when_it_is_run_again(tmp_path):
    make_plots(100).to_csv(tmp_path / "plots.csv")
    (job := tmp_path / "job.toml").write_text(
        '[model]\nformula = "height ~ 1"\nknots = 16\n'
        f'[fit]\nplots = "plots.csv"\ncrs = "{CRS}"\ness = 200\nout = "fit.zarr"\n'
        f'[map]\nbounds = {[WEST, NORTH - SIDE, WEST + SIDE, NORTH]}\nresolution = 500\nout = "map.zarr"\n'
    )
    command("run", job)
    assert ppdist.open_posterior(tmp_path / "fit.zarr").draws.sizes["draw"] < 1000
    assert command("run", job).count("already exists") == 2
