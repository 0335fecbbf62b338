"""Probabilities, rates, counts and classes: the exact path against the formulas, and the tuned path against it."""

import numpy as np
import pytest
from scipy import special, stats

from ppdist.core.draws import noise
from tests import oracles
from tests.making import (
    FAMILIES,
    assert_within_sds,
    make_counts,
    make_draws,
    pixel_sites,
    predictor_of,
    prepared,
    sites_of,
)
from tests.prediction.test_predictor import COLUMNS, ROWS, locator

SITES = make_counts(40, seed=5)
KEYS = np.arange(40, dtype="uint64")


def setting(name, process="modified", count=60, ranges=(1000, 9000), sigma2=1.0):
    formula, options = FAMILIES[name]
    model = prepared(formula, make_counts(), process=process, knots=12, **options).model
    seeds = range(len(model.loading.predictors))
    return model, [make_draws(model, count, ranges, sigma2=sigma2, tau2=0.0, seed=seed) for seed in seeds]


def linear_predictors(model, draws):
    """(predictors, sites, draws), without offsets."""
    found = []
    for k, each in enumerate(draws):
        mean, sd = oracles.field(model.process.name, SITES[["x", "y"]], model.knots.T, each)
        found.append(mean + each.beta[:, 0] + np.outer(SITES["elev"], each.beta[:, 1]))
        noise.add_noise(found[-1], sd, KEYS, noise.stream_of(0, noise.PROCESS, k))
    return np.array(found)


def exactly(model, draws, **options):
    predictor = predictor_of(model, *draws, exact=True, **options)
    return predictor.predict(sites_of(predictor.request, SITES))


def summary(sample):
    quantiles = np.quantile(sample, [0.025, 0.5, 0.975], axis=-1, method="hazen")
    return np.reshape([sample.mean(axis=-1), sample.std(axis=-1, ddof=1), *quantiles], (-1, 40))


@pytest.mark.parametrize("process", ["plain", "modified"])
@pytest.mark.parametrize(
    ("name", "quantity", "inverse"),
    [("logit", None, special.expit), ("probit", None, special.ndtr), ("poisson", "rate", np.exp)],
)
def test_probabilities_and_rates(name, quantity, inverse, process):
    model, draws = setting(name, process)
    expected = summary(inverse(linear_predictors(model, draws)))
    np.testing.assert_allclose(exactly(model, draws, quantity=quantity), expected, rtol=1e-5)


def test_classes():
    model, draws = setting("multinomial")
    family = model.family
    by_label = dict(zip(family.predictor_classes, linear_predictors(model, draws), strict=True))
    shares = special.softmax([by_label.get(label, np.zeros((40, 60))) for label in ("birch", "oak", "pine")], axis=0)
    means = shares.mean(axis=2)
    expected = np.vstack([summary(shares), means.argmax(axis=0) + 1, stats.entropy(means)])
    np.testing.assert_allclose(exactly(model, draws), expected, rtol=1e-5)


@pytest.mark.parametrize("name", ["logit", "poisson", "negative binomial"])
def test_counts_have_the_moments_and_quantiles_of_their_mixture(name):
    model, draws = setting(name, count=2000)
    eta = linear_predictors(model, draws)[0]
    trees = SITES[["trees"]].to_numpy()
    area = SITES[["area"]].to_numpy()
    each = {
        "logit": stats.binom(trees, special.expit(eta)),
        "poisson": stats.poisson(area * np.exp(eta)),
        "negative binomial": stats.nbinom(1 / 0.7, 1 / (1 + 0.7 * area * np.exp(eta))),
    }[name]
    mean, sd, *quantiles = exactly(model, draws, quantity="count", dispersion=0.7 * name.startswith("negative"))
    np.testing.assert_allclose(mean, each.mean().mean(axis=1), rtol=1e-5)
    np.testing.assert_allclose(sd**2, each.var().mean(axis=1) + each.mean().var(axis=1, ddof=1), rtol=1e-5)
    for level, found in zip((0.025, 0.5, 0.975), quantiles, strict=True):
        error = 4.5 * np.sqrt(level * (1 - level) / 2000)
        assert (found == np.round(found)).all()
        assert (each.cdf(found[:, None] - 1).mean(axis=1) < level + error).all()
        assert (each.cdf(found[:, None]).mean(axis=1) > level - error).all()


@pytest.mark.parametrize(
    ("name", "quantity", "options"),
    [
        ("logit", None, {"sigma2": 6.0}),
        ("probit", None, {"process": "plain"}),
        ("logit", None, {"process": "plain", "ranges": (100, 400)}),
        ("poisson", "rate", {}),
        ("negative binomial", "count", {}),
        ("multinomial", None, {"sigma2": 6.0}),
    ],
)
def test_the_tuned_path_is_within_a_hundredth_of_an_sd(name, quantity, options):
    model, draws = setting(name, **options)
    rows = ROWS[: 64 * 260]
    columns = COLUMNS[: 64 * 260]
    design = np.column_stack([np.ones(len(rows)), np.sin(rows + columns) - 1, np.zeros(len(rows))])
    sites = pixel_sites(rows, columns, locator(20), design[:, : 2 + (quantity == "count")])
    found, expected = (
        predictor_of(model, *draws, quantity=quantity, dispersion=0.5, exact=exact).predict(sites)
        for exact in (False, True)
    )
    if name == "multinomial":
        assert (found[-2] != expected[-2]).mean() < 1e-3 and np.abs(found[-1] - expected[-1]).max() < 1e-3
        found = found[:-2].reshape(5, -1)
        expected = expected[:-2].reshape(5, -1)
    if quantity == "count":  # a whole number moves by 1 or not at all
        assert (found[2:] != expected[2:]).mean() < 1e-3 and np.abs(found[2:] - expected[2:]).max() <= 1
        found = found[:2]
        expected = expected[:2]
    assert_within_sds(found, expected, 0.01)
