"""The sparse Cholesky factor, against dense linear algebra."""

from concurrent.futures import ThreadPoolExecutor

import numpy as np
from hypothesis import given

from ppdist.core.linalg.pairs import Pairs
from ppdist.core.linalg.sparse import Pattern
from tests.core.linalg.cases import SEEDS, SIZES, assert_factor, tapered


@given(SIZES, SEEDS)
def test_the_sparse_factor(count, seed):
    matrix, pairs = tapered(count, seed)
    assert_factor(Pattern(pairs).factorise, pairs, matrix, lambda covariance: covariance)


def test_threads_share_a_pattern():
    matrix, pairs = tapered(400, 0)
    pattern = Pattern(pairs)
    entries = matrix[pairs.first, pairs.second]
    scales = np.arange(1.0, 41.0)
    with ThreadPoolExecutor(4) as pool:
        factors = list(pool.map(pattern.factorise, scales[:, None] * entries))
    expected = np.linalg.inv(matrix)[pairs.first, pairs.second]
    for scale, factor in zip(scales, factors, strict=True):
        np.testing.assert_allclose(scale * factor.inverse(), expected, atol=1e-10)


def test_a_dense_matrix_whose_supernode_is_cut():
    spread = np.random.default_rng(0).standard_normal((130, 130))
    matrix = spread @ spread.T / 130 + np.eye(130)
    pairs = Pairs(*np.array(np.tril_indices(130), np.int32), 130)
    pattern = Pattern(pairs)
    assert np.bincount(pattern.supernodes).tolist() == [48, 48, 34]
    assert_factor(pattern.factorise, pairs, matrix, lambda covariance: covariance)
