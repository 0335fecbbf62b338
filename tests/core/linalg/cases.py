"""Awkward points and matrices, and a dense check of any `Factor`, for the tests of sparse linear algebra."""

import numpy as np
import pytest
from hypothesis import strategies as st
from scipy.spatial.distance import cdist

from ppdist.core.linalg.pairs import Pairs
from tests import oracles

SIZES = st.integers(1, 150)
SEEDS = st.integers(0, 10**6)


def crowded(count, seed):
    """Return points on a small grid in two or three dimensions, so that distances tie and points repeat."""
    return np.random.default_rng(seed).integers(0, 12, (count, 2 + seed % 2)).astype(float)


def tapered(count, seed):
    """Return a sparse covariance matrix as a dense array, and the pairs at which it may differ from zero."""
    points = crowded(count, seed)
    distances = cdist(points, points)
    matrix = oracles.wendland(distances, 4.0) + np.eye(count)
    return matrix, Pairs(*np.array(np.nonzero(np.tril(distances <= 4.0)), np.int32), count)


def assert_factor(factorise, pairs, matrix, approximate):
    """Check a `Factor` against the dense matrix `approximate(matrix)`, and its gradient against differences."""

    def log_density(covariance):
        covariance = approximate(covariance)
        return -(np.linalg.slogdet(covariance)[1] + np.vdot(columns, np.linalg.solve(covariance, columns))) / 2

    rng = np.random.default_rng(0)
    columns = rng.standard_normal((len(matrix), 3))
    factor = factorise(matrix[pairs.first, pairs.second])
    gram = factor.gram(columns)
    weighted, by_pairs = factor.pull_back(columns)
    np.testing.assert_allclose(weighted, np.linalg.solve(approximate(matrix), columns), atol=1e-9)
    np.testing.assert_allclose(gram.matrix, np.tril(columns.T @ weighted), atol=1e-8)
    assert gram.log_determinant == pytest.approx(np.linalg.slogdet(approximate(matrix))[1], abs=1e-9)
    step = rng.standard_normal(len(by_pairs))
    change = np.zeros(matrix.shape)
    change[pairs.first, pairs.second] = change[pairs.second, pairs.first] = 1e-6 * step
    rise = (log_density(matrix + change) - log_density(matrix - change)) / 2e-6
    assert by_pairs @ step == pytest.approx(rise, abs=1e-4 * np.linalg.norm(by_pairs))
    with pytest.raises(np.linalg.LinAlgError):
        factorise(-matrix[pairs.first, pairs.second])
