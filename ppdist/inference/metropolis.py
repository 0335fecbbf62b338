"""Metropolis-Hastings with independence proposals, and a few local moves to leave tails that they underrate."""

import math

import numpy as np

from ppdist.inference.mixture import Mixture
from ppdist.inference.target import Density, Evaluation

_LOCAL_SHARE = 0.05


def step(density: Density, proposal: Mixture, current: Evaluation, rng: np.random.Generator) -> tuple[Evaluation, bool]:
    """The next point, and whether it is a new one."""
    if rng.random() >= _LOCAL_SHARE:
        candidate = density(proposal.draw(rng))
        back, forth = proposal.log_density(np.array([current.position, candidate.position]))
    else:
        candidate = density(current.position + proposal.offset(rng)[1] * 2 / math.sqrt(len(current.position)))
        back = forth = 0.0
    accepted = bool(-rng.exponential() < candidate.log_density - current.log_density + back - forth)
    return (candidate if accepted else current), accepted
