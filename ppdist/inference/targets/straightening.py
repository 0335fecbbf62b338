"""Coordinates that take the bends out of the posterior of Gaussian outcomes, for Hamiltonian moves.

The nugget trades against what the knots miss, in a sum that the data fix to within a *knee*. Well above the knee, that
ridge is straight in the two variances themselves. Below it, a variance is free on the log scale. So both get a
coordinate that bends from one scale to the other. And a range is known ever less well as it nears the plots' diameter.
"""

import math
from dataclasses import dataclass

import numpy as np
from scipy.optimize import brentq

from ppdist.core.jit import Array
from ppdist.inference.targets.coordinates import softplus

_LEAST_KNEE = 0.05  # with more plots than this stands for, the posterior is close to normal anyway
_LONG_REACH, _BEND, _SQUEEZE = -1.3, 0.2, 2.0  # past that log reach, it runs three times as fast as its coordinate


def knee_for(plots: int) -> float:
    """As a share of the outcome's variance."""
    return max(1.7 / math.sqrt(plots), _LEAST_KNEE)


def log_variance(free: float, knee: float) -> tuple[float, float]:
    """And the log of its slope."""
    if not (level := softplus(free)) > 0:
        raise FloatingPointError("beyond the range of a float")
    return math.log(knee * level), -softplus(-free) - math.log(level)


def free_variance(log_value: float, knee: float) -> float:
    """The inverse of `log_variance`."""
    level = math.exp(log_value) / knee
    return level + math.log(-math.expm1(-level))


@dataclass(frozen=True)
class Straightening:
    """For the first two numbers of a shape: the reach, and the variance that the knots miss."""

    knee: float
    spacing: float  # the knots miss about 1 - exp(-spacing / reach)

    def plain(self, position: Array) -> tuple[Array, float]:
        """As `Coordinates` takes it, and the log of the Jacobian."""
        (log_missed, slope), bent = log_variance(position[1], self.knee), (position[0] - _LONG_REACH) / _BEND
        plain, log_reach = position.copy(), _log_reach(position[0])
        plain[:2] = log_reach, log_missed - self._log_share(log_reach) - log_reach
        return plain, slope + math.log1p(_SQUEEZE * math.exp(-softplus(-bent)))

    def straight(self, plain: Array) -> Array:
        free = brentq(lambda x: _log_reach(x) - plain[0], min(plain[0], _LONG_REACH) - 1, plain[0] + 1)
        log_missed = plain[1] + plain[0] + self._log_share(plain[0])
        return np.concatenate([[free, free_variance(log_missed, self.knee)], plain[2:]])

    def _log_share(self, log_reach: float) -> float:
        if not (share := -math.expm1(-self.spacing * math.exp(-log_reach))) > 0:
            raise FloatingPointError("beyond the range of a float")
        return math.log(share)


def _log_reach(free: float) -> float:
    return free + _SQUEEZE * _BEND * softplus((free - _LONG_REACH) / _BEND)
