"""The posterior of the kernel parameters as a smooth surface through the design, which can be drawn from."""

import functools
import itertools
import math
from collections.abc import Callable, Sequence
from dataclasses import dataclass

import numpy as np
from scipy.interpolate import RBFInterpolator
from scipy.special import logsumexp

from ppdist.core.jit import Array
from ppdist.inference.laplace.evaluation_cache import EvaluationCache
from ppdist.inference.laplace.lattice import Lattice, spread
from ppdist.inference.modes import Mode

_SUBDIVISIONS = (1, 15, 5, 3)  # of a cell's side, by the size of the block
_STEEP = 12.0  # falls beyond this are flattened before they are interpolated, or a wall would make the surface ring


@dataclass(frozen=True)
class _Sheet:
    """One block's part. It is zero at the mode, and takes the cells of its lattice."""

    lattice: Lattice
    rise: Callable[[Array], Array]  # of the log density
    drift: Callable[[Array], Array]  # of the effects' centre
    pieces: Array  # the middles of the cells' subdivisions
    shares: Array  # cumulative
    log_mass: float

    @classmethod
    def through(cls, lattice: Lattice, survey: EvaluationCache) -> "_Sheet":
        size, cells, heights = len(lattice.axes), np.array([*lattice.heights]), np.array([*lattice.heights.values()])
        falls = np.minimum(heights.max() - heights, 1e3)
        falls = np.minimum(falls, _STEEP) + 2 * np.log1p(np.maximum(falls - _STEEP, 0) / 2)
        rise = _interpolant(cells, heights.max() - lattice.heights[(0,) * size] - falls)
        centres = np.array(survey.nearest(lattice.positions(cells))) - survey.nearest(lattice.origin[None])
        side = _SUBDIVISIONS[size]
        within = np.array([*itertools.product((np.arange(side) + 0.5) / side - 0.5, repeat=size)])
        pieces = np.concatenate(cells[falls < _STEEP, None] + within)
        logs = rise(pieces)
        log_mass = logsumexp(logs) + np.linalg.slogdet(lattice.axes / side)[1]
        shares = np.cumsum(np.exp(logs - logsumexp(logs)))
        return cls(lattice, rise, _interpolant(cells, centres), pieces, shares, log_mass)

    def draw(self, rng: np.random.Generator) -> Array:
        """The block's offset from the mode."""
        piece, size = self.pieces[np.searchsorted(self.shares[:-1], rng.random())], len(self.lattice.axes)
        return self.lattice.axes @ (piece + (rng.random(size) - 0.5) / _SUBDIVISIONS[size])


def _interpolant(cells: Array, values: Array) -> Callable[[Array], Array]:
    """Exact for a quadratic, and so for a normal posterior. It levels off beyond the design."""
    if len(cells) == 1:
        return lambda points: np.repeat(values, len(points), axis=0)
    spline, low, high = RBFInterpolator(cells, values, kernel="cubic", degree=2), cells.min(axis=0), cells.max(axis=0)
    return lambda points: spline(np.clip(points, low - 1, high + 1))


@dataclass(frozen=True)
class Surface:
    """An `Approximation`. Its blocks are independent, but for a stretch that gives them the mode's curvature."""

    modes: list[Mode]  # the best first
    centre: Array  # of the effects, at that one
    sheets: list[_Sheet]
    stretch: Array

    @classmethod
    def around(cls, modes: list[Mode], survey: EvaluationCache, blocks: Sequence[slice], *, cheap: bool) -> "Surface":
        sheets = [_Sheet.through(lattice, survey) for lattice in spread(survey, modes, blocks, cheap=cheap)]
        return cls(modes, survey.nearest(modes[0].position[None])[0], sheets, _stretch(modes[0], blocks))

    @property
    def log_mass(self) -> float:
        """The log marginal likelihood."""
        log_stretch = float(np.linalg.slogdet(self.stretch)[1])
        return self.modes[0].log_density + sum(sheet.log_mass for sheet in self.sheets) + log_stretch

    @property
    def is_cut_short(self) -> bool:
        """Whether a grid reached its limit of points while there was still mass beyond it."""
        return any(sheet.lattice.frontier() for sheet in self.sheets if len(sheet.lattice.axes))

    def draw(self, rng: np.random.Generator) -> Array:
        return self.modes[0].position + self.stretch @ np.concatenate([sheet.draw(rng) for sheet in self.sheets])

    def anchors(self, count: int, rng: np.random.Generator) -> Array:
        return np.array([self.draw(rng) for _ in range(count if len(self.stretch) else 1)])

    def draw_near(self, anchors: Array, rng: np.random.Generator) -> tuple[int, Array]:
        position = self.draw(rng)
        return int(np.square((anchors - position) @ self._whitener).sum(axis=1).argmin()), position

    @functools.cached_property
    def _whitener(self) -> Array:
        return np.linalg.cholesky(np.linalg.inv(self.modes[0].covariance))

    def log_density(self, positions: Array) -> Array:
        origin = self.modes[0].position
        unstretched = origin + np.linalg.solve(self.stretch, (positions - origin).T).T
        rises = [sheet.rise(sheet.lattice.cells(unstretched)) for sheet in self.sheets]
        return self.modes[0].log_density + np.sum(rises, axis=0)

    def centres(self, positions: Array) -> Array:
        return self.centre + np.sum([sheet.drift(sheet.lattice.cells(positions)) for sheet in self.sheets], axis=0)


def _stretch(mode: Mode, blocks: Sequence[slice]) -> Array:
    """The least map that turns the blocks' conditional covariances into the joint one."""
    precision, root = np.linalg.inv(mode.covariance), np.zeros(mode.covariance.shape)
    for block in blocks:
        root[block, block] = np.linalg.cholesky(precision[block, block])
    variances, directions = np.linalg.eigh(root.T @ mode.covariance @ root)
    # The grids have measured how wide each block is. Differences at the mode may not overrule them by much.
    return np.linalg.solve(root.T, (directions * np.clip(variances**0.5, 1 / math.e, math.e)) @ directions.T @ root.T)
