import numpy as np
import pytest

import ppdist
from ppdist.inference import diagnostics
from ppdist.solver.basis import missed_share
from tests import oracles
from tests.making import make_plots, prepared

MODEL = prepared("height ~ 1", make_plots(), knots=9, priors={"range": "U(100,10000)"}).model


def notes(ranges, captured=0.9):
    table = diagnostics.summarise({"range": ranges})
    return " ".join(
        diagnostics.notes(table, MODEL, {"method": "mcmc", "chains": len(ranges), "captured_share": captured})
    )


def healthy(chains=4):
    return 2000 * np.exp(0.2 * np.random.default_rng(0).standard_normal((chains, 1000)))


@pytest.mark.parametrize("chains", [1, 4])
def test_a_healthy_fit_has_no_notes(chains):
    assert notes(healthy(chains)) == ""


def test_chains_that_disagree_or_drift():
    assert "chains disagree on 'range'" in notes(healthy() * [[1], [1], [1], [1.2]])
    assert "chains disagree" in notes(healthy(1) * np.linspace(1, 2, 1000))


def test_too_few_effective_draws():
    assert "too few effective draws" in notes(np.repeat(healthy()[:, :50], 20, axis=1))


def test_two_bounds_that_are_hit_give_one_note():
    flat = 100 * 100 ** np.random.default_rng(0).random((4, 1000))
    assert "lower bound of its prior, 100, and the upper bound of its prior, 1e+04, so" in notes(flat)


def test_a_bound_that_is_hit():
    assert "upper bound of its prior, 1e+04" in notes(10_000 / np.exp(np.abs(np.log(healthy() / 2000))))
    assert "lower bound of its prior, 100" in notes(100 * np.exp(np.abs(np.log(healthy() / 2000))))


def test_effective_draws_do_not_depend_on_units():
    table = diagnostics.summarise({"large": healthy(), "tiny": healthy() * 1e-22})
    assert table.at["tiny", "ess_bulk"] == pytest.approx(table.at["large", "ess_bulk"])


def test_captured_share_is_the_projected_variance():
    sites = make_plots()[["x", "y"]].to_numpy()
    expected = np.diag(oracles.covariances("plain", sites, MODEL.knots.T, 1, 0, 1e-3)[0]).mean()
    assert 1 - missed_share(MODEL.kernel, MODEL.knot_points, np.log([1e-3]), sites.T) == pytest.approx(expected)


def test_a_fit_warns_of_sparse_knots(plots, client):
    model = ppdist.Model("height ~ elev", knots=4, priors={"range": "U(500,1500)"})
    with pytest.warns(ppdist.FitWarning, match="knots are too sparse"):
        ppdist.fit(model, plots, draws=50, client=client)
