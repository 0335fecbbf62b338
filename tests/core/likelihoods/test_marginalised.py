"""The marginalised likelihood of a count, against a fine grid."""

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from scipy import special

from ppdist.core.likelihoods import densities, marginalised
from tests.core.likelihoods.test_densities import COUNTS, LOG_DENSITIES


@settings(max_examples=150)
@given(st.sampled_from(list(LOG_DENSITIES)), COUNTS, st.floats(-15, 15), st.floats(-4, 2.8))
def test_the_marginalised_likelihood_of_a_count(density, counts, mean, log_sd):
    sd = np.exp(log_sd)
    grid = np.linspace(-1, 1, 4001) * (12 * sd + 40)
    for _ in range(4):  # each pass zooms in on the mass
        logs = LOG_DENSITIES[density](mean + grid, *counts) - (grid / sd) ** 2 / 2
        first, last = np.flatnonzero(logs > logs.max() - 40)[[0, -1]]
        used = grid
        grid = np.linspace(grid[max(first - 1, 0)], grid[min(last + 1, 4000)], 4001)
    weights = special.softmax(logs)
    shift = weights @ used
    actual = np.empty((3, 1))
    marginalised.expand(density, np.array([mean]), np.array([sd**2]), np.c_[list(counts)] * 1.0, actual)
    value = special.logsumexp(logs) + np.log((used[1] - used[0]) / sd / np.sqrt(2 * np.pi))
    assert actual[0, 0] == pytest.approx(value, abs=2e-6, rel=1e-11)
    assert actual[1, 0] == pytest.approx(shift / sd**2, abs=1e-5, rel=1e-5)
    assert actual[2, 0] == pytest.approx((1 - weights @ (used - shift) ** 2 / sd**2) / sd**2, abs=1e-5, rel=1e-4)


def test_no_noise_leaves_the_density_as_it_is():
    eta = np.linspace(-8, 8, 500)
    data = np.array([np.arange(500.0) % 4, np.full(500, 3.0)])
    actual, expected = np.empty((2, 3, 500))
    for density in LOG_DENSITIES:
        marginalised.expand(density, eta, np.zeros(500), data, actual)
        densities.expand(density, eta, data, expected)
        np.testing.assert_allclose(actual, expected, rtol=1e-4, atol=1e-6)
