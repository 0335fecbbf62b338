"""Each quantity's marginal, against its distribution on a fine grid of the linear predictor."""

import numpy as np
import pytest
from scipy import special, stats

from ppdist.core.distributions.near_normal import NearNormal
from ppdist.model.families.links import LINKS
from ppdist.model.families.quantity import FamilyDraws
from tests.making import make_counts, prepared

LEVELS = (0.025, 0.5, 0.975)
SCORES = np.linspace(-9, 9, 6001)[:, None]
WEIGHTS = special.softmax(-(SCORES**2) / 2)
MEANS, SDS = (values.ravel() for values in np.meshgrid([-4, -1, 0.3, 2, 5], [0.05, 0.4, 1.2]))
ETA = MEANS + SDS * SCORES  # (grid, sites)
DISPERSION, NUGGET = 0.4, 0.5
PLOTS = make_counts().assign(size=lambda plots: plots["stems"] + 0.5)


def marginal_of(formula, quantity, **options):
    model = prepared(formula, PLOTS, process="none", **options).model
    draws = FamilyDraws([model.designs[0].formula], [np.full((1, 20), DISPERSION)], np.full((1, 20), NUGGET), seed=0)
    return model.family.quantity(quantity).marginal(draws, 0)


def normal(dtype):
    return NearNormal(np.ones(1), *np.array([MEANS, SDS, 0 * SDS, 0 * SDS], dtype)[:, None])


def with_noise(function):
    nodes = np.linspace(-9, 9, 401)
    return lambda eta: function(eta[..., None] + NUGGET**0.5 * nodes) @ special.softmax(-(nodes**2) / 2)


def squared(eta):
    return np.maximum(eta, 0) ** 2


@pytest.mark.parametrize("dtype", [np.float32, np.float64])
@pytest.mark.parametrize(
    ("formula", "quantity", "options", "function"),
    [
        ("size ~ 1", "observation", {}, lambda eta: eta),
        ("log(size) ~ 1", "observation", {}, np.exp),
        ("log1p(size) ~ 1", "observation", {}, np.expm1),
        ("sqrt(size) ~ 1", "observation", {}, squared),
        ("log1p(size) ~ 1", "mean", {}, with_noise(np.expm1)),
        ("sqrt(size) ~ 1", "mean", {}, with_noise(squared)),
        ("present ~ 1", "probability", {"family": "binomial"}, special.expit),
        ("present ~ 1", "probability", {"family": "binomial", "link": "probit"}, special.ndtr),
        ("stems ~ 1", "rate", {"family": "poisson"}, np.exp),
    ],
)
def test_an_increasing_function_of_the_predictor(formula, quantity, options, function, dtype):
    marginal = marginal_of(formula, quantity, **options)
    values = function(ETA)
    mean = (WEIGHTS * values).sum(axis=0)
    sd = np.sqrt((WEIGHTS * (values - mean) ** 2).sum(axis=0))
    tolerance = 0.003 * sd + 1e-6
    trials = np.ones(len(MEANS))
    found_mean, found_variance = marginal.moments(normal(dtype), trials)
    np.testing.assert_array_less(np.abs(found_mean - mean), tolerance)
    np.testing.assert_array_less(np.abs(np.sqrt(found_variance) - sd), tolerance)
    quantiles = function(MEANS + SDS * special.ndtri(np.c_[list(LEVELS)]))
    np.testing.assert_array_less(
        np.abs(marginal.quantiles(normal(dtype), trials, LEVELS) - quantiles).max(0), tolerance
    )
    for threshold in (-3, 0.6, 8):
        expected = (WEIGHTS * (values > threshold)).sum(axis=0)
        np.testing.assert_allclose(marginal.probability_above(normal(dtype), trials, threshold), expected, atol=0.002)


@pytest.mark.parametrize(
    ("formula", "options", "trials", "noise"),
    [
        ("stems ~ 1", {"family": "poisson"}, 1, stats.poisson(np.exp(ETA))),
        ("stems ~ 1", {"family": "negative_binomial"}, 1, stats.nbinom(2.5, 1 / (1 + DISPERSION * np.exp(ETA)))),
        ("size ~ 1", {"family": "gamma"}, 1, stats.gamma(1 / DISPERSION, scale=DISPERSION * np.exp(ETA))),
        *(
            ("dead ~ 1", {"family": "binomial", "trials": "trees"}, trials, stats.binom(trials, special.expit(ETA)))
            for trials in (1, 7, 400)
        ),
    ],
)
def test_an_observation_with_its_familys_noise(formula, options, trials, noise):
    is_whole = options["family"] != "gamma"
    marginal = marginal_of(formula, "count" if is_whole else "observation", **options)
    sizes = np.full(len(MEANS), float(trials))

    def cdf(values):
        return (WEIGHTS * noise.cdf(values)).sum(axis=0)

    mean = (WEIGHTS * noise.mean()).sum(axis=0)
    sd = np.sqrt((WEIGHTS * (noise.var() + (noise.mean() - mean) ** 2)).sum(axis=0))
    found_mean, found_variance = marginal.moments(normal(np.float32), sizes)
    np.testing.assert_allclose(np.array([found_mean - mean, np.sqrt(found_variance) - sd]) / sd, 0, atol=0.003)
    for level, quantile in zip(LEVELS, marginal.quantiles(normal(np.float32), sizes, LEVELS), strict=True):
        assert (quantile == np.round(quantile)).all() == is_whole
        # A whole quantile jumps, so it has only to be right for a level that is a hair away.
        np.testing.assert_array_less(level - 0.001, cdf(quantile + 0.01 * sd))
        np.testing.assert_array_less(cdf(quantile - 0.01 * sd - is_whole), level + 0.001)
    for threshold in (-1, 0, 0.5, 3, 120, 500):
        found = marginal.probability_above(normal(np.float32), sizes, threshold)
        np.testing.assert_allclose(found, 1 - cdf(threshold), atol=0.002)


@pytest.mark.parametrize(("response", "function"), [(LINKS["log"], np.exp), (LINKS["logit"], special.expit)])
def test_no_shift_of_the_predictor_is_magnified_beyond_the_stated_bound(response, function):
    means, sds = (values.ravel() for values in np.meshgrid(np.linspace(-8, 3, 23), [0.02, 0.1, 0.3, 0.6, 1, 1.5, 2]))
    values = function(means + sds * SCORES)
    sd = np.sqrt((WEIGHTS * (values - (WEIGHTS * values).sum(axis=0)) ** 2).sum(axis=0))
    ends = means + sds * np.c_[[-1.96, 1.96]]
    moves = (function(ends + 1e-4 * sds) - function(ends)).max(axis=0) / sd / 1e-4
    np.testing.assert_array_less(moves, np.minimum(1 + response.magnification_rate * sds, response.magnification))
