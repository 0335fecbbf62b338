"""Adaptive multiple importance sampling (Cornuet et al. 2012), for a chain's proposal or for draws themselves.

After each round a mixture is fitted to all points so far, weighted against the average of the rounds' proposals.
Variance parameters have posteriors with long, bent arms, and a chain sticks in any arm that its proposal underrates.
So the rounds aim at a tempered posterior, and spend half of their points around those that they have underrated most.
"""

import math
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from functools import cached_property, partial
from typing import Any

import numpy as np
from scipy.special import logsumexp, softmax

from ppdist.core.jit import Array
from ppdist.inference.mixture import Mixture, fit_mixture
from ppdist.inference.modes import Mode
from ppdist.inference.stages import LOWEST, Codec, Stages
from ppdist.inference.streams import Purpose, generator
from ppdist.inference.targets.target import Density
from ppdist.progress import meter

# Up to this many parameters, a proposal from these rounds gives several times the effective draws per second of
# Hamiltonian moves, on the fits of `benchmarks.references`. With more, Hamiltonian moves do better.
MOST_PARAMETERS = 8
FEW_PARAMETERS = 5  # with more, a mixture fits less closely, and batches are twice as large

# The rest are round numbers, which trade evaluations during tuning against how well the arms are covered.
ROUNDS = 8
_FEWEST_ROUNDS = 2  # for a posterior that is close to normal
_SPARE_ROUNDS = 16  # for a posterior that `ROUNDS` leave thinly covered
_CLOSING_ROUNDS = 3  # aim at the posterior itself, where the points are to be its draws
_BATCHES = 4  # the independent tasks of a round
_BATCH_SIZE = 32
_TEMPERING = 0.45  # the power of the posterior that the rounds explore
_FRONTIER = 6  # the number of most underrated points that get a component of their own
_DEFENSIVE_SHARE = 0.2  # of the final proposal, which goes on exploring
_MOST_COMPONENTS = 8
_POINTS_PER_DIMENSION = 8  # the effective points that a component needs, for each parameter
_NEGLIGIBLE_FALL = 12  # a point this far below the mode in log density says nothing about arms


@dataclass(frozen=True)
class Batch:
    """The points that one task has drawn and evaluated."""

    points: Array  # (n, d)
    log_densities: Array  # at least `LOWEST`


def _encode_batch(batch: Batch) -> list[Any]:
    return [batch.points.tolist(), batch.log_densities.tolist()]


def _decode_batch(record: list[Any]) -> Batch:
    return Batch(points=np.array(record[0]), log_densities=np.array(record[1]))


_BATCH_CODEC = Codec(_encode_batch, _decode_batch)


@dataclass(frozen=True)
class WeightedSample:
    """The points of all rounds so far."""

    proposals: tuple[Mixture, ...]  # one for each round
    points: Array  # (n, d)
    log_densities: Array  # (n,): of the posterior
    log_proposals: Array  # (rounds, n): the log density of each round's proposal at every point

    @classmethod
    def empty(cls, parameters: int) -> "WeightedSample":
        return cls((), np.empty((0, parameters)), np.empty(0), np.empty((0, 0)))

    def with_round(self, proposal: Mixture, batches: Sequence[Batch]) -> "WeightedSample":
        points = np.concatenate([self.points, *(batch.points for batch in batches)])
        log_densities = np.concatenate([self.log_densities, *(batch.log_densities for batch in batches)])
        new = points[len(self.points) :]
        by_earlier = np.reshape([earlier.log_density(new) for earlier in self.proposals], (self.rounds, len(new)))
        log_proposals = np.block([[self.log_proposals, by_earlier], [proposal.log_density(points)]])
        return WeightedSample((*self.proposals, proposal), points, log_densities, log_proposals)

    @property
    def rounds(self) -> int:
        return len(self.proposals)

    @cached_property
    def _log_mean_proposal(self) -> Array:
        return logsumexp(self.log_proposals, axis=0) - math.log(self.rounds)

    @property
    def weights(self) -> Array:
        """The normalised importance weights."""
        return softmax(self.log_densities - self._log_mean_proposal)

    @property
    def log_mass(self) -> float:
        """The log of the density's integral, from the closing rounds, each weighted against its own proposal.

        A later proposal is fitted to the earlier points, so weighting those against it would bias the estimate.
        """
        log_own_proposal = self.log_proposals.reshape(self.rounds, self.rounds, -1).diagonal().T
        log_ratios = (self.log_densities.reshape(log_own_proposal.shape) - log_own_proposal)[-_CLOSING_ROUNDS:]
        return float(logsumexp(log_ratios)) - math.log(log_ratios.size)

    def posterior_proposal(self) -> Mixture:
        """A nearly normal mixture that is fitted to the posterior itself, with a share that goes on exploring."""
        fitted = _fit(self.points, self.log_densities - self._log_mean_proposal, _MOST_COMPONENTS, freedom=30.0)
        return fitted.blend(self.exploring_proposal(), _DEFENSIVE_SHARE)

    def exploring_proposal(self) -> Mixture:
        """A heavy-tailed mixture: half fitted to the tempered posterior, and half around the most underrated points."""
        log_weights = _TEMPERING * self.log_densities - self._log_mean_proposal
        underrated = np.argsort(log_weights)[-_FRONTIER:]
        scale = 0.7 * _fit(self.points, log_weights, 1, freedom=30.0).scales
        frontier = Mixture(
            weights=0.99 * softmax(log_weights[underrated]) + 0.01 / _FRONTIER,
            means=self.points[underrated],
            scales=np.repeat(scale, _FRONTIER, axis=0),
            freedoms=np.full(_FRONTIER, 4.0),
        )
        return _fit(self.points, log_weights, _MOST_COMPONENTS, freedom=6.0).blend(frontier, 0.5)


def sample_for_proposal(stages: Stages, density: Density, modes: Sequence[Mode], seed: int) -> WeightedSample:
    """Explore the posterior until the points are enough to fit a chain's proposal, or the spare rounds run out."""
    rounds = _Rounds(stages, density, modes, seed)
    sample = rounds.explore()
    if _is_covered(modes, sample):
        return sample
    return rounds.run("Tuning further", _SPARE_ROUNDS, sample, rounds.next_proposal)


def sample_for_draws(stages: Stages, density: Density, modes: Sequence[Mode], seed: int) -> WeightedSample:
    """Explore the posterior, and close with rounds that aim at it, whose points are worth drawing."""
    rounds = _Rounds(stages, density, modes, seed)
    return rounds.run("Weighing", _CLOSING_ROUNDS, rounds.explore(), WeightedSample.posterior_proposal)


def typical_evaluations(parameters: int) -> int:
    """The cost of `sample_for_proposal`. With many parameters, a posterior with arms tends to need the spare rounds."""
    rounds = ROUNDS if parameters <= FEW_PARAMETERS else ROUNDS + _SPARE_ROUNDS
    return rounds * _BATCHES * _batch_size(parameters)


@dataclass(frozen=True)
class _Rounds:
    """Runs each round as one stage."""

    stages: Stages
    density: Density
    modes: Sequence[Mode]
    seed: int

    def explore(self) -> WeightedSample:
        return self.run("Tuning", ROUNDS, WeightedSample.empty(len(self.modes[0].position)), self.next_proposal)

    def next_proposal(self, sample: WeightedSample) -> Mixture | None:
        if not sample.rounds:
            return first_proposal(self.modes)
        return None if _is_covered(self.modes, sample) else sample.exploring_proposal()

    def run(
        self, title: str, count: int, sample: WeightedSample, choose: Callable[[WeightedSample], Mixture | None]
    ) -> WeightedSample:
        """Add up to `count` rounds to the sample, for as long as `choose` gives a proposal."""
        last = sample.rounds + count
        with meter(title, count * _BATCHES) as advance:
            while sample.rounds < last:
                proposal = choose(sample)
                if proposal is None:
                    break
                tasks = {
                    f"tuning/{number}": partial(_draw_batch, self.density, proposal, self.seed, number)
                    for number in range(sample.rounds * _BATCHES, (sample.rounds + 1) * _BATCHES)
                }
                sample = sample.with_round(proposal, self.stages.run(tasks, _BATCH_CODEC, advance))
            advance((last - sample.rounds) * _BATCHES)
        return sample


def _draw_batch(density: Density, proposal: Mixture, seed: int, number: int) -> Batch:
    rng = generator(seed, Purpose.EXPLORE, number)
    points = np.array([proposal.draw(rng) for _ in range(_batch_size(proposal.dimension))])
    return Batch(points, np.array([max(density.evaluate(point).log_density, LOWEST) for point in points]))


def _batch_size(parameters: int) -> int:
    return _BATCH_SIZE if parameters <= FEW_PARAMETERS else 2 * _BATCH_SIZE


def first_proposal(modes: Sequence[Mode]) -> Mixture:
    """A t of twice the width at every mode, weighted by its mass, but never so little that it goes unvisited."""
    weights = softmax([mode.log_mass for mode in modes]) + 0.05
    return Mixture(
        weights=weights / weights.sum(),
        means=np.array([mode.position for mode in modes]),
        scales=np.array([4 * mode.covariance for mode in modes]),
        freedoms=np.full(len(modes), 4.0),
    )


def _is_covered(modes: Sequence[Mode], sample: WeightedSample) -> bool:
    """Whether exploring can stop. It stops early if the posterior has no arms, as with very many plots.

    Otherwise it takes d³ effective points for d parameters, so that several components can be fitted. With only one,
    chains stick in a bent posterior.
    """
    if sample.rounds < ROUNDS:
        return sample.rounds >= _FEWEST_ROUNDS and not _has_arms(modes, sample)
    return bool(1 / (sample.weights @ sample.weights) >= sample.points.shape[1] ** 3)


def _has_arms(modes: Sequence[Mode], sample: WeightedSample) -> bool:
    """Whether, somewhere that it has mass, the posterior falls less than half as fast as the normal at its mode."""
    best = max(modes, key=lambda mode: mode.log_density)
    offsets = np.concatenate([[mode.position for mode in modes], sample.points]) - best.position
    fall = best.log_density - np.concatenate([[mode.log_density for mode in modes], sample.log_densities])
    normal_fall = 0.5 * np.sum(offsets @ np.linalg.inv(best.covariance) * offsets, axis=1)
    return not np.all((fall > _NEGLIGIBLE_FALL) | (fall > normal_fall / 2 - 0.5))


def _fit(points: Array, log_weights: Array, most_components: int, freedom: float) -> Mixture:
    """Fit as many components as the effective number of points allows."""
    # Capping the three largest weights lets the fit move towards a lone high point without collapsing onto it.
    weights = softmax(np.minimum(log_weights, np.sort(log_weights)[-4]))
    weights /= weights @ weights
    components = int(np.clip(weights.sum() // (_POINTS_PER_DIMENSION * points.shape[1]), 1, most_components))
    return fit_mixture(points, weights, components, freedom)
