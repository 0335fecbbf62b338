"""Log densities against SciPy, and their derivatives against differences."""

import numpy as np
import pytest
from hypothesis import example, given
from hypothesis import strategies as st
from scipy import special

from ppdist.core.likelihoods import densities

LOG_DENSITIES = {
    densities.LOGIT: lambda eta, y, n: y * special.log_expit(eta) + (n - y) * special.log_expit(-eta),
    densities.PROBIT: lambda eta, y, n: y * special.log_ndtr(eta) + (n - y) * special.log_ndtr(-eta),
    densities.POISSON: lambda eta, y, n: y * eta - np.exp(np.minimum(eta, 600)),
}
COUNTS = st.sampled_from([(0, 1), (1, 1), (1, 2), (0, 10), (3, 10), (0, 1000), (999, 1000), (30_000, 100_000)])


@given(st.sampled_from(list(LOG_DENSITIES)), COUNTS, st.floats(-45, 45))
@example(densities.PROBIT, (1, 1), -31.0)
@example(densities.POISSON, (1, 1), 0.0)
def test_densities_and_their_derivatives(density, counts, eta):
    actual = np.empty((3, 1))
    densities.expand(density, np.array([eta]), np.c_[list(counts)] * 1.0, actual)
    far_below, below, at, above, far_above = LOG_DENSITIES[density](eta + 1e-2 * np.arange(-2, 3), *counts)
    slope = (8 * (above - below) - (far_above - far_below)) / 12e-2  # to fourth order, for where the slope is zero
    assert actual[0, 0] == pytest.approx(at, rel=1e-11)
    np.testing.assert_allclose(actual[1:, 0], [slope, (2 * at - above - below) / 1e-4], 2e-3, 1e-5 * counts[1])
