"""The maximin order and nearest earlier neighbours, against brute force."""

import numpy as np
from hypothesis import given
from hypothesis import strategies as st
from scipy.spatial.distance import cdist

from ppdist.core.linalg import neighbours
from tests.core.linalg.cases import SEEDS, SIZES, crowded


@given(SIZES, SEEDS)
def test_each_point_is_the_farthest_from_those_before(count, seed):
    points = crowded(count, seed)
    order = neighbours.maximin_order(points)
    distances = cdist(points[order], points[order])
    assert sorted(order) == list(range(count))
    for i in range(1, count):
        assert distances[i, :i].min() == distances[i:, :i].min(axis=1).max()


@given(SIZES, st.integers(1, 9), SEEDS)
def test_neighbours_are_the_nearest_earlier_candidates(count, wanted, seed):
    points = crowded(count, seed)
    candidates = np.flatnonzero(np.random.default_rng(seed).random(count) < 0.6)
    distances = cdist(points, points)
    for i, row in enumerate(neighbours.nearest_earlier(points, candidates, wanted)):
        actual = row[row >= 0]
        earlier = candidates[candidates < i]
        assert len(set(actual) & set(earlier)) == len(actual)
        np.testing.assert_array_equal(distances[i, actual], np.sort(distances[i, earlier])[:wanted])
