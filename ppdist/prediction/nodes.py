"""Where to evaluate a smooth function of the kernel's parameters, so as to interpolate it at every draw."""

import itertools
import math
from collections.abc import Iterator

import numpy as np
from scipy.linalg import qr

from ppdist.core import chebyshev
from ppdist.core.jit import Array

_LINE_COUNTS = (3, 4, 5, 7, 10)
_DEGREES = (2, 3, 4, 5, 6)
_MOST_NODES = 130


def candidates(points: Array) -> Iterator[tuple[Array, Array]]:
    """Ever more nodes, (nodes, parameters), each with the (nodes, draws) weights that interpolate at `points`.

    If there are few distinct points, they are themselves the last nodes.
    """
    (distinct, places), size = np.unique(points, axis=0, return_inverse=True), points.shape[1]
    counts = _LINE_COUNTS if size == 1 else [math.comb(size + degree, size) for degree in _DEGREES]
    for step, count in enumerate(counts):
        if len(distinct) <= min(count, _MOST_NODES):
            yield distinct, np.eye(len(distinct))[:, places.ravel()]
            return
        if size == 1:
            nodes = chebyshev.nodes(points.min(), points.max(), count)
            yield nodes[:, None], chebyshev.lagrange_weights(nodes, points[:, 0]).T
        elif count <= _MOST_NODES:
            yield _among(points, _DEGREES[step])


def _among(points: Array, degree: int) -> tuple[Array, Array]:
    """Approximate Fekete points: those draws that pin a polynomial of this degree down best over all of them."""
    scores = np.linalg.svd(points - points.mean(axis=0), full_matrices=False)[0] * len(points) ** 0.5
    factors = np.column_stack([np.ones(len(points)), scores])
    terms = itertools.combinations_with_replacement(range(factors.shape[1]), degree)
    basis = np.linalg.qr(np.transpose([factors[:, term].prod(axis=1) for term in terms]))[0]
    chosen = qr(basis.T, mode="r", pivoting=True)[1][: basis.shape[1]]
    return points[chosen], np.linalg.solve(basis[chosen].T, basis.T)


def hardest(points: Array, count: int) -> Array:
    """Draws at which to check an interpolant: each as far as can be from those before, and so the edges first."""
    scores = (points - points.mean(axis=0)) / np.maximum(points.std(axis=0), 1e-300)
    gaps, chosen = np.linalg.norm(scores, axis=1), list[int]()
    for _ in range(count):
        chosen.append(int(gaps.argmax()))
        to_last = np.linalg.norm(scores - scores[chosen[-1]], axis=1)
        gaps = np.minimum(gaps, to_last) if len(chosen) > 1 else to_last
    return np.unique(chosen)
