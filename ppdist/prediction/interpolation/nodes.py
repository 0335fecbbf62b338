"""Where to evaluate a smooth function of the kernel's parameters, so as to interpolate it at every draw."""

import itertools
import math
from collections.abc import Callable, Iterator
from typing import TypeVar

import numpy as np
from scipy.linalg import qr

from ppdist.core.functions import chebyshev
from ppdist.core.jit import Array

_LINE_COUNTS = (3, 4, 5, 6, 7, 10)
_HIGHEST_DEGREE, _MOST_NODES = 6, 130
_Panel = TypeVar("_Panel")


def cover(points: Array, attempt: Callable[[Array], _Panel | None]) -> list[_Panel]:
    """Halve the draws until an attempt to interpolate among them succeeds. It must where they all are alike."""

    def among(members: Array) -> list[_Panel]:
        if (panel := attempt(members)) is not None:
            return [panel]
        widest = points[members, np.ptp(points[members], axis=0).argmax()]
        lower = widest < max((widest.min() + widest.max()) / 2, np.nextafter(widest.min(), np.inf))
        return among(members[lower]) + among(members[~lower])

    return among(np.arange(len(points)))


def candidates(points: Array) -> Iterator[tuple[Array, Array]]:
    """Ever more nodes, (nodes, parameters), each with the (nodes, draws) weights that interpolate at `points`.

    If there are few distinct points, they are themselves the last nodes.
    """
    if points.shape[1] > 1:
        yield from ((points[chosen], weights) for chosen, weights in among_draws(points, 2))
        return
    distinct, places = np.unique(points, axis=0, return_inverse=True)
    for count in _LINE_COUNTS:
        if len(distinct) <= count:
            yield distinct, np.eye(len(distinct))[:, places.ravel()]
            return
        nodes = chebyshev.nodes(points.min(), points.max(), count)
        yield nodes[:, None], chebyshev.lagrange_weights(nodes, points[:, 0]).T


def among_draws(points: Array, lowest_degree: int = 1) -> Iterator[tuple[Array, Array]]:
    """The same, with nodes that are draws, and are given by their numbers."""
    _, distinct, places = np.unique(points, axis=0, return_index=True, return_inverse=True)
    for degree in range(lowest_degree, _HIGHEST_DEGREE + 1):
        count = math.comb(points.shape[1] + degree, degree)
        if len(distinct) <= min(count, _MOST_NODES):
            yield distinct, np.eye(len(distinct))[:, places.ravel()]
            return
        if count <= _MOST_NODES:
            yield _among(points, degree)


def _among(points: Array, degree: int) -> tuple[Array, Array]:
    """Approximate Fekete points: those draws that pin a polynomial of this degree down best over all of them."""
    scores = np.linalg.svd(points - points.mean(axis=0), full_matrices=False)[0] * len(points) ** 0.5
    factors = np.column_stack([np.ones(len(points)), scores])
    terms = itertools.combinations_with_replacement(range(factors.shape[1]), degree)
    basis = np.linalg.qr(np.transpose([factors[:, term].prod(axis=1) for term in terms]))[0]
    chosen = qr(basis.T, mode="r", pivoting=True)[1][: basis.shape[1]]
    return chosen, np.linalg.solve(basis[chosen].T, basis.T)


def hardest(points: Array, count: int) -> Array:
    """Draws at which to check an interpolant: each as far as can be from those before, and so the edges first."""
    scores = (points - points.mean(axis=0)) / np.maximum(points.std(axis=0), 1e-300)
    gaps, chosen = np.linalg.norm(scores, axis=1), list[int]()
    for _ in range(count):
        chosen.append(int(gaps.argmax()))
        to_last = np.linalg.norm(scores - scores[chosen[-1]], axis=1)
        gaps = np.minimum(gaps, to_last) if len(chosen) > 1 else to_last
    return np.unique(chosen)
