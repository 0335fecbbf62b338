"""Several processes by `nearest`, in the families with a link. With all neighbours it is the full process."""

from dataclasses import replace

import numpy as np
import pandas as pd
import pytest

import ppdist
from ppdist.inference.latent.target import Refine
from ppdist.inference.registry import target_of
from ppdist.prediction.choice import predictor_of
from ppdist.prediction.draws import Draws
from ppdist.prediction.request import PredictionRequest
from ppdist.prediction.simulation.pathwise import Simulation
from ppdist.prediction.timed import sampling_predictor
from tests.making import CRS, NORTH, SIDE, WEST, assert_within_sds, make_counts, prepared, sites_of

PLOTS = make_counts(30).sort_values("x", ignore_index=True).assign(crew=lambda own: own.index % 4)
REVISITED = pd.concat([PLOTS, PLOTS[:3]])
ALL_NEIGHBOURS = {"process": "nearest", "neighbours": 30, "knots": PLOTS[:4]}
MODELS = {
    "classes": ("kind ~ elev", {"family": "multinomial"}),
    "two families": (["stems ~ elev", "present ~ 1"], {"family": ["poisson", "binomial"]}),
    "varying": ("stems ~ elev", {"family": "poisson", "varying": "Intercept,elev"}),
    "groups": (["stems ~ elev + (1 | crew)", "dead ~ 1"], {"family": "poisson"}),
}


def near_and_full(formula, options):
    return [prepared(formula, REVISITED, **options, **more) for more in (ALL_NEIGHBOURS, {"process": "full"})]


def position_for(target, rng, spread=0.4):
    start = target.start(0.6, 0.3)
    return start + rng.normal(0, spread, len(start))


@pytest.mark.parametrize("refining", [Refine.NOWHERE, Refine.EVERYWHERE])
@pytest.mark.parametrize(("formula", "options"), MODELS.values(), ids=MODELS)
def test_the_marginal_and_the_effects_are_those_of_the_full_process(formula, options, refining):
    near, full = (
        replace(target_of(each.model, *each.parts), refining=refining) for each in near_and_full(formula, options)
    )
    position = position_for(full, np.random.default_rng(0))
    found, expected = (each.inner_fit(position, None) for each in (near, full))
    assert found.log_density == pytest.approx(expected.log_density, abs=5e-3)
    effects = found.problem.effects(near.normal_for_draws(found).centre)
    np.testing.assert_allclose(found.problem.effects(found.problem.unknowns(effects)), effects, atol=1e-8)
    reference = full.report(position, expected.problem.effects(full.normal_for_draws(expected).centre))
    np.testing.assert_allclose(near.report(position, effects)["site_values"], reference["knot_values"], atol=0.01)
    np.testing.assert_allclose(near.report(position, effects)["beta"], reference["beta"], atol=0.01)


def same_draws(formula, options):
    """For each of the two processes, its model and the same posterior draws."""
    near, full = near_and_full(formula, options)
    target, rng = target_of(near.model, *near.parts), np.random.default_rng(1)
    positions = position_for(target, rng) + rng.normal(0, 0.1, (60, target.size))
    reports = [target.report(position, target(position, None).drawer()(rng)) for position in positions]
    stored = {name: np.array([each[name] for each in reports]) for name in reports[0]}
    at_all_sites = stored | {"knot_values": stored["site_values"], "site_values": np.empty((60, 0))}
    return (near.model, Draws.of(near.model, stored, near.linked_plots)), (
        full.model,
        Draws.of(full.model, at_all_sites),
    )


@pytest.mark.parametrize("name", ["classes", "two families", "varying"])
def test_maps_and_totals_are_those_of_the_full_process(name):
    sites = make_counts(50, seed=4)

    def results(model, draws, exact):
        request = PredictionRequest.of(model, "coefficients" if model.loading.varying else "effect")
        located = sites_of(request, sites)
        jointly = sampling_predictor(request, draws, seed=0, exact=exact, simulate=lambda _: Simulation(100.0))
        predictors = (
            predictor_of(request, draws, 60, seed=0, exact=exact),
            sampling_predictor(request, draws, seed=0, exact=exact),
            jointly,
        )
        return [predictor.predict(located).reshape(5, -1) for predictor in predictors]

    near, full = same_draws(*MODELS[name])
    expected = results(*full, exact=True)
    for exact, sds in ((True, 0.002), (False, 0.012)):
        for found, reference in zip(results(*near, exact=exact), expected, strict=True):
            assert_within_sds(found, reference, sds)


@pytest.mark.thorough
@pytest.mark.filterwarnings("ignore::ppdist.InputWarning")
@pytest.mark.parametrize("separate", [False, True])
def test_classes_go_from_a_store_to_everything_that_a_fit_gives(separate, client):
    plots = make_counts(90)
    model = ppdist.Model("kind ~ 1", family="multinomial", process="nearest", knots=4, separate=separate)
    posterior = ppdist.fit(model, plots, crs=CRS, method="ccd", chains=1, draws=100, client=client)
    area = {"bounds": [WEST, NORTH - SIDE, WEST + SIDE, NORTH], "resolution": 500, "client": client}
    mapped = ppdist.predict_raster(posterior, draws=50, **area)
    np.testing.assert_allclose(mapped["mean"].sum("class"), 1, atol=1e-3)
    totals = ppdist.predict_totals(posterior, draws=50, **area)
    np.testing.assert_allclose(totals["mean"], plots["kind"].value_counts(normalize=True).sort_index(), atol=0.08)
    assert np.isfinite(posterior.fitted()["mean"]).all()
    on_knots = ppdist.fit(replace(model, process="modified"), plots, crs=CRS, method="ccd", draws=25, client=client)
    assert np.ptp(ppdist.compare({"near": posterior, "knots": on_knots}, draws=100)["elpd_loo"]) < 10


def test_a_separate_logit_has_the_process_at_the_other_classes_sites_too():
    ready = prepared("kind ~ elev", PLOTS, family="multinomial", separate=True, **ALL_NEIGHBOURS)
    full = prepared("kind ~ elev", PLOTS, family="multinomial", separate=True, process="full")
    near, full = (target_of(each.model.parts[0], each.parts[0]) for each in (ready, full))
    assert near.plots.count < len(PLOTS)
    position = full.start(0.6, 0.3)
    found, expected = (each.report(position, each(position, None).centre) for each in (near, full))
    np.testing.assert_allclose(found["site_values"], expected["knot_values"], atol=0.01)


def test_too_many_sites_for_all_classes_together_are_refused_with_the_way_out(monkeypatch):
    monkeypatch.setattr("ppdist.prepare.plots.limits._DRAWN_SITE_LIMIT", 100)
    with pytest.raises(ppdist.InputError, match="at most 25 distinct sites, because 2 processes.*separate=True"):
        prepared("kind ~ elev", PLOTS, family="multinomial", process="nearest", knots=4)
    assert prepared("kind ~ elev", PLOTS, family="multinomial", process="nearest", knots=4, separate=True).linked_plots
