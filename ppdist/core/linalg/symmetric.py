"""The eigendecomposition of a symmetric matrix, with signs that can be repeated."""

import numpy as np

from ppdist.core.jit import Array


def eigen(matrix: Array) -> tuple[Array, Array]:
    """Like `np.linalg.eigh`, but rounding does not choose the vectors' signs, which would change every later draw."""
    values, vectors = np.linalg.eigh(matrix)
    return values, vectors * np.where(np.sqrt(np.arange(1, len(values) + 1)) @ vectors < 0, -1, 1)
