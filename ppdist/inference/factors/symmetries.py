"""Moves that leave every linear predictor as it is, and so cost no likelihood (Liu and Sabatti 2000).

The other updates are slow in just these directions, in which only the priors have a say.
"""

import math
from collections.abc import Sequence

import numpy as np

from ppdist.inference.factors.process import FactorProcess
from ppdist.inference.factors.target import FactorTarget, Unknowns

_RESCALINGS = 3  # random-walk steps, which together all but forget their start
_WALK_SDS = 2.4  # the best step of a random walk in one dimension


def rescale(target: FactorTarget, unknowns: Unknowns, factor: int, rng: np.random.Generator) -> None:
    """Multiply a factor and its SD by one number, and divide its loadings by that."""
    shape = unknowns.shapes[factor]
    count = len(unknowns.loadings)
    _, first_log_variance = target.shape_prior(shape)
    squares = np.square(unknowns.loadings[:, factor] / target.loading_sds).sum()

    def log_density(at: np.ndarray) -> float:
        log_prior, log_variance = target.shape_prior(at)
        rise = log_variance - first_log_variance
        return float(log_prior - (count * rise + squares * math.exp(-rise)) / 2)

    current = log_density(shape)
    for _ in range(_RESCALINGS):
        moved = shape.copy()
        moved[1] += _WALK_SDS * math.sqrt(2 / count) * rng.standard_normal()  # the coordinate of the variance alone
        proposed = log_density(moved)
        if -rng.exponential() < proposed - current:
            shape[:] = moved
            current = proposed
    ratio = math.exp((target.shape_prior(shape)[1] - first_log_variance) / 2)
    unknowns.values[factor] *= ratio
    unknowns.loadings[:, factor] /= ratio


def rotate(
    target: FactorTarget,
    unknowns: Unknowns,
    processes: Sequence[FactorProcess],
    pair: Sequence[int],
    rng: np.random.Generator,
) -> None:
    """Rotate two factors into each other, and their loadings with them.

    They are first scaled to the same variance between the knots, of which the plots say most. The log prior is a
    quadratic form in the angle's cosine and sine, so twice the angle has a von Mises distribution.
    """
    members = list(pair)
    scales = np.sqrt([processes[k].missed_variances.mean() for k in members])
    values = unknowns.values[members] / scales[:, None]
    loadings = unknowns.loadings[:, members] * scales

    def rotated(angle: float) -> tuple[np.ndarray, np.ndarray]:
        rotation = np.array([[math.cos(angle), math.sin(angle)], [-math.sin(angle), math.cos(angle)]])
        return scales[:, None] * (rotation @ values), loadings @ rotation.T / scales

    def log_prior(angle: float) -> float:
        own_values, own_loadings = rotated(angle)
        of_values = sum(processes[k].log_density(row) for k, row in zip(members, own_values, strict=True))
        return float(of_values - np.square(own_loadings.T / target.loading_sds).sum() / 2)

    at_zero, at_eighth, at_quarter = map(log_prior, (0.0, math.pi / 4, math.pi / 2))
    of_cosine = (at_zero - at_quarter) / 2
    of_sine = at_eighth - (at_zero + at_quarter) / 2
    angle = rng.vonmises(math.atan2(of_sine, of_cosine), math.hypot(of_sine, of_cosine)) / 2
    unknowns.values[members], unknowns.loadings[:, members] = rotated(angle)
