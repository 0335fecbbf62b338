"""Learning a proposal during warm-up.

Every independence proposal, accepted or not, is an importance sample of the posterior. After each round the
mixture is refitted to all of them, weighted against the average of the rounds' proposals (Cornuet et al. 2012,
"Adaptive multiple importance sampling").
"""

import math
from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np
from scipy.special import logsumexp, softmax

from ppdist.core.jit import Array
from ppdist.inference.mixture import Mixture, fit_mixture
from ppdist.inference.modes import Mode

_FEWEST_ROUNDS, _MOST_ROUNDS = 3, 10
_GOOD_EFFICIENCY = 0.6
_DEFENCE = 0.1  # the share of proposals that stay wide, so that no tail is ever starved


@dataclass(frozen=True)
class Round:
    proposal: Mixture
    points: Array
    log_densities: Array  # finite, because checkpoints are JSON

    @property
    def efficiency(self) -> float:
        """Effective points per point."""
        weights = softmax(self.log_densities - self.proposal.log_density(self.points))
        return float(1 / (weights @ weights) / len(weights))

    def to_record(self) -> list[Any]:
        return [self.proposal.to_record(), self.points.tolist(), self.log_densities.tolist()]

    @classmethod
    def from_record(cls, record: list[Any]) -> "Round":
        return cls(Mixture.from_record(record[0]), np.array(record[1]), np.array(record[2]))


def first_proposal(modes: Sequence[Mode]) -> Mixture:
    """A widened t at every mode, weighted by its mass, but never so little that it goes unvisited."""
    weights = softmax([mode.log_mass for mode in modes]) + 0.02
    return Mixture(
        weights / weights.sum(),
        np.array([mode.position for mode in modes]),
        np.array([1.5 * mode.covariance for mode in modes]),
        np.full(len(modes), 4.0),
    )


def is_tuned(rounds: Sequence[Round]) -> bool:
    if len(rounds) < _FEWEST_ROUNDS:
        return False
    return len(rounds) >= _MOST_ROUNDS or min(past.efficiency for past in rounds[-2:]) > _GOOD_EFFICIENCY


def next_proposal(rounds: Sequence[Round]) -> Mixture:
    points = np.concatenate([past.points for past in rounds])
    proposed = logsumexp([past.proposal.log_density(points) + math.log(len(past.points)) for past in rounds], axis=0)
    log_weights = np.concatenate([past.log_densities for past in rounds]) - proposed
    # Capping the few largest weights lets the fit move towards a find without collapsing onto it.
    cap = np.sort(log_weights)[-round(len(points) ** 0.4)]
    weights = softmax(np.minimum(log_weights, cap))
    weights /= weights @ weights
    components = int(np.clip(weights.sum() // (12 * points.shape[1]), 1, 5))
    overall = fit_mixture(points, weights, 1, 8.0)
    wide = Mixture(overall.weights, overall.means, 3 * overall.scales, np.array([3.0]))
    return fit_mixture(points, weights, components, 8.0).blend(wide.blend(rounds[0].proposal, 0.3), _DEFENCE)
