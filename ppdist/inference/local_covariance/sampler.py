"""Hamiltonian moves of all unknowns at once, and the pilot runs that find their metric.

A path follows the interpolated bases. Its end is then accepted by the ratio of the exact density to that one, which
makes the chain exact.
"""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np

from ppdist.core.jit import Array
from ppdist.core.linalg import blas
from ppdist.inference.local_covariance import bases
from ppdist.inference.local_covariance.bases import Bases
from ppdist.inference.local_covariance.interweaving import interweave
from ppdist.inference.local_covariance.target import LocalCovarianceTarget
from ppdist.inference.mcmc import hamiltonian
from ppdist.inference.modes import STARTS
from ppdist.inference.streams import Purpose, generator

_WINDOWS = (2, 2, 3, 4, 6, 10, 20, 30)  # a pilot's moves, after each of which it learns a metric
_KEPT = 10  # positions of a window
_MOST_STEPS = 400
_PILOT_WIDTH, _WIDTHS = 25.0, (10.0, 30.0)


@dataclass(frozen=True)
class Metric:
    """A position is the mean, plus the root times normals."""

    mean: Array
    root: Array  # upper triangular
    sds: Array  # of the plots' own normals, which come last

    @classmethod
    def at(cls, target: LocalCovarianceTarget, positions: Sequence[Array], lines: Bases) -> "Metric":
        """The inverse of the mean information there."""
        matrix, diagonal = target.information(positions[0], lines)
        for position in positions[1:]:
            for total, term in zip((matrix, diagonal), target.information(position, lines), strict=True):
                total += term
        root = blas.invert_lower(blas.cholesky(matrix / len(positions))).T.astype(np.float32, "C")
        return cls(np.mean(positions, axis=0), root, (diagonal / len(positions)) ** -0.5)

    def place(self, normals: Array) -> Array:
        size = len(self.root)
        return np.asarray(
            self.mean + np.concatenate([self.root @ normals[:size].astype(np.float32), self.sds * normals[size:]])
        )

    def normals(self, position: Array) -> Array:
        shared, own = np.split(position - self.mean, [len(self.root)])
        return np.concatenate(
            [blas.solve_vector(self.root.T.astype(np.float64, "C"), shared, transpose=True), own / self.sds]
        )

    def pull_back(self, gradient: Array) -> Array:
        size = len(self.root)
        return np.concatenate([gradient[:size].astype(np.float32) @ self.root, self.sds * gradient[size:]])


@dataclass(frozen=True)
class _Spot:
    normals: Array
    log_density: float  # with the interpolated bases
    force: Array


@dataclass(frozen=True)
class _Exact:
    position: Array  # in the metric's normals
    log_density: float


@dataclass(frozen=True)
class LocalCovarianceSampler:
    target: LocalCovarianceTarget
    metric: Metric
    length: float  # of a first step
    tuned: int  # moves that have gone into that
    width: float  # the longest path, in quarter turns
    burn_in = 20

    def resume(self, position: Array, memory: Any, lines: Bases | None = None) -> "_Walker":
        lines = lines or bases.interpolated(self.target.model, self.target.plots.sites)
        return _Walker(self, lines, self.locate(position, lines), self.exactly(position), memory or self.length)

    def locate(self, normals: Array, lines: Bases) -> _Spot:
        point = self.target(self.metric.place(normals), lines)
        force = self.metric.pull_back(point.gradient())
        force[len(self.metric.root) :] += normals[len(self.metric.root) :]
        return _Spot(normals, point.log_density, force)

    def exactly(self, normals: Array) -> _Exact:
        lines = bases.exact(self.target.model, self.target.plots.sites)
        return _Exact(normals, self.target(self.metric.place(normals), lines).log_density)


@dataclass(frozen=True)
class _Walker:
    sampler: LocalCovarianceSampler
    lines: Bases
    spot: _Spot
    at: _Exact
    memory: float  # the length of a step

    def step(self, rng: np.random.Generator, warm_up: int | None) -> tuple["_Walker", bool, int]:
        """Two moves, which a chain of the usual length needs for the slowest parameters."""
        walker, first, some = self.move(rng, warm_up)
        walker, second, more = walker.move(rng, warm_up)
        return walker, first or second, some + more

    def move(self, rng: np.random.Generator, warm_up: int | None) -> tuple["_Walker", bool, int]:
        evaluations, sampler, spot = 0, self.sampler, self.spot

        def locate(normals: Array) -> _Spot:
            nonlocal evaluations
            evaluations += 1
            return self.sampler.locate(normals, self.lines)

        end, chance = hamiltonian.move(
            locate, self.spot, self.memory, rng, self.sampler.width, _MOST_STEPS, len(sampler.metric.root)
        )
        gain = sampler.exactly(end.normals).log_density - end.log_density - self.at.log_density + spot.log_density
        spot = end if -rng.exponential() < gain else spot
        position = sampler.metric.normals(interweave(sampler.target, sampler.metric.place(spot.normals), rng))
        length = self.memory if warm_up is None else hamiltonian.tune(self.memory, chance, warm_up + sampler.tuned)
        return sampler.resume(position, length, self.lines), spot is not self.spot, evaluations

    def draw(self, rng: np.random.Generator) -> dict[str, Any]:
        return self.sampler.target.report(self.sampler.metric.place(self.spot.normals))


def pilot(target: LocalCovarianceTarget, seed: int, number: int) -> dict[str, Any]:
    """From a start of its own. Returns some of its last positions, its step and its evaluations."""
    rng, lines = generator(seed, Purpose.EXPLORE, number), bases.interpolated(target.model, target.plots.sites)
    share, reach = STARTS[number % len(STARTS)]
    positions, length, evaluations = [target.start(share, (0.3 * reach) ** 0.5)], 0.1, 0
    positions[0][target.spans[3].start :] = 0.1 * rng.standard_normal(target.spans[4].stop - target.spans[3].start)
    for window, moves in enumerate(_WINDOWS):
        sampler = LocalCovarianceSampler(
            target, metric := Metric.at(target, positions, lines), length, window, min(2.0 * moves, _PILOT_WIDTH)
        )
        walker, positions = sampler.resume(metric.normals(positions[-1]), None, lines), []
        for iteration in range(moves):
            walker, _, taken = walker.move(rng, iteration)
            positions, evaluations = [*positions, metric.place(walker.spot.normals)], evaluations + taken
        positions, length = positions[:: -max(moves // _KEPT, 1)][:_KEPT][::-1], walker.memory
    return {"positions": np.array(positions).tolist(), "length": length, "evaluations": evaluations}


def pooled(target: LocalCovarianceTarget, pilots: Sequence[dict[str, Any]]) -> LocalCovarianceSampler:
    positions = [np.array(each) for record in pilots for each in record["positions"]]
    metric = Metric.at(target, positions, bases.interpolated(target.model, target.plots.sites))
    # Ridges are bent, so the information understates how far the parameters range, and paths must make up for that.
    size = target.parameters.size
    sds = np.std(positions, axis=0)[:size] / np.linalg.norm(metric.root[:size], axis=1)
    length, width = np.median([record["length"] for record in pilots]), np.clip(2 * sds.max(), *_WIDTHS)
    return LocalCovarianceSampler(target, metric, float(length), _WINDOWS[-1], float(width))
