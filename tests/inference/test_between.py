"""`nearest` with more sites than it is drawn at."""

import numpy as np
import pytest
from scipy import special
from scipy.spatial.distance import cdist

import ppdist
from ppdist.inference.registry import target_of
from ppdist.io.posterior import stored_fit
from tests.making import CRS, make_counts, prepared

PLOTS = make_counts(120)
OPTIONS = {"family": "binomial", "trials": "trees", "process": "nearest", "knots": 4}


@pytest.fixture
def few_sites(monkeypatch):
    monkeypatch.setattr("ppdist.prepare.plots.limits._DRAWN_SITE_LIMIT", 60)
    monkeypatch.setattr("ppdist.prepare.plots.limits._FEWEST_THINNED_SITES", 10)


def test_a_plot_is_kriged_from_the_nearest_drawn_sites_and_the_rest_is_integrated_out(few_sites):
    ready = prepared("dead ~ elev", PLOTS, **OPTIONS)
    target, rng = target_of(ready.model, *ready.parts), np.random.default_rng(0)
    position = target.start(0.6, 0.4)
    problem = target.inner_fit(position, None).problem
    unknowns = rng.normal(0, 0.3, problem.size)
    draw = target.report(position, problem.effects(unknowns))
    drawn, plots, knots = ready.linked_plots.coordinates, PLOTS[["x", "y"]].to_numpy(), ready.model.knots.T
    assert len(drawn) == len(draw["site_values"]) == 60

    def correlations(first, second):
        return np.exp(-draw["phi"] * cdist(first, second))

    def projected(points):
        return correlations(points, knots) @ np.linalg.solve(correlations(knots, knots), draw["knot_values"])

    residuals = draw["site_values"] - projected(drawn)
    means, variances = draw["beta"][0] + draw["beta"][1] * PLOTS["elev"].to_numpy() + projected(plots), np.zeros(120)
    for i, near in enumerate(cdist(plots, drawn).argsort(axis=1)[:, :4]):
        cross = correlations(drawn[near], plots[[i]])[:, 0]
        weights = np.linalg.solve(correlations(drawn[near], drawn[near]), cross)
        means[i] += weights @ residuals[near]
        variances[i] = max(draw["sigma2"].item() * (1 - weights @ cross), 0)
    np.testing.assert_allclose(problem.means(unknowns)[0], means, atol=1e-5)
    nodes, weights = special.roots_hermitenorm(40)
    chances = special.expit(means[:, None] + np.sqrt(variances)[:, None] * nodes)
    dead, trees = (PLOTS[name].to_numpy()[:, None] for name in ("dead", "trees"))
    likelihoods = special.comb(trees, dead) * chances**dead * (1 - chances) ** (trees - dead) @ weights / weights.sum()
    assert problem.likelihood(means[None]).value == pytest.approx(np.log(likelihoods).sum(), abs=1e-3)


def test_the_drawn_sites_do_not_depend_on_the_order_of_the_rows(few_sites):
    first, second = (prepared("dead ~ 1", plots, **OPTIONS).linked_plots for plots in (PLOTS, PLOTS[::-1]))
    np.testing.assert_array_equal(first.coordinates, second.coordinates)


def test_half_of_the_sites_give_nearly_the_same_fit_and_the_store_says_so(client, request):
    def fitted():
        model = ppdist.Model("dead ~ elev", **OPTIONS)
        return ppdist.fit(model, PLOTS, crs=CRS, method="ccd", chains=1, draws=300, client=client)

    whole = fitted()
    request.getfixturevalue("few_sites")
    thinned = ppdist.open_posterior((kept := fitted()).store)
    assert "among 60 of the sites" in stored_fit(thinned).description[-1] and kept.store == thinned.store
    found, expected = (ppdist.predict(each, make_counts(60, seed=3)) for each in (thinned, whole))
    assert float(np.square((found["mean"] - expected["mean"]) / expected["sd"]).mean()) ** 0.5 < 0.25
    assert np.corrcoef(thinned.fitted()["mean"], whole.fitted()["mean"])[0, 1] > 0.97
