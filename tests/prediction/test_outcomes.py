"""Outcomes, coefficient surfaces and derived outcomes: the exact path against dense algebra, and the tuned one."""

import numpy as np
import pytest
from scipy import linalg, special

from ppdist.inference.registry import target_of
from ppdist.prediction.draws import Draws
from ppdist.prediction.kriging.direct import DirectField
from ppdist.prediction.predictor import Predictor
from ppdist.prediction.request import PredictionRequest
from ppdist.prediction.sites import Pixels
from tests import oracles
from tests.making import LOADINGS, TWO, assert_within_sds, make_counts, make_outcomes, prepared, sites_of
from tests.prediction.test_predictor import COLUMNS, ROWS, locator

SITES = make_outcomes(6, seed=5)


def some_draws(formula, plots, count, **options):
    """Reported draws around one position, as a posterior's would be."""
    ready = prepared(formula, plots, **options)
    rng = np.random.default_rng(0)
    parts = []
    for target in map(target_of, ready.model.parts, ready.parts):
        start = target.start(0.7, 0.4)
        positions = start + rng.normal(0, 0.5, len(start)) + rng.normal(0, 0.2, (count, len(start)))
        parts.append([target.report(position, target(position, None).drawer()(rng)) for position in positions])
    reports = [{name: np.hstack([part[i][name] for part in parts]) for name in parts[0][0]} for i in range(count)]
    return (
        ready.model,
        reports,
        Draws.of(ready.model, {name: np.array([each[name] for each in reports]) for name in reports[0]}),
    )


def exactly(request, draws):
    predictor = Predictor(request, draws.thin(40_000), seed=0, exact=True)
    bands = predictor.predict(sites_of(request, SITES))
    return bands.reshape(5, -1)


def assert_moments(found, means, variances):
    """Compare the mean and SD that were found with those of a mixture of normals, one for each draw."""
    sd = np.sqrt(np.var(means, axis=0) + np.mean(variances, axis=0))
    assert_within_sds(found[:2], np.array([np.mean(means, axis=0), sd]), 4.5 / np.sqrt(40_000))


@pytest.mark.parametrize(
    ("loading", "process"),
    [*((name, "modified") for name in LOADINGS), ("outcomes and coefficients", "plain"), ("full nugget", "full")],
)
def test_outcomes_and_their_total_have_the_dense_moments(loading, process, monkeypatch):
    monkeypatch.setattr("ppdist.prediction.kriging.on_knots.DirectField", RepeatedField)
    (formula, options) = LOADINGS[loading]
    knots = {} if process == "full" else {"knots": 5}
    plots = make_outcomes().dropna() if isinstance(formula, str) else make_outcomes()
    model, reports, draws = some_draws(formula, plots, 4, process=process, **knots, **options)
    outcomes = model.loading.outcomes
    means = []
    variances = []
    weights = np.kron(np.vstack([np.eye(len(outcomes)), [1, 3][: len(outcomes)]]), np.eye(6))
    for reported in reports:
        total, cross, star = oracles.general_covariances(model, reported, SITES, SITES[["x", "y"]].to_numpy())
        gain = linalg.solve(star, cross.T).T
        means.append(
            weights @ (oracles.general_design(model, SITES) @ reported["beta"] + gain @ reported["knot_values"])
        )
        variances.append(np.diag(weights @ (total - gain @ cross.T) @ weights.T))
    assert_moments(
        exactly(PredictionRequest.of(model, derived={"sum": " + 3 * ".join(outcomes)}), draws), means, variances
    )


class RepeatedField(DirectField):
    """Computes each of the four distinct draws once."""

    def __call__(self, sites):
        distinct = DirectField(self.model, self.draws.take(np.arange(0, len(self.draws), len(self.draws) // 4)))
        return np.repeat(distinct(sites), len(self.draws) // 4, axis=2)


def test_coefficients_have_the_dense_moments(monkeypatch):
    """A layer is what an outcome with no nugget would be, if its covariate were 1 and the other's 0."""
    monkeypatch.setattr("ppdist.prediction.kriging.on_knots.DirectField", RepeatedField)
    model, reports, draws = some_draws(TWO[0], make_outcomes().dropna(), 4, knots=5, varying="elev,Intercept")
    means = []
    variances = []
    sites = SITES[["x", "y"]].to_numpy()
    for reported in reports:
        moments = []
        for elev, intercept in ((1.0, 0.0), (0.0, 1.0)):
            table = SITES.assign(elev=elev, Intercept=intercept)
            total, cross, star = oracles.general_covariances(model, reported | {"tau2": 0.0}, table, sites)
            gain = linalg.solve(star, cross.T).T
            mean = gain @ reported["knot_values"] + reported["beta"] @ [intercept, elev]
            moments.append([mean, np.diag(total - gain @ cross.T)])
        means.append(np.hstack(moments)[0])
        variances.append(np.hstack(moments)[1])
    assert_moments(exactly(PredictionRequest.of(model, "coefficients"), draws), means, variances)


@pytest.mark.parametrize(
    ("formula", "options", "asked"),
    [
        (["log(height) ~ elev", "girth ~ 1"], {"nugget": "full"}, {"derived": {"sum": "height + girth"}}),
        ("height ~ raw", {"varying": "Intercept,raw", "process": "plain"}, {}),
        ("height ~ raw", {"varying": "Intercept,raw"}, {"quantity": "coefficients"}),
        ("present ~ raw", {"varying": "Intercept,raw", "family": "binomial", "process": "plain"}, {}),
        ("kind ~ elev", {"varying": "Intercept,elev", "family": "multinomial", "separate": True}, {}),
        (["stems ~ elev", "dead ~ 1"], {"family": "poisson"}, {"quantity": "rate"}),
    ],
)
def test_the_tuned_path_is_within_a_hundredth_of_an_sd(formula, options, asked):
    """`raw` is far from zero, so the errors of its layer and the intercept's are large beside their sum's SD."""
    plots = make_counts(40).join(make_outcomes()[["height", "girth"]].fillna(10.0))
    model, _, draws = some_draws(formula, plots.assign(raw=plots["elev"] + 8), 40, knots=8, **options)
    request = PredictionRequest.of(model, **asked)
    rows = ROWS[: 64 * 260]
    columns = COLUMNS[: 64 * 260]
    sites = request.sites_at(
        Pixels(rows, columns, locator(20)), {"elev": np.sin(rows + columns), "raw": 8 + np.sin(rows + columns)}
    )
    both = (Predictor(request, draws, seed=0, exact=exact).predict(sites) for exact in (0, 1))
    assert_within_sds(*(bands[: len(bands) // 5 * 5].reshape(5, -1) for bands in both), 0.01)


@pytest.mark.parametrize("independent", [False, True])
def test_separate_logits_keep_the_odds_that_each_was_fitted_to(independent):
    """Those are the odds of the probability that is averaged over what the knots miss."""
    options = {"varying": "Intercept,elev", "independent": independent, "family": "multinomial", "baseline": "oak"}
    model, (reported,), draws = some_draws("kind ~ elev", make_counts(60), 1, knots=3, separate=True, **options)
    request = PredictionRequest.of(model)
    sites = SITES[["x", "y"]].to_numpy()
    new = sites_of(request, SITES)
    birch, oak, _ = Predictor(request, draws.thin(2), seed=0, exact=True).predict(new)[:3]
    own = {name: np.split(values, 2)[0] for name, values in reported.items()} | {"tau2": 0.0}
    total, cross, star = oracles.general_covariances(model, own, SITES, sites)
    gain = linalg.solve(star, cross.T).T
    mean = new.design @ own["beta"] + gain @ own["knot_values"]
    variance = np.diag(total - gain @ cross.T)
    expected = np.exp(oracles.blurred(lambda eta: special.log_expit(eta[0]), mean[None], variance[None], 30))
    assert np.abs(expected - special.expit(mean)).max() > 0.04
    np.testing.assert_allclose(birch / (birch + oak), expected, atol=0.015)  # the error of a probit for a logit
