"""Orders, neighbours and the two factors of a matrix that is known at pairs, against brute force."""

from concurrent.futures import ThreadPoolExecutor

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from scipy.spatial.distance import cdist

from ppdist.core.linalg import neighbours
from ppdist.core.linalg.pairs import Pairs
from ppdist.core.linalg.sparse import Pattern
from ppdist.core.linalg.vecchia import Sets, Vecchia
from tests import oracles

SIZES, SEEDS = st.integers(1, 150), st.integers(0, 10**6)


def crowded(count, seed):
    """With ties and repeats."""
    return np.random.default_rng(seed).integers(0, 12, (count, 2 + seed % 2)).astype(float)


@given(SIZES, SEEDS)
def test_each_point_is_the_farthest_from_those_before(count, seed):
    points = crowded(count, seed)
    order = neighbours.farthest_first(points)
    distances = cdist(points[order], points[order])
    assert sorted(order) == list(range(count))
    for i in range(1, count):
        assert distances[i, :i].min() == distances[i:, :i].min(axis=1).max()


@given(SIZES, st.integers(1, 9), SEEDS)
def test_neighbours_are_the_nearest_earlier_candidates(count, wanted, seed):
    points, candidates = crowded(count, seed), np.flatnonzero(np.random.default_rng(seed).random(count) < 0.6)
    distances = cdist(points, points)
    for i, row in enumerate(neighbours.nearest_earlier(points, candidates, wanted)):
        found, earlier = row[row >= 0], candidates[candidates < i]
        assert len(set(found) & set(earlier)) == len(found)
        np.testing.assert_array_equal(distances[i, found], np.sort(distances[i, earlier])[:wanted])


def assert_factor(factorise, pairs, matrix, approximate):
    def log_density(covariance):
        covariance = approximate(covariance)
        return -(np.linalg.slogdet(covariance)[1] + np.vdot(columns, np.linalg.solve(covariance, columns))) / 2

    rng = np.random.default_rng(0)
    columns, factor = rng.standard_normal((len(matrix), 3)), factorise(matrix[pairs.first, pairs.second])
    gram, (weighted, by_pairs) = factor.gram(columns), factor.pull_back(columns)
    np.testing.assert_allclose(weighted, np.linalg.solve(approximate(matrix), columns), atol=1e-9)
    np.testing.assert_allclose(gram.matrix, np.tril(columns.T @ weighted), atol=1e-8)
    assert gram.log_determinant == pytest.approx(np.linalg.slogdet(approximate(matrix))[1], abs=1e-9)
    step, change = rng.standard_normal(len(by_pairs)), np.zeros(matrix.shape)
    change[pairs.first, pairs.second] = change[pairs.second, pairs.first] = 1e-6 * step
    rise = (log_density(matrix + change) - log_density(matrix - change)) / 2e-6
    assert by_pairs @ step == pytest.approx(rise, abs=1e-4 * np.linalg.norm(by_pairs))
    with pytest.raises(np.linalg.LinAlgError):
        factorise(-matrix[pairs.first, pairs.second])


def tapered(count, seed):
    distances = cdist(points := crowded(count, seed), points)
    matrix = oracles.wendland(distances, 4.0) + np.eye(count)
    return matrix, Pairs(*np.array(np.nonzero(np.tril(distances <= 4.0)), np.int32), count)


@given(SIZES, SEEDS)
def test_the_sparse_factor(count, seed):
    matrix, pairs = tapered(count, seed)
    assert_factor(Pattern(pairs).factorise, pairs, matrix, lambda covariance: covariance)


@given(SIZES, st.integers(1, 9), SEEDS)
def test_vecchias_factor(count, wanted, seed):
    matrix, rows = tapered(count, seed)[0], np.arange(count)
    sets = Sets.of(np.column_stack([neighbours.nearest_earlier(crowded(count, seed), rows, wanted), rows]), count)
    pairs = sets.pairs
    assert_factor(
        lambda entries: Vecchia.of(sets, entries), pairs, matrix, lambda each: oracles.vecchia(each, sets.members)
    )
    expected = np.linalg.inv(oracles.vecchia(matrix, sets.members))[pairs.first, pairs.second]
    np.testing.assert_allclose(Vecchia.of(sets, matrix[pairs.first, pairs.second]).precisions(), expected, atol=1e-10)


def test_threads_share_a_pattern():
    matrix, pairs = tapered(400, 0)
    pattern, entries, scales = Pattern(pairs), matrix[pairs.first, pairs.second], np.arange(1.0, 41.0)
    with ThreadPoolExecutor(4) as pool:
        factors = list(pool.map(pattern.factorise, scales[:, None] * entries))
    expected = np.linalg.inv(matrix)[pairs.first, pairs.second]
    for scale, factor in zip(scales, factors, strict=True):
        np.testing.assert_allclose(scale * factor.inverse(), expected, atol=1e-10)
