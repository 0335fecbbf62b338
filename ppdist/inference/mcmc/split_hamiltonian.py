"""Hamiltonian moves of many kernel parameters, and the pilot runs that tune them.

The pilots pool what they find, because one chain's warm-up is too short to learn dozens of covariances. The metric is
the geometric mean of the positions' covariance and the inverse of the gradients'. For a normal posterior the two are
the same, so few draws give it exactly. For a bent one it weighs length against stiffness.
"""

import itertools
from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from ppdist.core.jit import Array
from ppdist.inference.mcmc import hamiltonian
from ppdist.inference.modes import eigen
from ppdist.inference.streams import Purpose, generator
from ppdist.inference.targets.marginal import Slice, slope_of

PILOTS = 4
ROUNDS = (12, 20, 40)  # moves of each pilot
LAST_ROUND = 15  # which only tunes the step
_LAG = 10.0  # in log density, beyond three of its SDs


@dataclass(frozen=True)
class _Whitened:
    point: Any
    normals: Array
    force: Array

    @property
    def log_density(self) -> float:
        return float(self.point.log_density)


@dataclass(frozen=True)
class SplitHamiltonian:
    """A `Mover`. The points of its density have gradients."""

    mean: Array
    root: Array  # of the metric
    step: float = hamiltonian.FIRST_STEP
    width: float = 1.5

    def move(self, density: Callable[[Array], Any], current: Any, rng: np.random.Generator) -> tuple[Any, bool, int]:
        end, _, evaluations = self.attempt(density, current, current.position, rng)
        return end.point, end.point is not current, evaluations

    def attempt(
        self, density: Callable[[Array], Any], current: Any, position: Array, rng: np.random.Generator
    ) -> tuple[_Whitened, float, int]:
        """Where it ends, its probability of being accepted, and the evaluations that it took."""
        evaluations = 0

        def whitened(point: Any, normals: Array) -> _Whitened:
            return _Whitened(point, normals, point.gradient() @ self.root + normals)

        def locate(normals: Array) -> _Whitened:
            nonlocal evaluations
            evaluations += 1
            return whitened(density(self.mean + self.root @ normals), normals)

        start = whitened(current, np.linalg.solve(self.root, position - self.mean))
        return *hamiltonian.move(locate, start, self.step, rng, self.width), evaluations

    def learned(self, flights: Sequence["WarmUpWindow"], *, metric: bool) -> "SplitHamiltonian":
        """With the step of the latest pilots, and with the metric that their last two rounds give."""
        step = float(np.exp(np.mean([np.log(flight.step) for flight in flights[-PILOTS:]])))
        if not metric:
            return replace(self, step=step)
        kept = flights[-2 * PILOTS :]
        positions, slopes = (np.vstack([getattr(each, name) for each in kept]) for name in ("positions", "gradients"))
        offsets = np.linalg.solve(self.root, (positions - positions.mean(axis=0)).T)
        slopes = ((slopes - slopes.mean(axis=0)) @ self.root).T
        # The old metric counts as a few draws, in case the pilots have hardly moved.
        spread, stiffness = (each @ each.T + 3 * np.eye(len(each)) for each in (offsets, slopes))
        factor = np.linalg.cholesky(stiffness)
        squares, directions = eigen(factor.T @ spread @ factor)
        half = self.root @ np.linalg.solve(factor.T, directions * squares**0.25)
        width = max(squares[-1] ** 0.5 / (len(positions) + 3), 1.0)
        return SplitHamiltonian(positions.mean(axis=0), np.linalg.cholesky(half @ half.T), step, float(width))


@dataclass(frozen=True)
class WarmUpWindow:
    """One pilot's round."""

    positions: list[list[float]]
    gradients: list[list[float]]
    height: float  # the mean log density
    step: float
    evaluations: int

    def to_record(self) -> dict[str, Any]:
        return vars(self)


def rallied(flights: Sequence[WarmUpWindow]) -> list[WarmUpWindow]:
    """One round's, with a leader's in place of any that is caught in a mode of no mass.

    Such a pilot would stretch the metric across the gap, and leave its chain there.
    """
    floor = max(each.height for each in flights) - _LAG - 3 * (len(flights[0].positions[0]) / 2) ** 0.5
    leaders = itertools.cycle(each for each in flights if each.height >= floor)
    return [each if each.height >= floor else replace(next(leaders), evaluations=each.evaluations) for each in flights]


def fly(
    density: Callable[[Array], Slice],
    glide: SplitHamiltonian,
    starts: Sequence[Array],
    moves: int,
    seed: int,
    number: int,
) -> WarmUpWindow:
    """From the first of `starts` that has a gradient."""
    rng, evaluations = generator(seed, Purpose.EXPLORE, number), 1
    positions, gradients, heights, steps = [], [], [], []
    position, current = next((at, found) for at in starts if slope_of(found := density(at)) is not None)
    for iteration in range(moves):
        end, chance, taken = glide.attempt(density, current, position, rng)
        position, current, evaluations = glide.mean + glide.root @ end.normals, end.point, evaluations + taken
        glide = replace(glide, step=hamiltonian.tune(glide.step, chance, iteration + 2 * (number // PILOTS)))
        positions.append(position.tolist())
        gradients.append(current.gradient().tolist())
        heights.append(end.log_density)
        steps.append(glide.step)
    first = 0 if number >= PILOTS else moves // 3  # the very first moves are still on their way
    height, step = np.mean(heights[moves // 3 :]), np.exp(np.log(steps[moves // 3 :]).mean())
    return WarmUpWindow(positions[first:], gradients[first:], float(height), float(step), evaluations)
