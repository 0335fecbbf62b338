"""Correlations between knots and sites, against NumPy."""

import numpy as np
from hypothesis import given
from hypothesis import strategies as st
from scipy.spatial.distance import cdist

from ppdist.core.functions import correlation


@given(st.sampled_from([2, 3]), st.integers(1, 70), st.floats(-9, 4))
def test_exponential_matches_numpy(axes, count, log_phi):
    rng = np.random.default_rng(count)
    knots, sites = 7e6 + 1000 * rng.random((axes, 5)), 7e6 + 1000 * rng.random((axes, count))
    sites[:, 0] = knots[:, 0]
    out = np.empty((5, count))
    correlation.isotropic(correlation.EXPONENTIAL, np.empty((0, 0)), knots, sites, 10**log_phi, out)
    np.testing.assert_allclose(out, np.exp(-(10**log_phi) * cdist(knots.T, sites.T)), rtol=1e-13, atol=1e-26)
    assert out[0, 0] == 1
