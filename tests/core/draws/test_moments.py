"""Summaries of sorted draws, against NumPy."""

import numpy as np
from hypothesis import given
from hypothesis import strategies as st

from ppdist.core.draws import moments


@given(st.integers(2, 200), st.floats(0, 1e4))
def test_summaries_match_numpy(count, offset):
    draws = np.sort(offset + np.random.default_rng(count).standard_normal((4, count)), axis=1)
    levels = np.array([0.001, 0.025, 0.5, 0.975])
    expected = [draws.mean(axis=1), draws.std(axis=1, ddof=1), *np.quantile(draws, levels, axis=1, method="hazen")]
    np.testing.assert_allclose(moments.summarise_sorted(draws, levels), expected, rtol=1e-9, atol=1e-12)
