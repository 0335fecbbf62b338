"""A problem with further unknowns of which each plot has only a few: group effects, or the residual at each site.

They come after the low-rank unknowns, and are eliminated first. Their precision, the prior's plus the likelihood's
curvature, is sparse. So thousands of them cost little.
"""

import functools
import threading
from collections.abc import Sequence
from dataclasses import dataclass
from typing import NamedTuple, Protocol

import numpy as np
from scipy.sparse import csc_array

from ppdist.core.jit import Array
from ppdist.core.linalg import blas
from ppdist.core.linalg.gram import slices_of
from ppdist.core.linalg.pairs import Pairs
from ppdist.core.linalg.sparse import Cholesky, Pattern
from ppdist.inference.latent.problem import PrecisionFactor, Problem

_building = threading.Lock()  # so that a worker's threads do not all build the same pattern


class Slots(NamedTuple):
    """How sparse unknowns enter the plots. In each *slot*, every plot has one of them, times a multiplier."""

    unknowns: Array  # (slots, n): their numbers
    multipliers: Array  # (slots, n)
    predictors: Array  # (slots,): the linear predictor that each slot adds to


class SparseUnknowns(Protocol):
    """One set of such unknowns, at one value of the covariance parameters."""

    @property
    def slots(self) -> Slots: ...

    @property
    def pairs(self) -> Pairs:
        """Where their prior precision may differ from zero. It has a row for each unknown."""

    @property
    def precisions(self) -> Array:
        """Their prior precision at those pairs."""

    def prior_at(self, unknowns: Array) -> tuple[float, Array]:
        """Their log prior density, and its gradient."""

    def effects(self, unknowns: Array, whitened_knots: Array) -> Array:
        """The same in the user's terms."""

    def unknowns(self, effects: Array, whitened_knots: Array) -> Array:
        """Invert `effects`."""


@dataclass(frozen=True)
class _Structure:
    """The pattern of the sparse unknowns' posterior precision, and where each of its terms goes in that."""

    pattern: Pattern
    of_prior: Array  # for the prior's pairs of each set in turn
    of_plots: Array  # (pairs of slots, n), in the order of `np.tril_indices`


@functools.lru_cache(maxsize=4)
def _structure(size: int, slot_count: int, unknown_bytes: bytes, prior_bytes: bytes) -> _Structure:
    """The arrays come as bytes, so that the cache can compare them. A pair is its row × `size` + its column."""
    unknowns = np.frombuffer(unknown_bytes, np.int64).reshape(slot_count, -1)
    of_prior = np.frombuffer(prior_bytes, np.int64)
    ends = unknowns[np.array(np.tril_indices(slot_count))]
    of_plots = ends.max(axis=0) * size + ends.min(axis=0)
    keys, places = np.unique(np.append(of_prior, of_plots), return_inverse=True)
    first, second = np.divmod(keys, size)
    pattern = Pattern(Pairs(first.astype(np.int32), second.astype(np.int32), size))
    return _Structure(pattern, places[: len(of_prior)], places[len(of_prior) :].reshape(of_plots.shape))


@dataclass(frozen=True)
class _SparseFactor(PrecisionFactor):
    problem: "SparseProblem"
    sparse: Cholesky  # the factor for the sparse unknowns
    coupling: Array  # (sparse, low-rank unknowns): the precision between the two, whitened by the sparse factor

    @property
    def diagonal(self) -> Array:
        return np.concatenate([self.dense.diagonal(), self.sparse.diagonal])

    def solve(self, vector: Array, *, transpose: bool = False) -> Array:
        low_rank, sparse = np.split(vector, [len(self.dense)])
        if transpose:
            low_rank = super().solve(low_rank, transpose=True)
            return np.concatenate([low_rank, self.sparse.solve(sparse - self.coupling @ low_rank, transpose=True)])
        sparse = self.sparse.solve(sparse)
        return np.concatenate([super().solve(low_rank - sparse @ self.coupling), sparse])

    def predictor_covariances(self) -> Array:
        problem = self.problem
        slots = problem.slots
        # How the low-rank unknowns move the predictors, once the sparse ones have made up for part of that.
        response = self.sparse.solve(self.coupling, transpose=True)
        whitened = [
            blas.solve_lower(
                self.dense, (design - problem.summing(slots.predictors[:, None] == j).T @ response).T.copy()
            )
            for j, design in enumerate(problem.dense_designs)
        ]
        covariances = np.array([[np.einsum("un,un->n", first, second) for second in whitened] for first in whitened])
        at_pairs = self.sparse.inverse()[problem.structure.of_plots]
        for a, b, covariance in zip(*np.tril_indices(len(slots.predictors)), at_pairs, strict=True):
            term = slots.multipliers[a] * slots.multipliers[b] * covariance
            covariances[slots.predictors[a], slots.predictors[b]] += term
            if a != b:
                covariances[slots.predictors[b], slots.predictors[a]] += term
        return covariances


@dataclass(frozen=True)
class SparseProblem(Problem):
    """A `Problem` whose unknowns end with these sets of sparse ones."""

    sets: Sequence[SparseUnknowns]

    @functools.cached_property
    def _spans(self) -> list[slice]:
        """Each set's part of the sparse unknowns."""
        return slices_of([each.pairs.rows for each in self.sets])

    @property
    def size(self) -> int:
        return self.projection.size + self._spans[-1].stop

    @functools.cached_property
    def slots(self) -> Slots:
        """Those of all sets together."""
        shifted = [
            each.slots._replace(unknowns=each.slots.unknowns + span.start)
            for each, span in zip(self.sets, self._spans, strict=True)
        ]
        return Slots(*map(np.concatenate, zip(*shifted, strict=True)))

    @functools.cached_property
    def structure(self) -> _Structure:
        size = self._spans[-1].stop
        of_prior = [
            (each.pairs.first.astype(np.int64) + span.start) * size + each.pairs.second + span.start
            for each, span in zip(self.sets, self._spans, strict=True)
        ]
        unknowns = self.slots.unknowns.astype(np.int64)
        with _building:
            return _structure(size, len(unknowns), unknowns.tobytes(), np.concatenate(of_prior).tobytes())

    @functools.cached_property
    def dense_designs(self) -> list[Array]:
        """For each predictor, the (n, unknowns) design of the low-rank unknowns."""
        return [self.projection.columns.matrix(j) for j in range(len(self.plots.offset))]

    def summing(self, weights: Array) -> csc_array:
        """The (sparse unknowns, n) transpose of their design, with these weights on the (slots, n) multipliers."""
        slots = self.slots
        starts = len(slots.unknowns) * np.arange(self.plots.count + 1)
        by_plot = (slots.multipliers * weights).T.ravel(), slots.unknowns.T.ravel(), starts
        return csc_array(by_plot, shape=(self._spans[-1].stop, self.plots.count))

    def _split(self, unknowns: Array) -> list[Array]:
        return np.split(unknowns, [self.projection.size])

    def means(self, unknowns: Array) -> Array:
        low_rank, sparse = self._split(unknowns)
        means = super().means(low_rank)
        for numbers, multipliers, predictor in zip(*self.slots, strict=True):
            means[predictor] += multipliers * sparse[numbers]
        return means

    def gather(self, slope: Array) -> Array:
        slots = self.slots
        terms = slots.multipliers * slope[slots.predictors]
        return np.append(
            super().gather(slope), np.bincount(slots.unknowns.ravel(), terms.ravel(), self._spans[-1].stop)
        )

    def prior_at(self, unknowns: Array) -> tuple[float, Array]:
        low_rank, sparse = self._split(unknowns)
        by_set = [each.prior_at(sparse[span]) for each, span in zip(self.sets, self._spans, strict=True)]
        log_densities, gradients = zip(super().prior_at(low_rank), *by_set, strict=True)
        return sum(log_densities), np.concatenate(gradients)

    def factorise(self, weights: Array) -> PrecisionFactor:
        slots = self.slots
        structure = self.structure
        first, second = np.tril_indices(len(slots.predictors))
        between_slots = weights[slots.predictors[first], slots.predictors[second]]
        terms = between_slots * slots.multipliers[first] * slots.multipliers[second]
        # Two slots with the same unknown meet on the diagonal, where the product counts in both orders.
        terms[(first != second)[:, None] & (slots.unknowns[first] == slots.unknowns[second])] *= 2
        precisions = np.bincount(structure.of_plots.ravel(), terms.ravel(), len(structure.pattern.pairs.first))
        precisions[structure.of_prior] += np.concatenate([each.precisions for each in self.sets])
        sparse = structure.pattern.factorise(precisions)

        products = [self.summing(weights[slots.predictors, j]) @ design for j, design in enumerate(self.dense_designs)]
        coupling = sparse.solve(functools.reduce(np.add, products))
        columns = self.projection.columns
        matrix = columns.gram(weights)
        matrix[:-1, :-1] -= coupling.T @ coupling
        return _SparseFactor(self._dense_factor(matrix), columns, self, sparse, coupling)

    def effects(self, unknowns: Array) -> Array:
        """The usual effects, and then those of each set."""
        low_rank, sparse = self._split(unknowns)
        knots = low_rank[: self.knot_count]
        by_set = [each.effects(sparse[span], knots) for each, span in zip(self.sets, self._spans, strict=True)]
        return np.concatenate([super().effects(low_rank), *by_set])

    def unknowns(self, effects: Array) -> Array:
        usual, sparse = self._split(effects)
        low_rank = super().unknowns(usual)
        knots = low_rank[: self.knot_count]
        by_set = [each.unknowns(sparse[span], knots) for each, span in zip(self.sets, self._spans, strict=True)]
        return np.concatenate([low_rank, *by_set])
