"""For each block of parameters, a grid along the posterior's axes that spreads for as far as there is mass.

The other blocks stay at the mode meanwhile, so the design grows linearly with their number.
"""

import itertools
from collections.abc import Sequence
from dataclasses import dataclass, field

import numpy as np

from ppdist.core.jit import Array
from ppdist.core.linalg.symmetric import eigen
from ppdist.inference.laplace.evaluation_cache import EvaluationCache
from ppdist.inference.modes import Mode

# These are round numbers, which trade evaluations against the accuracy of the surface.
_SPACING = 1.3  # in posterior SDs
_WIDEST_SPACING = 0.9  # on the unconstrained scale
_DEPTH = 7.0  # a point whose log density is less far below the highest has its neighbours evaluated
_MOST_POINTS = 3000

_Cell = tuple[int, ...]


@dataclass(frozen=True)
class Lattice:
    """The grid of one block. A *cell* is a point in units of the grid's steps."""

    origin: Array  # a whole position
    block: slice
    axes: Array  # its columns are the steps of the grid, within the block
    log_densities: dict[_Cell, float] = field(default_factory=dict)  # fills up as the grid spreads

    def positions(self, cells: Array) -> Array:
        positions = np.tile(self.origin, (len(cells), 1))
        positions[:, self.block] += cells @ self.axes.T
        return positions

    def cells(self, positions: Array) -> Array:
        return np.linalg.solve(self.axes, (positions - self.origin)[:, self.block].T).T

    def frontier(self) -> list[_Cell]:
        """The cells that are next to one with mass, and have not been evaluated."""
        floor = max(self.log_densities.values()) - _DEPTH
        high = np.array([cell for cell, value in self.log_densities.items() if value > floor], dtype=int)
        steps = np.eye(len(self.axes), dtype=int)
        neighbours = {tuple(cell) for step in (*steps, *-steps) for cell in (high + step).tolist()}
        return sorted(neighbours - self.log_densities.keys())


def fill_lattices(cache: EvaluationCache, modes: Sequence[Mode], blocks: Sequence[slice]) -> list[Lattice]:
    """Lay grids along the first mode's axes. They also spread from the other modes, in case a valley lies between."""
    precision = np.linalg.inv(modes[0].covariance)
    coarseness = _coarseness(len(precision), cheap=cache.marginal.is_cheap)
    lattices = []
    waves = []
    for block in blocks:
        curvatures, directions = eigen(precision[block, block])
        axes = coarseness * directions * np.minimum(_SPACING * curvatures**-0.5, _WIDEST_SPACING)
        lattice = Lattice(modes[0].position, block, axes)
        at_modes = np.rint(lattice.cells(np.array([mode.position for mode in modes]))).astype(int).tolist()
        lattices.append(lattice)
        waves.append(sorted({*map(tuple, at_modes), *itertools.product((-1, 0, 1), repeat=len(axes))}))
    while any(waves):
        points = [lattice.positions(np.array(wave)) for lattice, wave in zip(lattices, waves, strict=True) if wave]
        values = iter(cache.log_densities(np.vstack(points)))
        for lattice, wave in zip(lattices, waves, strict=True):
            lattice.log_densities.update({cell: next(values) for cell in wave})
        waves = [lattice.frontier() if len(lattice.log_densities) < _MOST_POINTS else [] for lattice in lattices]
    return lattices


def _coarseness(parameters: int, *, cheap: bool) -> float:
    """A factor on the spacing: finer for two parameters that cost little, and coarser for many that cost much."""
    if parameters <= 2:
        return 0.65 if cheap else 1.0
    return 1.0 if cheap else 1.3
