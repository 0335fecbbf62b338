"""Learning the chains' proposal, in rounds of importance sampling.

After each round a mixture is fitted to all points so far, weighted against the average of the rounds' proposals
(Cornuet et al. 2012, "Adaptive multiple importance sampling"). Variance parameters have posteriors with long, bent
arms, and a chain sticks in any arm that its proposal underrates. So the rounds aim at a flattened posterior, and
spend half of their points around those that they have underrated most.
"""

import math
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np
from scipy.special import logsumexp, softmax

from ppdist.core.jit import Array
from ppdist.inference.marginal import LOWEST
from ppdist.inference.metropolis import Proposal
from ppdist.inference.mixture import Mixture, fit_mixture
from ppdist.inference.modes import Mode, climb
from ppdist.inference.streams import Purpose, generator

ROUNDS, BATCHES, BATCH_SIZE = 8, 4, 32  # the batches of a round are independent tasks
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
    points = np.array(
        [proposal.draw(rng) for _ in range(BATCH_SIZE * (1 + (proposal.means.shape[1] > _FEW_PARAMETERS)))]
    )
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


def is_tuned(modes: Sequence[Mode], batches: Sequence[Batch]) -> bool:
    """After all rounds, or early if the posterior has no arms, as with very many plots.

    It has none if, wherever it has mass, it falls at least half as fast as the normal fitted at its mode.
    """
    if len(batches) < _FEWEST_ROUNDS * BATCHES:
        return False
    mode = max(modes, key=lambda mode: mode.log_density)
    offsets = (
        np.concatenate([[other.position for other in modes], *(batch.points for batch in batches)]) - mode.position
    )
    heights = np.concatenate([[other.log_density for other in modes], *(batch.log_densities for batch in batches)])
    fall, normal_fall = mode.log_density - heights, 0.5 * np.sum(offsets @ np.linalg.inv(mode.covariance) * offsets, 1)
    return len(batches) >= ROUNDS * BATCHES or bool(np.all((fall > 12) | (fall > normal_fall / 2 - 0.5)))


@dataclass(frozen=True)
class Sampled:
    """All points so far."""

    points: Array
    log_densities: Array
    log_proposed: Array  # by all rounds, on average
    log_own: Array  # by the point's own round, as (rounds, points of a round)

    @classmethod
    def of(cls, proposals: Sequence[Mixture], batches: Sequence[Batch]) -> "Sampled":
        """From each round's proposal, and all their batches."""
        points = np.concatenate([batch.points for batch in batches])
        rounds, by_each = len(proposals), np.array([each.log_density(points) for each in proposals])
        proposed, own = logsumexp(by_each, axis=0) - math.log(rounds), by_each.reshape(rounds, rounds, -1).diagonal().T
        return cls(points, np.concatenate([batch.log_densities for batch in batches]), proposed, own)

    @property
    def log_mass(self) -> float:
        """From the last rounds. A later proposal is fitted to the points, so weighing against it would bias this."""
        ratios = (self.log_densities.reshape(self.log_own.shape) - self.log_own)[-CLOSING_ROUNDS:]
        return float(logsumexp(ratios)) - math.log(ratios.size)

    @property
    def weights(self) -> Array:
        return softmax(self.log_densities - self.log_proposed)

    @property
    def is_thin(self) -> bool:
        """Too few effective points to fit several components. On one, chains stick in a bent posterior."""
        return bool(1 / (self.weights @ self.weights) < self.points.shape[1] ** 3)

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


def tries_for_parameters(parameters: int) -> int:
    return 1 if parameters <= _FEW_PARAMETERS else 3


def _fit(points: Array, log_weights: Array, most_components: int, freedom: float) -> Mixture:
    # Capping the few largest weights lets the fit move towards a find without collapsing onto it.
    weights = softmax(np.minimum(log_weights, np.sort(log_weights)[-4]))
    weights /= weights @ weights
    components = int(np.clip(weights.sum() // (8 * points.shape[1]), 1, most_components))
    return fit_mixture(points, weights, components, freedom)
