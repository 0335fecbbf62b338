"""The posterior of the covariance parameters as a smooth surface through grids, which can be drawn from.

It follows skew and long arms, and serves wherever the parameters come in small blocks. It takes less time than an
`ImportanceSample` around a `VariationalGaussian`, which also needs gradients. `benchmarks.variants` compares the two.
"""

import functools
import itertools
import math
from collections.abc import Callable, Sequence
from dataclasses import dataclass

import numpy as np
from scipy.interpolate import RBFInterpolator
from scipy.special import logsumexp

from ppdist.core.jit import Array
from ppdist.inference.laplace.approximation import Approximation
from ppdist.inference.laplace.evaluation_cache import EvaluationCache
from ppdist.inference.laplace.lattice import Lattice, fill_lattices
from ppdist.inference.modes import Mode

_SUBDIVISIONS = (1, 15, 5, 3)  # of a cell's side, by the size of the block: 15 to 27 pieces for each cell
# A fall in log density beyond this is flattened before it is interpolated, or a wall would make the surface ring.
_STEEP_FALL = 12.0


@dataclass(frozen=True)
class _BlockSurface:
    """One block's term of the surface. Its functions take cells of the lattice, and are zero at the mode."""

    lattice: Lattice
    log_density: Callable[[Array], Array]
    centre_shift: Callable[[Array], Array]  # of the effects
    pieces: Array  # the middles of the cells' subdivisions
    cumulative: Array  # the cumulative probability of the pieces
    log_mass: float

    @classmethod
    def through(cls, lattice: Lattice, cache: EvaluationCache) -> "_BlockSurface":
        size = len(lattice.axes)
        cells = np.array(list(lattice.log_densities))
        values = np.array(list(lattice.log_densities.values()))
        falls = np.minimum(values.max() - values, 1e3)
        falls = np.minimum(falls, _STEEP_FALL) + 2 * np.log1p(np.maximum(falls - _STEEP_FALL, 0) / 2)
        log_density = _interpolant(cells, values.max() - lattice.log_densities[(0,) * size] - falls)
        shifts = np.array(cache.nearest_centres(lattice.positions(cells))) - cache.nearest_centres(lattice.origin[None])

        side = _SUBDIVISIONS[size]
        within_cell = np.array(list(itertools.product((np.arange(side) + 0.5) / side - 0.5, repeat=size)))
        pieces = np.concatenate(cells[falls < _STEEP_FALL, None] + within_cell)
        logs = log_density(pieces)
        log_mass = logsumexp(logs) + np.linalg.slogdet(lattice.axes / side)[1]
        cumulative = np.cumsum(np.exp(logs - logsumexp(logs)))
        return cls(lattice, log_density, _interpolant(cells, shifts), pieces, cumulative, log_mass)

    def draw(self, rng: np.random.Generator) -> Array:
        """Draw the block's offset from the mode."""
        size = len(self.lattice.axes)
        piece = self.pieces[np.searchsorted(self.cumulative[:-1], rng.random())]
        return self.lattice.axes @ (piece + (rng.random(size) - 0.5) / _SUBDIVISIONS[size])


def _interpolant(cells: Array, values: Array) -> Callable[[Array], Array]:
    """A cubic radial-basis spline. It is exact for a normal posterior's log, and levels off beyond the grid."""
    if len(cells) == 1:
        return lambda points: np.repeat(values, len(points), axis=0)
    spline = RBFInterpolator(cells, values, kernel="cubic", degree=2)
    low = cells.min(axis=0) - 1
    high = cells.max(axis=0) + 1
    return lambda points: spline(np.clip(points, low, high))


@dataclass(frozen=True)
class Surface(Approximation):
    """Its blocks are independent, but for a linear transform that gives them the correlations at the mode."""

    found_modes: list[Mode]
    centre_at_mode: Array
    terms: list[_BlockSurface]
    transform: Array  # turns independent offsets of the blocks into the position's offset from the mode

    is_judged_at_anchors = True

    @classmethod
    def around(cls, modes: list[Mode], cache: EvaluationCache, blocks: Sequence[slice]) -> "Surface":
        terms = [_BlockSurface.through(lattice, cache) for lattice in fill_lattices(cache, modes, blocks)]
        return cls(modes, cache.nearest_centres(modes[0].position[None])[0], terms, _transform(modes[0], blocks))

    @property
    def modes(self) -> list[Mode]:
        return self.found_modes

    @property
    def centre(self) -> Array:
        return self.centre_at_mode

    @property
    def blocks(self) -> list[slice]:
        return [term.lattice.block for term in self.terms]

    @property
    def log_mass(self) -> float:
        log_jacobian = float(np.linalg.slogdet(self.transform)[1])
        return self.modes[0].log_density + sum(term.log_mass for term in self.terms) + log_jacobian

    @property
    def own_error(self) -> float:
        """It is infinite if a grid reached its limit of points while there was still mass beyond it."""
        is_cut_short = any(term.lattice.frontier() for term in self.terms if len(term.lattice.axes))
        return math.inf if is_cut_short else 0.0

    def draw(self, rng: np.random.Generator) -> Array:
        return self.modes[0].position + self.transform @ np.concatenate([term.draw(rng) for term in self.terms])

    def anchors(self, count: int, rng: np.random.Generator) -> Array:
        return np.array([self.draw(rng) for _ in range(count if len(self.transform) else 1)])

    def draw_near(self, anchors: Array, rng: np.random.Generator) -> tuple[int, Array]:
        position = self.draw(rng)
        return int(np.square((anchors - position) @ self._whitener).sum(axis=1).argmin()), position

    @functools.cached_property
    def _whitener(self) -> Array:
        return np.linalg.cholesky(np.linalg.inv(self.modes[0].covariance))

    def log_density(self, positions: Array) -> Array:
        origin = self.modes[0].position
        untransformed = origin + np.linalg.solve(self.transform, (positions - origin).T).T
        rises = [term.log_density(term.lattice.cells(untransformed)) for term in self.terms]
        return self.modes[0].log_density + np.sum(rises, axis=0)

    def centres(self, positions: Array) -> Array:
        return self.centre + np.sum([term.centre_shift(term.lattice.cells(positions)) for term in self.terms], axis=0)


def _transform(mode: Mode, blocks: Sequence[slice]) -> Array:
    """The linear map nearest to the identity that turns the blocks' conditional covariances into the joint one."""
    precision = np.linalg.inv(mode.covariance)
    root = np.zeros(mode.covariance.shape)
    for block in blocks:
        root[block, block] = np.linalg.cholesky(precision[block, block])
    variances, directions = np.linalg.eigh(root.T @ mode.covariance @ root)
    # The grids have measured how wide each block is. Differences at the mode may not overrule them by much.
    return np.linalg.solve(root.T, (directions * np.clip(variances**0.5, 1 / math.e, math.e)) @ directions.T @ root.T)
