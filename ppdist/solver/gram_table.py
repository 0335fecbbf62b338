"""The Gram matrix of one Gaussian outcome as a polynomial in its few covariance parameters.

A chain evaluates the likelihood thousands of times, all in a small box, and each evaluation is a pass over the plots.
But the Gram matrix is smooth in the logs of the parameters. So it is computed at Chebyshev nodes of that box alone, and
interpolated at a cost that does not depend on the plots. The table checks itself, and is not used if it fails.
"""

import contextlib
import functools
import itertools
import math
import threading
import uuid
from collections.abc import Callable
from dataclasses import dataclass, field
from typing import Any

import numpy as np

from ppdist.core.functions import chebyshev
from ppdist.core.jit import Array
from ppdist.core.linalg import blas
from ppdist.core.linalg.gram import Gram

# The largest error that the check allows, in log likelihood and in posterior SDs of the knot values and coefficients.
# It is a round number. The check is at the box's corners, and where the posterior has its mass the error is far less.
TOLERANCE = 0.01
# Along a side of half-width h, the error with k nodes is about _ERROR_PER_PLOT × plots × exp(-k asinh(_REACH / h)).
# The form is that for a function which is analytic within _REACH of the real axis. The constants were measured on the
# canopy heights of the reference fit, and rounded to the safe side.
_REACH = 2.3
_ERROR_PER_PLOT = 1000
_FURTHER_NODES = (0, 2)  # along each side, in the first try and in a second
_TAIL = 0.005  # the share of the expected points that each side of the box leaves out; a round number
_WIDEST = 2.0  # half of the box's side, on the log scale; a round number
_PROBES = (-0.97, 0.45, 0.97)  # of the check along each side, from -1 to 1: near the ends, and between two nodes


@dataclass(frozen=True)
class _Values:
    """The lower triangle and the log determinant at each node."""

    at_nodes: Array  # (nodes, entries + 1)
    lower: Array  # (size, size): whether an entry is in the lower triangle
    rows: int
    counts: tuple[int, ...]  # of the nodes along each side

    @classmethod
    def of(cls, gram_at: Callable[[Any], Gram], counts: tuple[int, ...]) -> "_Values":
        grams = map(gram_at, itertools.product(*(chebyshev.nodes(-1, 1, count) for count in counts)))
        first = next(grams)
        lower = np.tri(len(first.matrix), dtype=bool)
        at_nodes = [np.append(gram.matrix[lower], gram.log_determinant) for gram in itertools.chain([first], grams)]
        return cls(np.array(at_nodes), lower, first.rows, counts)

    def gram(self, scaled: Any) -> Gram:
        """Interpolate at a point whose coordinates are between -1 and 1."""
        by_side = [
            np.cos(np.arange(count) * math.acos(value)) @ _to_coefficients(count)
            for count, value in zip(self.counts, scaled, strict=True)
        ]
        entries = np.ravel(functools.reduce(np.multiply.outer, by_side)) @ self.at_nodes
        matrix = np.zeros(self.lower.shape)
        matrix[self.lower] = entries[:-1]
        return Gram(matrix, float(entries[-1]), self.rows)


class _PerProcess:
    """Holds a table's values. They are too large to send with each task, so each process computes them once."""

    def __init__(self, token: str) -> None:
        self._token = token
        self._lock = threading.Lock()
        self._computed: list[_Values | None] = []

    def values(self, compute: Callable[[], _Values | None]) -> _Values | None:
        with self._lock:
            if not self._computed:
                self._computed.append(compute())
        return self._computed[0]

    def __reduce__(self) -> tuple[Any, ...]:
        return _per_process, (self._token,)


@functools.lru_cache(maxsize=2)
def _per_process(token: str) -> _PerProcess:
    return _PerProcess(token)


@dataclass(frozen=True)
class GramTable:
    """A box of parameters, with Chebyshev nodes along each of its sides."""

    centre: Array
    half_widths: Array
    counts: tuple[int, ...]  # of the nodes along each side
    _holder: _PerProcess = field(default_factory=lambda: _PerProcess(uuid.uuid4().hex), compare=False, repr=False)

    @classmethod
    def around(cls, points: Array, plots: int) -> "GramTable":
        """The table for nearly all of these (n, d) points, with enough nodes for the likelihood of so many plots."""
        low, median, high = np.quantile(points, [_TAIL, 0.5, 1 - _TAIL], axis=0)
        low = np.maximum(low, median - _WIDEST)
        high = np.minimum(high, median + _WIDEST)
        half_widths = np.maximum((high - low) / 2, TOLERANCE)
        counts = math.log(_ERROR_PER_PLOT * plots / TOLERANCE) / np.arcsinh(_REACH / half_widths)
        return cls((low + high) / 2, half_widths, tuple(math.ceil(count) for count in counts))

    @property
    def node_count(self) -> int:
        return math.prod(self.counts)

    def at(self, point: Array, direct: Callable[[Array], Gram]) -> Gram | None:
        """Interpolate `direct`, which must be the same function at every call. None if the table does not serve."""
        scaled = (point - self.centre) / self.half_widths
        if not (np.abs(scaled) <= 1).all():
            return None
        values = self._holder.values(functools.partial(self._checked_values, direct))
        return None if values is None else values.gram(scaled)

    def _checked_values(self, direct: Callable[[Array], Gram]) -> _Values | None:
        def gram_at(scaled: Any) -> Gram:
            return direct(self.centre + self.half_widths * np.array(scaled))

        with contextlib.suppress(np.linalg.LinAlgError, ArithmeticError):  # a corner of the box cannot be computed
            probes = {probe: gram_at(probe) for probe in itertools.product(_PROBES, repeat=len(self.counts))}
            for further in _FURTHER_NODES:
                values = _Values.of(gram_at, tuple(count + further for count in self.counts))
                if all(_error(values.gram(probe), exact) < TOLERANCE for probe, exact in probes.items()):
                    return values
        return None


@functools.cache
def _to_coefficients(count: int) -> Array:
    """The matrix that turns values at this many nodes into the coefficients of Chebyshev's polynomials."""
    return np.linalg.inv(np.polynomial.chebyshev.chebvander(chebyshev.nodes(-1, 1, count), count - 1))


def _error(found: Gram, exact: Gram) -> float:
    """A first-order measure of what the difference does to the log likelihood, and to the effects in SDs.

    The unit prior that the knot values have is given to all unknowns, which keeps the factor finite.
    """
    regularised = exact.matrix.copy()
    regularised[np.diag_indices(len(regularised) - 1)] += 1.0
    whitener = blas.invert_lower(blas.cholesky(regularised))
    difference = found.matrix - exact.matrix
    relative = whitener @ (difference + np.tril(difference, -1).T) @ whitener.T
    in_determinants = found.log_determinant - exact.log_determinant + np.trace(relative[:-1, :-1])
    in_likelihood = (in_determinants + exact.rows * relative[-1, -1]) / 2
    in_means = math.sqrt(exact.rows) * np.linalg.norm(relative[-1, :-1])
    return float(np.max([abs(in_likelihood), in_means, np.abs(relative).max()]))
