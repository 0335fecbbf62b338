"""The BLAS and LAPACK routines against NumPy, and the limit on their threads."""

import numpy as np
import pytest
from hypothesis import example, given
from hypothesis import strategies as st
from threadpoolctl import threadpool_info, threadpool_limits

from ppdist.core.linalg import blas


@given(st.integers(1, 40), st.integers(0, 30), st.sampled_from([np.float32, np.float64]))
@example(size=410, columns=7, dtype=np.float64)
def test_routines_match_numpy(size, columns, dtype):
    rng = np.random.default_rng(size)
    root = rng.standard_normal((size, 3 * size + 5)).astype(dtype)
    matrix = root @ root.T
    block = rng.standard_normal((size, columns)).astype(dtype)
    lower = np.linalg.cholesky(matrix)
    gram = np.ones_like(matrix)
    total = block.copy()
    blas.add_gram(gram, block)
    blas.add_product(total, lower, block)
    for actual, expected in [
        (blas.cholesky(matrix), lower),
        (blas.invert_lower(lower), np.linalg.inv(lower)),
        (blas.multiply_lower(lower, block.copy()), lower @ block),
        (blas.solve_lower(lower, block.copy()), np.linalg.solve(lower, block)),
        (blas.solve_lower(lower, block.copy(), transpose=True), np.linalg.solve(lower.T, block)),
        (gram, 1 + np.tril(block @ block.T)),
        (total, block + lower @ block),
    ]:
        np.testing.assert_allclose(actual, expected, atol=500 * np.finfo(dtype).eps)


@pytest.mark.parametrize("matrix", [[[1.0, 2], [2, 1]], [[1.0, 0], [np.nan, 1]]])
def test_cholesky_refuses_what_is_not_positive_definite(matrix):
    with pytest.raises(np.linalg.LinAlgError):
        blas.cholesky(np.array(matrix))


def test_wrong_layouts_never_reach_the_library():
    with pytest.raises(TypeError):
        blas.multiply_lower(np.eye(3), np.ones((3, 8))[:, ::2])
    with pytest.raises(TypeError):
        blas.multiply_lower(np.eye(3), np.ones((3, 8), "float32"))
    with pytest.raises(ValueError):
        blas.multiply_lower(np.eye(2), np.ones((3, 8)))


def test_one_thread_holds_until_the_last_caller_leaves():
    def threads():
        return {library["num_threads"] for library in threadpool_info() if library["user_api"] == "blas"}

    with threadpool_limits(2):
        before = threads()
        first, second = blas.one_thread(), blas.one_thread()
        first.__enter__()
        second.__enter__()
        first.__exit__(None, None, None)
        assert threads() <= {1}
        second.__exit__(None, None, None)
        assert threads() == before
