"""The design: for each block of parameters, a grid along the posterior's axes, spread for as far as there is mass.

The other blocks stay at the mode meanwhile, so the design grows linearly with their number.
"""

import itertools
from collections.abc import Sequence
from dataclasses import dataclass, field

import numpy as np

from ppdist.core.jit import Array
from ppdist.inference.laplace.evaluation_cache import EvaluationCache
from ppdist.inference.modes import Mode, eigen

_SPACING, _WIDEST_SPACING = 1.3, 0.9  # in SDs, and on the log scale
_DEPTH = 7.0  # a point less far below the highest has its neighbours evaluated
_MOST_POINTS = 3000

_Cell = tuple[int, ...]


@dataclass(frozen=True)
class Lattice:
    origin: Array
    block: slice
    axes: Array  # columns: the steps of the grid, within the block
    heights: dict[_Cell, float] = field(default_factory=dict)

    def positions(self, cells: Array) -> Array:
        positions = np.tile(self.origin, (len(cells), 1))
        positions[:, self.block] += cells @ self.axes.T
        return positions

    def cells(self, positions: Array) -> Array:
        return np.linalg.solve(self.axes, (positions - self.origin)[:, self.block].T).T

    def frontier(self) -> list[_Cell]:
        top, steps = max(self.heights.values()), np.eye(len(self.axes), dtype=int)
        high = np.array([cell for cell, height in self.heights.items() if height > top - _DEPTH], dtype=int)
        neighbours = {tuple(cell) for step in (*steps, *-steps) for cell in (high + step).tolist()}
        return sorted(neighbours - self.heights.keys())


def spread(survey: EvaluationCache, modes: Sequence[Mode], blocks: Sequence[slice], *, cheap: bool) -> list[Lattice]:
    """Along the axes of the first mode. The grid also spreads from the others, in case a valley lies between."""
    lattices, waves, precision = [], [], np.linalg.inv(modes[0].covariance)
    # Finer for two parameters that cost little, and coarser for many that cost much.
    coarseness = (0.65 if cheap else 1.0) if len(precision) <= 2 else (1.0 if cheap else 1.3)
    for block in blocks:
        curvatures, directions = eigen(precision[block, block])
        axes = coarseness * directions * np.minimum(_SPACING * curvatures**-0.5, _WIDEST_SPACING)
        lattices.append(lattice := Lattice(modes[0].position, block, axes))
        seeds = np.rint(lattice.cells(np.array([mode.position for mode in modes]))).astype(int).tolist()
        waves.append(sorted({*map(tuple, seeds), *itertools.product((-1, 0, 1), repeat=len(axes))}))
    while any(waves):
        points = [lattice.positions(np.array(wave)) for lattice, wave in zip(lattices, waves, strict=True) if wave]
        heights = iter(survey.heights(np.vstack(points)))
        for lattice, wave in zip(lattices, waves, strict=True):
            lattice.heights.update({cell: next(heights) for cell in wave})
        waves = [lattice.frontier() if len(lattice.heights) < _MOST_POINTS else [] for lattice in lattices]
    return lattices
