"""Nearly normal variables, against the mixtures of normals that they stand for."""

import numpy as np
import pytest
from scipy import optimize, special, stats

from ppdist.core.distributions import cornish_fisher, linear_forms
from ppdist.core.distributions.near_normal import NearNormal

LEVELS = (0.025, 0.3, 0.5, 0.975)
RNG = np.random.default_rng(0)
# A skewed mixture with heavy tails, far from zero: (components, sites).
VARIANCES = 0.3 * np.exp(RNG.normal(0, 0.2, (400, 3)))
MEANS = 5 + 0.7 * VARIANCES + RNG.normal(0, 0.1, VARIANCES.shape)


def near_normal(means, variances, groups=1):
    parts = list(zip(np.split(means, groups), np.split(variances, groups), strict=True))
    mean = np.array([own.mean(axis=0) for own, _ in parts])
    sd = np.sqrt([own.var(axis=0) + spread.mean(axis=0) for own, spread in parts])
    a, b = np.stack([cornish_fisher.shape_of_mixture(*part) for part in parts], axis=1)
    return NearNormal(np.full(groups, 1 / groups), mean, sd, a, b)


def mixture_quantiles(means, variances):
    def quantile(level, mean, sd):
        return optimize.brentq(lambda value: special.ndtr((value - mean) / sd).mean() - level, -100, 100)

    return np.array([[quantile(p, *pair) for pair in zip(means.T, variances.T**0.5, strict=True)] for p in LEVELS])


def test_four_cumulants_give_the_quantiles_where_two_do_not():
    eta = near_normal(MEANS, VARIANCES)
    expected = mixture_quantiles(MEANS, VARIANCES)
    assert np.abs((eta.quantiles(LEVELS) - expected) / eta.sd).max() < 0.004
    assert np.abs((stats.norm.ppf(np.c_[list(LEVELS)], eta.mean, eta.sd) - expected) / eta.sd).max() > 0.02


def test_groups_give_the_quantiles_of_a_mixture_with_two_modes():
    means = MEANS + 4 * (np.arange(len(MEANS)) >= 300)[:, None]
    found = near_normal(means, VARIANCES, groups=4).quantiles(LEVELS)
    np.testing.assert_allclose(found, mixture_quantiles(means, VARIANCES), atol=0.005)


@pytest.mark.parametrize("groups", [1, 4])
def test_the_probability_above_a_quantile_is_what_its_level_leaves(groups):
    eta = near_normal(MEANS[:, :1], VARIANCES[:, :1], groups)
    found = [eta.probability_above(quantile).item() for quantile in eta.quantiles(LEVELS)[:, 0]]
    np.testing.assert_allclose(found, 1 - np.array(LEVELS), atol=1e-5)
    assert (eta.probability_above(-np.inf), eta.probability_above(np.inf)) == (1, 0)


def test_the_exponentials_moments_are_those_of_the_mixture_of_log_normals():
    eta = near_normal(MEANS, VARIANCES)
    mean, variance = eta.pooled(eta.exponential_moments())
    expected = np.exp(MEANS + VARIANCES / 2).mean(axis=0)
    np.testing.assert_allclose(mean, expected, rtol=2e-4)
    np.testing.assert_allclose(variance, np.exp(2 * MEANS + 2 * VARIANCES).mean(axis=0) - expected**2, rtol=0.01)


def test_the_expansion_never_decreases_however_wild_the_mixture():
    rng = np.random.default_rng(1)
    eta = near_normal(rng.standard_cauchy((20, 300)), np.exp(rng.normal(0, 3, (20, 300))))
    assert (np.diff(eta.at_scores(np.linspace(-8, 8, 200)), axis=0) > 0).all()


def test_correlated_values_have_the_given_covariance():
    root = np.array([[1.0, 0, 0], [0.5, 2, 0], [-1, 0.3, 0.1]])
    scores = np.sqrt(3) * np.hstack([np.eye(3), -np.eye(3)])
    mean = np.c_[[1.0, 2, 3]]
    (values,) = cornish_fisher.correlated_values(
        scores, mean, np.tril(root @ root.T)[..., None], 0 * mean, 0 * mean
    ).swapaxes(0, 1)
    np.testing.assert_allclose(values.mean(axis=1), mean[:, 0])
    np.testing.assert_allclose(np.cov(values, ddof=0), root @ root.T)


@pytest.mark.parametrize("width", [3, 40])
def test_the_kernels_of_linear_forms_are_plain_products(width):
    rng = np.random.default_rng(2)
    rotation, covariates, multipliers = (rng.normal(size=size) for size in [(4, width), (width, 300), (2, 300)])
    values = rng.normal(size=(2, 4, 300))
    expected = rotation @ covariates + np.einsum("ln,lan->an", multipliers, values)
    np.testing.assert_allclose(linear_forms.coordinates(rotation, covariates, multipliers, values), expected)
    found = np.zeros(300)
    linear_forms.add_bilinear(found, multipliers, multipliers, linear_forms.lower_products(values), 0, 0)
    np.testing.assert_allclose(found, np.square(np.einsum("ln,ldn->dn", multipliers, values)).mean(axis=0))
