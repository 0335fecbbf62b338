"""Where to evaluate a smooth function of the covariance parameters, so as to interpolate it at every draw.

`parameters` is always a (draws, parameters) array.
"""

import itertools
import math
from collections.abc import Callable, Iterator
from typing import TypeVar

import numpy as np
from scipy.linalg import qr

from ppdist.core.functions import chebyshev
from ppdist.core.jit import Array

# These limits are round numbers. The cost at each site grows with the nodes, so beyond them the draws are halved.
_CHEBYSHEV_COUNTS = (3, 4, 5, 6, 7, 10)  # the numbers of nodes that are tried for one parameter
_HIGHEST_DEGREE = 6  # of a polynomial in several
_MOST_NODES = 130

_Panel = TypeVar("_Panel")


def cover(parameters: Array, attempt: Callable[[Array], _Panel | None]) -> list[_Panel]:
    """Halve the draws along their widest parameter until an attempt to interpolate among them succeeds.

    `attempt` takes the numbers of some draws, and returns None if it fails. It must succeed if they are all alike.
    """

    def among(members: Array) -> list[_Panel]:
        panel = attempt(members)
        if panel is not None:
            return [panel]
        widest = parameters[members, np.ptp(parameters[members], axis=0).argmax()]
        middle = max((widest.min() + widest.max()) / 2, np.nextafter(widest.min(), np.inf))
        is_lower = widest < middle
        return among(members[is_lower]) + among(members[~is_lower])

    return among(np.arange(len(parameters)))


def candidates(parameters: Array) -> Iterator[tuple[Array, Array]]:
    """Yield ever larger sets of (nodes, parameters), each with the (nodes, draws) weights that interpolate the draws.

    One parameter gets Chebyshev nodes. If few draws are distinct, they are themselves the last set.
    """
    if parameters.shape[1] > 1:
        for chosen, weights in among_draws(parameters, lowest_degree=2):
            yield parameters[chosen], weights
        return
    distinct, positions = np.unique(parameters, axis=0, return_inverse=True)
    for count in _CHEBYSHEV_COUNTS:
        if len(distinct) <= count:
            yield distinct, np.eye(len(distinct))[:, positions.ravel()]
            return
        nodes = chebyshev.nodes(parameters.min(), parameters.max(), count)
        yield nodes[:, None], chebyshev.lagrange_weights(nodes, parameters[:, 0]).T


def among_draws(parameters: Array, lowest_degree: int = 1) -> Iterator[tuple[Array, Array]]:
    """Yield ever larger sets of draws to serve as nodes, by their numbers, each with its (nodes, draws) weights."""
    _, distinct, positions = np.unique(parameters, axis=0, return_index=True, return_inverse=True)
    for degree in range(lowest_degree, _HIGHEST_DEGREE + 1):
        count = math.comb(parameters.shape[1] + degree, degree)
        if len(distinct) <= min(count, _MOST_NODES):
            yield distinct, np.eye(len(distinct))[:, positions.ravel()]
            return
        if count <= _MOST_NODES:
            yield _fekete_points(parameters, degree)


def _fekete_points(parameters: Array, degree: int) -> tuple[Array, Array]:
    """The draws that pin a polynomial of this degree down best over all draws, with their weights.

    They are approximate Fekete points, chosen by a pivoted QR factorisation of the polynomials' orthonormal basis.
    """
    count = len(parameters)
    components = np.linalg.svd(parameters - parameters.mean(axis=0), full_matrices=False)[0] * count**0.5
    factors = np.column_stack([np.ones(count), components])
    monomials = itertools.combinations_with_replacement(range(factors.shape[1]), degree)
    basis = np.linalg.qr(np.transpose([factors[:, monomial].prod(axis=1) for monomial in monomials]))[0]
    chosen = qr(basis.T, mode="r", pivoting=True)[1][: basis.shape[1]]
    return chosen, np.linalg.solve(basis[chosen].T, basis.T)


def hardest(parameters: Array, count: int) -> Array:
    """Up to `count` draws at which to check an interpolant. Each is the farthest from those before it."""
    scores = (parameters - parameters.mean(axis=0)) / np.maximum(parameters.std(axis=0), 1e-300)
    distances = np.linalg.norm(scores, axis=1)
    chosen: list[int] = []
    for _ in range(count):
        chosen.append(int(distances.argmax()))
        to_last = np.linalg.norm(scores - scores[chosen[-1]], axis=1)
        distances = np.minimum(distances, to_last) if len(chosen) > 1 else to_last
    return np.unique(chosen)
