"""The integrals over a site's own noise, against fine grids."""

import numpy as np
import pytest
from hypothesis import example, given, settings
from hypothesis import strategies as st
from scipy import special

from ppdist.core.functions import elementary
from ppdist.core.likelihoods import densities, marginalised, marginalised_classes

KERNELS = {
    densities.LOGIT: lambda eta, y, n: y * special.log_expit(eta) + (n - y) * special.log_expit(-eta),
    densities.PROBIT: lambda eta, y, n: y * special.log_ndtr(eta) + (n - y) * special.log_ndtr(-eta),
    densities.POISSON: lambda eta, y, n: y * eta - np.exp(np.minimum(eta, 600)),
}
COUNTS = st.sampled_from([(0, 1), (1, 1), (1, 2), (0, 10), (3, 10), (0, 1000), (999, 1000), (30_000, 100_000)])


@given(st.floats(-30, 30))
def test_elementary_functions(x):
    assert elementary.exp(5 * x) == pytest.approx(np.exp(5 * x), rel=1e-12)
    assert elementary.log1p_unit(np.exp(-abs(x))) == pytest.approx(np.log1p(np.exp(-abs(x))), rel=1e-13)
    assert elementary.normal_cdf(x / 2) == pytest.approx(special.ndtr(x / 2), rel=1e-9)


@given(st.sampled_from(list(KERNELS)), COUNTS, st.floats(-45, 45))
@example(densities.PROBIT, (1, 1), -31.0)
@example(densities.POISSON, (1, 1), 0.0)
def test_densities_and_their_derivatives(density, counts, eta):
    found = np.empty((3, 1))
    densities.expand(density, *np.array([[eta], *zip(counts)], dtype=float), found)
    far_below, below, at, above, far_above = KERNELS[density](eta + 1e-2 * np.arange(-2, 3), *counts)
    slope = (8 * (above - below) - (far_above - far_below)) / 12e-2  # to fourth order, for where the slope is zero
    assert found[0, 0] == pytest.approx(at, rel=1e-11)
    np.testing.assert_allclose(found[1:, 0], [slope, (2 * at - above - below) / 1e-4], 2e-3, 1e-5 * counts[1])


@settings(max_examples=150)
@given(st.sampled_from(list(KERNELS)), COUNTS, st.floats(-15, 15), st.floats(-4, 2.8))
def test_a_blurred_count(density, counts, mean, log_sd):
    sd = np.exp(log_sd)
    grid = np.linspace(-1, 1, 4001) * (12 * sd + 40)
    for _ in range(4):  # each pass zooms in on the mass
        logs = KERNELS[density](mean + grid, *counts) - (grid / sd) ** 2 / 2
        first, last = np.flatnonzero(logs > logs.max() - 40)[[0, -1]]
        used, grid = grid, np.linspace(grid[max(first - 1, 0)], grid[min(last + 1, 4000)], 4001)
    weights = special.softmax(logs)
    shift = weights @ used
    found = np.empty((3, 1))
    marginalised.expand(density, *np.array([[mean], [sd**2], *zip(counts)], dtype=float), found)
    value = special.logsumexp(logs) + np.log((used[1] - used[0]) / sd / np.sqrt(2 * np.pi))
    assert found[0, 0] == pytest.approx(value, abs=2e-6, rel=1e-11)
    assert found[1, 0] == pytest.approx(shift / sd**2, abs=1e-5, rel=1e-5)
    assert found[2, 0] == pytest.approx((1 - weights @ (used - shift) ** 2 / sd**2) / sd**2, abs=1e-5, rel=1e-4)


def test_no_noise_leaves_the_density_as_it_is():
    eta, counts, found, expected = np.linspace(-8, 8, 500), np.arange(500.0) % 4, np.empty((3, 500)), np.empty((3, 500))
    for density in KERNELS:
        marginalised.expand(density, eta, np.zeros(500), counts, np.full(500, 3.0), found)
        densities.expand(density, eta, counts, np.full(500, 3.0), expected)
        np.testing.assert_allclose(found, expected, rtol=1e-4, atol=1e-6)


@given(st.integers(0, 2), st.lists(st.tuples(st.floats(-10, 10), st.floats(0, 20)), min_size=2, max_size=2))
@example(1, [(-9.0, 0.0), (9.0, 0.0)])
@example(2, [(3.0, 23.9), (-2.0, 0.01)])
def test_blurred_classes(observed, predictors):
    (mean, sd), z = np.transpose(predictors), np.linspace(-8, 8, 481)
    logs = special.log_softmax(np.broadcast_arrays(0, mean[0] + sd[0] * z[:, None], mean[1] + sd[1] * z), axis=0)
    terms = logs[observed] + special.log_softmax(-(z[:, None] ** 2 + z**2) / 2)
    weights, shares = special.softmax(terms).ravel(), np.exp(logs[1:]).reshape(2, -1)
    scores = (np.array([[1], [2]]) == observed) - shares
    expected = np.diag(shares @ weights) - (shares * weights) @ shares.T - np.cov(scores, aweights=weights, ddof=0)

    slope, curvature = np.empty((2, 1)), np.zeros((2, 2, 1))
    mean, sd = mean[:, None].copy(), sd[:, None].copy()
    (value,) = marginalised_classes.expand(
        marginalised_classes.table(), mean, sd, np.array([observed]), slope, curvature
    )
    assert value == pytest.approx(special.logsumexp(terms), abs=3e-5)
    np.testing.assert_allclose(slope[:, 0], scores @ weights, atol=2e-4)
    np.testing.assert_allclose(curvature[..., 0], np.tril(expected), atol=3e-3)
