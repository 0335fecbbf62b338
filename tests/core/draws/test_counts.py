"""Counts against SciPy's distributions."""

import numpy as np
import pytest
from scipy import stats

from ppdist.core.draws import counts

LEVELS = (np.arange(20_000) + 0.5) / 20_000
SCORES = stats.norm.ppf(LEVELS)[None]


def assert_quantiles(actual, exact, tolerance):
    assert (exact.cdf(actual - 1) - tolerance <= LEVELS).all()
    assert (exact.cdf(actual) + tolerance >= LEVELS).all()


@pytest.mark.parametrize("rate", [0, 1e-3, 0.7, 6, 19.9, 20, 75, 1e6])
def test_poisson(rate):
    values = np.full(SCORES.shape, float(rate))
    counts.draw_counts(values, np.empty(0), SCORES)
    assert_quantiles(values[0], stats.poisson(rate), 1e-8 if rate < 20 else 3e-4)


@pytest.mark.parametrize("chance", [0, 0.003, 0.2, 0.5, 0.8, 1])
@pytest.mark.parametrize("trials", [0, 1, 7, 40, 100, 10**6])
def test_binomial(trials, chance):
    values = np.full(SCORES.shape, float(chance))
    counts.draw_counts(values, np.array([float(trials)]), SCORES)
    assert_quantiles(values[0], stats.binom(trials, chance), 3e-4)


def test_gamma_factors():
    variances = np.array([1e-6, 0.05, 1, 8])
    logs = np.repeat(SCORES.T, 4, axis=1)
    counts.log_gammas(counts.gamma_table(variances), logs)
    actual = stats.gamma(1 / variances, scale=variances).cdf(np.exp(logs))
    assert np.abs(actual - LEVELS[:, None]).max() < 3e-4
