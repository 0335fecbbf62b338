"""Summaries of unsorted draws against NumPy, for easy and awkward distributions."""

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from ppdist.core.draws import selection

SHAPES = {
    "normal": lambda rng, size: rng.normal(size=size),
    "skewed": lambda rng, size: rng.lognormal(0, 3, size),
    "heavy": lambda rng, size: rng.standard_cauchy(size),
    "far from zero": lambda rng, size: rng.normal(-1e5, 1, size),
    "two lumps": lambda rng, size: rng.normal(size=size) + 1000 * rng.integers(0, 2, size),
    "tied": lambda rng, size: rng.poisson(1.5, size),
    "constant": lambda rng, size: np.full(size, 3.0),
    "tiny": lambda rng, size: 1e-25 * rng.normal(size=size),
    "huge": lambda rng, size: 1e25 * rng.normal(size=size),
}


@pytest.mark.parametrize("shape", SHAPES)
@settings(derandomize=True, deadline=None, max_examples=30)
@given(st.integers(1, 20), st.integers(2, 700), st.lists(st.floats(0, 1), min_size=1, max_size=7))
def test_summaries_match_numpy(shape, sites, count, probabilities):
    draws = SHAPES[shape](np.random.default_rng(count), (sites, count)).astype("float32")
    exact = draws.astype(float)
    actual = selection.summarise(draws, np.array(probabilities))
    expected = [exact.mean(axis=1), exact.std(axis=1, ddof=1), *np.quantile(exact, probabilities, 1, method="hazen")]
    assert (np.abs(actual - expected) <= 1e-5 * expected[1] + 2e-7 * np.abs(expected)).all()


def test_ordinary_draws_need_no_sort():
    draws = np.random.default_rng(0).gamma(4, size=(1000, 500)).astype("float32")
    levels = np.array([0.025, 0.5, 0.975])
    actual = selection._summarise_unsorted(draws, levels, np.array([-2.0, 0.0, 2.0]))
    assert np.isnan(actual).any(axis=0).mean() < 0.02


def test_a_row_with_nan_leaves_the_others_alone():
    draws = np.random.default_rng(0).normal(size=(3, 100)).astype("float32")
    draws[1, 7] = np.nan
    actual = selection.summarise(draws.copy(), np.array([0.5]))
    assert np.isnan(actual[:2, 1]).all()
    np.testing.assert_allclose(actual[2, ::2], np.median(draws[::2], axis=1), rtol=1e-6)
