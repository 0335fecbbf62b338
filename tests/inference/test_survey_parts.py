"""Group effects and unequal noise against dense linear algebra, and whole fits against importance sampling."""

import numpy as np
import pandas as pd
import pytest
from scipy import linalg, special, stats

import ppdist
from ppdist.inference.registry import target_of
from ppdist.io.posterior import parameter_draws, stored_fit
from ppdist.model.priors.distributions import scalar_prior
from tests import family_oracles as oracle
from tests import oracles
from tests.making import CRS, GRADES, SURVEY_MODELS, make_survey, prepared

PLOTS = make_survey(40)
# Three subplots around each of 14 plots, 10 m apart.
SUBPLOTS = make_survey(42).assign(
    plot=np.arange(42) // 3, x=np.repeat(PLOTS["x"][:14], 3).to_numpy() + np.tile([0, 10, 20], 14)
)
SUBPLOTS["y"] = np.repeat(PLOTS["y"][:14], 3).to_numpy()
UNEQUAL = SURVEY_MODELS["unequal noise"][1]


def same(column):
    return 1.0 * (column.to_numpy()[:, None] == column.to_numpy())


def dense_covariance(model, plots, draw):
    """That of the heights, given one draw's parameters."""
    places, name = plots[["x", "y"]].to_numpy(), model.process.name.replace("nearest", "full")
    parameters = places, model.knots.T, draw["sigma2"], 0, draw["phi"]
    covariance = oracles.covariances(name, *parameters)[0]
    if "plot" in plots:
        projected = oracles.covariances("plain", *parameters)[0]
        sds = np.sqrt(np.diag(covariance - projected))
        covariance = projected + np.outer(sds, sds) * same(plots["plot"])
    variances = list(draw.get("group_variance", []))
    for effect in model.designs[0].groups:
        columns = np.array([np.ones(len(plots)), plots["elev"] - plots["elev"].mean()])[: len(effect.coefficients)]
        sds = np.sqrt([variances.pop(0) for _ in columns])
        correlations = np.eye(len(sds)) + (1 - np.eye(len(sds))) * np.sum(draw.get("group_correlation", 0))
        together = np.prod([same(plots[name]) for name in effect.written.columns], axis=0)
        covariance += columns.T @ (correlations * np.outer(sds, sds)) @ columns * together
    nuggets = np.full(len(plots), draw["tau2"])
    if model.noise.is_unequal:
        nuggets *= draw["noise_ratio"] ** stats.zscore(plots["elev"]) * stats.hmean(plots["area"]) / plots["area"]
        nuggets += plots["error"] ** 2
    return covariance + np.diag(nuggets)


@pytest.mark.parametrize(
    ("groups", "plots", "options"),
    [
        ("(1 + elev | county) + (1 | crew)", PLOTS, {}),
        ("(1 | county/crew)", PLOTS, {"process": "plain"}),
        ("(1 | county)", PLOTS, {"process": "nearest", "neighbours": 40} | UNEQUAL),
        ("1", PLOTS, UNEQUAL),
        ("(1 | crew) + (1 | plot)", SUBPLOTS, {}),
    ],
    ids=["crossed", "nested", "nearest", "unequal noise", "clusters"],
)
def test_the_likelihood_and_the_coefficients_are_those_of_the_dense_model(groups, plots, options):
    ready = prepared(f"height ~ elev + {groups}", plots, knots=5, **options)
    target = target_of(ready.model, ready.parts[0]).marginal
    position = target.start(0.6, 0.3) + np.random.default_rng(0).normal(0, 0.4, target.size)
    point = target(position, None)
    draw = target.report(position, point.centre)
    dense = dense_covariance(ready.model, plots, {name: draw[name] for name in ready.model.parameters})
    arguments = dense, np.column_stack([np.ones(len(plots)), plots["elev"]]), plots["height"], *np.zeros((2, 2))
    log_likelihood = point.log_density - target.coordinates.parameters(position).log_prior
    assert log_likelihood == pytest.approx(oracles.log_likelihood(*arguments), abs=1e-5)

    mean, covariance = oracles.beta_conditional(*arguments)
    np.testing.assert_allclose(draw["beta"], mean, rtol=1e-6)
    drawer = point.drawer()
    units = np.eye(len(point.centre))
    moves = np.array([target.report(position, drawer(oracles.Replay(unit)))["beta"] - mean for unit in units])
    np.testing.assert_allclose(moves.T @ moves, covariance, rtol=1e-5)


def test_the_effects_of_groups_are_their_best_linear_predictors():
    ready = prepared("height ~ 0 + elev + (1 | county)", PLOTS, knots=5)
    target = target_of(ready.model, ready.parts[0]).marginal
    position = target.start(0.6, 0.3)
    draw = target.report(position, target(position, None).centre)
    dense = dense_covariance(ready.model, PLOTS, draw)
    weights = linalg.solve(dense, PLOTS["height"] - draw["beta"] * PLOTS["elev"])
    expected = draw["group_variance"] * pd.Series(weights).groupby(PLOTS["county"]).sum()
    np.testing.assert_allclose(draw["group_effect"], expected, rtol=1e-6)


TABLE = make_survey(90)
ELEV = TABLE["elev"].to_numpy()
POSITIVE = TABLE["stems"].to_numpy() > 0


def gamma_with_unequal_noise(eta, dispersion, ratio):
    dispersions = dispersion * ratio ** stats.zscore(ELEV) * stats.hmean(TABLE["area"]) / TABLE["area"].to_numpy()
    return stats.gamma(1 / dispersions, scale=dispersions * np.exp(eta))


def counts_in_counties(eta, variance):
    """The log density of each county's counts, with its effect integrated out."""
    nodes, weights = np.polynomial.hermite_e.hermegauss(60)
    logs = stats.poisson.logpmf(TABLE["stems"], np.exp(eta + np.sqrt(variance) * nodes[:, None, None]))
    by_county = logs @ pd.get_dummies(TABLE["county"]).to_numpy(float)
    return special.logsumexp(by_county, b=weights[:, None, None] / weights.sum(), axis=0)


# Each with its model, and the log densities of its plots given η and its other parameters.
FITS = {
    "tweedie": (
        *SURVEY_MODELS["tweedie"],
        lambda *given: oracle.Tweedie(*given, terms=25).logpdf(TABLE["catch"].values),
    ),
    "beta": (*SURVEY_MODELS["beta"], lambda *given: oracle.OrderedBeta(*given).logpdf(TABLE["cover"].values)),
    "student_t": (*SURVEY_MODELS["student_t"], lambda *given: oracle.student(*given).logpdf(TABLE["wild"])),
    "ordinal": (
        *SURVEY_MODELS["ordinal"],
        lambda *given: oracle.Ordinal(*given).logpdf(TABLE["grade"].map(GRADES.index).values),
    ),
    "hurdle": (
        *SURVEY_MODELS["hurdle"],
        lambda *given: oracle.Truncated.negative_binomial(*given).logpdf(TABLE["stems"])[:, POSITIVE],
    ),
    "unequal gamma": (
        "volume ~ elev",
        {"family": "gamma", "weights": "area", "noise": "~ elev"},
        lambda *given: gamma_with_unequal_noise(*given).logpdf(TABLE["volume"]),
    ),
    "grouped counts": ("stems ~ elev + (1 | county)", {"family": "poisson"}, counts_in_counties),
}


@pytest.mark.parametrize("name", FITS)
def test_both_methods_match_importance_sampling_of_scipys_densities(client, name):
    formula, options, log_densities = FITS[name]
    model = ppdist.Model(formula, process="none", **options)
    fits = [
        stored_fit(ppdist.fit(model, TABLE, crs=CRS, method=method, chains=1, draws=1200, client=client))
        for method in ("mcmc", "laplace")
    ]
    fits = [fit.inner.get("positive", fit) for fit in fits]
    frozen = fits[0].model
    positives = [each for each in parameter_draws(fits[0]) if not each.startswith("beta")]
    priors = [scalar_prior(each, frozen.priors[each]) for each in positives]
    bounds = np.array([frozen.scalar_priors[each].log_bounds for each in positives])

    def log_posterior(points):
        logs = points[:, 2:]
        with np.errstate(all="ignore"):
            total = log_densities(points[:, :1] + points[:, 1:2] * ELEV, *np.exp(logs.T[..., None])).sum(axis=1)
        total += [sum(prior.log_density(value) for prior, value in zip(priors, row, strict=True)) for row in logs]
        return np.where(((logs > bounds[:, 0]) & (logs < bounds[:, 1])).all(axis=1) & (total == total), total, -np.inf)

    def table_of(fit):
        draws = parameter_draws(fit)
        logs = [np.log(draws[each]) for each in positives]
        return np.reshape([draws["beta[Intercept]"], draws["beta[elev]"], *logs], (2 + len(logs), -1)).T

    # The proposal is only centred by the fit. Its weights correct whatever error that has.
    start = table_of(fits[0])
    proposal = stats.multivariate_t(start.mean(axis=0), 1.2 * np.cov(start.T), df=5, seed=0)
    points = proposal.rvs(3000)
    weights = special.softmax(log_posterior(points) - proposal.logpdf(points))
    assert 1 / (weights @ weights) > 600
    mean = weights @ points
    sd = np.sqrt(weights @ (points - mean) ** 2)
    for fit in fits:  # four Monte Carlo errors, at 500 effective draws of the fit and 1,000 of the oracle
        np.testing.assert_allclose((table_of(fit).mean(axis=0) - mean) / sd, 0, atol=0.22)
        np.testing.assert_allclose(table_of(fit).std(axis=0) / sd, 1, atol=0.2)
