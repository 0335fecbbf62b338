"""Learning the chains' proposal, in rounds of importance sampling.

After each round a mixture is fitted to all points so far, weighted against the average of the rounds' proposals
(Cornuet et al. 2012, "Adaptive multiple importance sampling"). Variance parameters have posteriors with long, bent
arms, and a chain sticks in any arm that its proposal underrates. So the rounds aim at a flattened posterior, and
spend half of their points around those that they have underrated most.
"""

import math
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np
from scipy.special import logsumexp, softmax

from ppdist.core.jit import Array
from ppdist.inference.mcmc.metropolis import Proposal
from ppdist.inference.mcmc.mixture import Mixture, fit_mixture
from ppdist.inference.modes import Mode, climb
from ppdist.inference.streams import Purpose, generator
from ppdist.inference.targets.marginal import LOWEST

ROUNDS, BATCHES, _BATCH_SIZE = 8, 4, 32  # the batches of a round are independent tasks
SPARE_ROUNDS = 16  # for a posterior that those leave thinly covered
CLOSING_ROUNDS = 3  # where the points themselves are to be drawn
MOST_PARAMETERS = 8  # measured: with more, Hamiltonian moves do better
_FEW_PARAMETERS = 5  # with more, batches are twice as large, and a chain tries three proposals for each draw
_FEWEST_ROUNDS = 2
_FLATTENING = 0.45  # the power of the posterior that the rounds explore
_FRONTIER = 6  # points
_DEFENCE = 0.2  # the share of the final proposal that goes on exploring

Height = Callable[[Array], float]  # the log density


@dataclass(frozen=True)
class Batch:
    points: Array
    log_densities: Array  # finite, because checkpoints are JSON

    def to_record(self) -> list[Any]:
        return [self.points.tolist(), self.log_densities.tolist()]

    @classmethod
    def from_record(cls, record: list[Any]) -> "Batch":
        return cls(*map(np.array, record))


def search(height: Height, start: Array) -> Mode:
    return climb(lambda points: np.array([height(point) for point in points]), start)


def explore(height: Height, proposal: Mixture, seed: int, number: int) -> Batch:
    rng = generator(seed, Purpose.EXPLORE, number)
    points = np.array([proposal.draw(rng) for _ in range(batch_size(proposal.means.shape[1]))])
    return Batch(points, np.array([max(height(point), LOWEST) for point in points]))


def first_proposal(modes: Sequence[Mode]) -> Mixture:
    """A wide t at every mode, weighted by its mass, but never so little that it goes unvisited."""
    weights = softmax([mode.log_mass for mode in modes]) + 0.05
    return Mixture(
        weights / weights.sum(),
        np.array([mode.position for mode in modes]),
        np.array([4 * mode.covariance for mode in modes]),
        np.full(len(modes), 4.0),
    )


@dataclass(frozen=True)
class Sampled:
    """All points so far."""

    proposals: tuple[Mixture, ...]  # of each round
    points: Array
    log_densities: Array
    log_by_round: Array  # the density of each round's proposal, as (rounds, points)

    @classmethod
    def nothing(cls, parameters: int) -> "Sampled":
        return cls((), np.empty((0, parameters)), np.empty(0), np.empty((0, 0)))

    def with_round(self, proposal: Mixture, batches: Sequence[Batch]) -> "Sampled":
        points = np.concatenate([self.points, *(batch.points for batch in batches)])
        log_densities = np.concatenate([self.log_densities, *(batch.log_densities for batch in batches)])
        new = points[len(self.points) :]
        by_earlier = np.reshape([each.log_density(new) for each in self.proposals], (self.rounds, len(new)))
        by_round = np.block([[self.log_by_round, by_earlier], [proposal.log_density(points)]])
        return Sampled((*self.proposals, proposal), points, log_densities, by_round)

    @property
    def rounds(self) -> int:
        return len(self.proposals)

    @cached_property
    def log_proposed(self) -> Array:
        """By all rounds, on average."""
        return logsumexp(self.log_by_round, axis=0) - math.log(self.rounds)

    @property
    def log_mass(self) -> float:
        """From the last rounds. A later proposal is fitted to the points, so weighing against it would bias this."""
        by_own_round = self.log_by_round.reshape(self.rounds, self.rounds, -1).diagonal().T
        ratios = (self.log_densities.reshape(by_own_round.shape) - by_own_round)[-CLOSING_ROUNDS:]
        return float(logsumexp(ratios)) - math.log(ratios.size)

    @property
    def weights(self) -> Array:
        return softmax(self.log_densities - self.log_proposed)

    def fitted(self) -> Mixture:
        """To the posterior itself, with a share that goes on exploring."""
        return _fit(self.points, self.log_densities - self.log_proposed, 8, 30.0).blend(self.exploring(), _DEFENCE)

    def exploring(self) -> Mixture:
        """The next round's proposal."""
        points, flattened = self.points, _FLATTENING * self.log_densities - self.log_proposed
        underrated = np.argsort(flattened)[-_FRONTIER:]
        spread = 0.7 * _fit(points, flattened, 1, 30.0).scales
        shares = 0.99 * softmax(flattened[underrated]) + 0.01 / _FRONTIER
        frontier = Mixture(shares, points[underrated], np.repeat(spread, _FRONTIER, axis=0), np.full(_FRONTIER, 4.0))
        return _fit(points, flattened, 8, 6.0).blend(frontier, 0.5)

    def proposal(self) -> Proposal:
        """The chains'."""
        return Proposal([self.fitted()], tries=tries_for_parameters(self.points.shape[1]))


def is_tuned(modes: Sequence[Mode], sampled: Sampled) -> bool:
    """Early if the posterior has no arms, as with very many plots.

    Otherwise once the effective points are enough to fit several components. On one, chains stick in a bent posterior.
    """
    if sampled.rounds < ROUNDS:
        return sampled.rounds >= _FEWEST_ROUNDS and not _has_arms(modes, sampled)
    return bool(1 / (sampled.weights @ sampled.weights) >= sampled.points.shape[1] ** 3)


def _has_arms(modes: Sequence[Mode], sampled: Sampled) -> bool:
    """Whether, somewhere that it has mass, the posterior falls less than half as fast as the normal at its mode."""
    mode = max(modes, key=lambda mode: mode.log_density)
    offsets = np.concatenate([[other.position for other in modes], sampled.points]) - mode.position
    heights = np.concatenate([[other.log_density for other in modes], sampled.log_densities])
    fall, normal_fall = mode.log_density - heights, 0.5 * np.sum(offsets @ np.linalg.inv(mode.covariance) * offsets, 1)
    return not np.all((fall > 12) | (fall > normal_fall / 2 - 0.5))


def batch_size(parameters: int) -> int:
    return _BATCH_SIZE if parameters <= _FEW_PARAMETERS else 2 * _BATCH_SIZE


def typical_evaluations(parameters: int) -> int:
    """Of the rounds. With many parameters, a posterior that has arms tends to need the spare ones."""
    return (ROUNDS + SPARE_ROUNDS * (parameters > _FEW_PARAMETERS)) * BATCHES * batch_size(parameters)


def tries_for_parameters(parameters: int) -> int:
    return 1 if parameters <= _FEW_PARAMETERS else 3


def _fit(points: Array, log_weights: Array, most_components: int, freedom: float) -> Mixture:
    # Capping the few largest weights lets the fit move towards a find without collapsing onto it.
    weights = softmax(np.minimum(log_weights, np.sort(log_weights)[-4]))
    weights /= weights @ weights
    components = int(np.clip(weights.sum() // (8 * points.shape[1]), 1, most_components))
    return fit_mixture(points, weights, components, freedom)
