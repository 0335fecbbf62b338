"""Metropolis-Hastings jumps to and from the *plateau* on which a range is so short that its process is mere noise.

The plateau may hold a few percent of the posterior, behind a valley. A Hamiltonian path seldom gets there, and then
stays for dozens of steps. A jump renews one block of a chart: the process's range, and its nugget's share. Most tries
from the bulk are given up at once, so that there can be several for a chain that is on the plateau.
"""

import contextlib
import functools
import math
from dataclasses import dataclass

import numpy as np

from ppdist.core.jit import Array
from ppdist.inference.mixture import Mixture
from ppdist.inference.targets.chart import Chart
from ppdist.inference.targets.target import NUMERICAL_ERRORS, Density, Evaluation

# These are round numbers, which were tried on the species of `benchmarks.species`. Lengths are in the normal's SDs.
_TRIES = 6  # for each block in a step
_OUTWARD_SHARE = 0.015  # of the tries from the bulk, that are made
_EDGE = -3.5  # of the bulk, in the range
_PLATEAU = np.array([-9.0, -0.8])  # where a jump to it aims
_PLATEAU_SDS = np.array([3.5, 1.1])
_FREEDOM = 8.0


@dataclass(frozen=True)
class PlateauJumps:
    """The bulk is roughly this normal over the chart's points."""

    target: Density
    chart: Chart
    mean: Array
    root: Array  # the Cholesky factor of its covariance

    def sweep(self, state: Evaluation, point: Array, rng: np.random.Generator) -> tuple[Evaluation, int]:
        """Try each block in turn, from a state and its point. Returns the last state, and the evaluations."""
        evaluations = 0
        for block in np.tile(self.chart.blocks, (_TRIES, 1)):
            is_outward = self._is_in_bulk(point, block)
            if is_outward and rng.random() > _OUTWARD_SHARE:
                continue
            bulk, plateau = self._proposals(point, block)
            there, back = (plateau, bulk) if is_outward else (bulk, plateau)
            candidate = point.copy()
            candidate[block] = there.draw(rng)
            if self._is_in_bulk(candidate, block) == is_outward:
                continue
            log_ratio = back.log_density(point[None, block])[0] - there.log_density(candidate[None, block])[0]
            log_ratio += math.log(_OUTWARD_SHARE) * (-1 if is_outward else 1)
            evaluations += 1
            with contextlib.suppress(*NUMERICAL_ERRORS):
                with np.errstate(over="raise", divide="raise", invalid="raise"):
                    positions, log_volumes = self.chart.positions(np.array([point, candidate]))
                evaluation = self.target.evaluate(positions[1])
                log_ratio += evaluation.log_density - state.log_density + log_volumes[1] - log_volumes[0]
                if -rng.exponential() < log_ratio:
                    state = evaluation
                    point = candidate
        return state, evaluations

    @functools.cached_property
    def _sds(self) -> Array:
        return np.asarray(np.linalg.norm(self.root, axis=1))

    def _is_in_bulk(self, point: Array, block: Array) -> bool:
        place = block[0]
        return bool(point[place] > self.mean[place] + _EDGE * self._sds[place])

    def _proposals(self, point: Array, block: Array) -> tuple[Mixture, Mixture]:
        """Those of a block in the bulk, given the point's other numbers, and on the plateau."""
        precision = np.linalg.inv(self.root @ self.root.T)[block]
        conditional = np.linalg.inv(precision[:, block])
        bulk = Mixture.single(point[block] - conditional @ precision @ (point - self.mean), conditional, _FREEDOM)
        sds = self._sds[block]
        return bulk, Mixture.single(self.mean[block] + _PLATEAU * sds, np.diag((_PLATEAU_SDS * sds) ** 2), _FREEDOM)
