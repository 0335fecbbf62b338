"""Coordinates that take the bends out of the posterior of Gaussian outcomes, for Hamiltonian moves.

The nugget trades against what the knots miss, in a sum that the data fix to within a *knee*. Well above the knee, that
ridge is straight in the two variances themselves. Below it, a variance is free on the log scale. So both get a
coordinate that bends from one scale to the other. And a range is known ever less well as it nears the plots' diameter,
so long ranges are squeezed together.

Checkpoints hold positions, so these maps and their constants are part of the stored format.
"""

import math
from dataclasses import dataclass

import numpy as np
from scipy.optimize import brentq

from ppdist.core.jit import Array
from ppdist.inference.targets.bounds import softplus

_KNEE_FACTOR = 1.7  # a little more than the √2 in the relative standard error of a variance, √(2 / n)
_LEAST_KNEE = 0.05  # reached at about 1,200 plots; with more, the posterior is close to normal anyway
# Past this log relative range, and over about this width, the log range comes to run 1 + `_SQUEEZE` times as fast as
# its coordinate. All three are round numbers.
_LONG_RANGE = -1.3
_BEND_WIDTH = 0.2
_SQUEEZE = 2.0


def knee_for(plots: int) -> float:
    """The knee for this many plots, as a share of the outcome's variance."""
    return max(_KNEE_FACTOR / math.sqrt(plots), _LEAST_KNEE)


def log_variance(free: float, knee: float) -> tuple[float, float]:
    """Map a free number to a log variance. Returns that, and the log of the map's slope."""
    level = softplus(free)
    if not level > 0:
        raise FloatingPointError("beyond the range of a float")
    return math.log(knee * level), -softplus(-free) - math.log(level)


def free_variance(log_value: float, knee: float) -> float:
    """Invert `log_variance`."""
    level = math.exp(log_value) / knee
    return level + math.log(-math.expm1(-level))


def free_variances(log_values: Array, knee: float) -> tuple[Array, Array]:
    """`free_variance` for a whole array, and the log of its slope."""
    levels = np.exp(log_values) / knee
    log_rises = np.log(-np.expm1(-levels))
    return levels + log_rises, np.log(levels) - log_rises


@dataclass(frozen=True)
class Straightening:
    """Replaces the first two numbers of a shape by the squeezed range, and by the variance that the knots miss."""

    knee: float
    spacing: float  # in diameters of the plots: the knots miss a share of about 1 - exp(-spacing / relative range)

    def unstraighten(self, position: Array) -> tuple[Array, float]:
        """Return the shape's numbers as `Coordinates` takes them, and the log of the Jacobian."""
        log_missed, log_slope = log_variance(position[1], self.knee)
        log_range = unsqueezed(position[0])
        plain = position.copy()
        plain[0] = log_range
        plain[1] = log_missed - self.log_missed_share(log_range) - log_range
        past_bend = (position[0] - _LONG_RANGE) / _BEND_WIDTH
        return plain, log_slope + math.log1p(_SQUEEZE * math.exp(-softplus(-past_bend)))

    def straighten(self, plain: Array) -> Array:
        """Invert `unstraighten`."""
        free_range = brentq(lambda x: unsqueezed(x) - plain[0], min(plain[0], _LONG_RANGE) - 1, plain[0] + 1)
        log_missed = plain[1] + plain[0] + self.log_missed_share(plain[0])
        return np.concatenate([[free_range, free_variance(log_missed, self.knee)], plain[2:]])

    def log_missed_share(self, log_range: float) -> float:
        """Roughly that of a typical plot, at this log relative range."""
        share = -math.expm1(-self.spacing * math.exp(-log_range))
        if not share > 0:
            raise FloatingPointError("beyond the range of a float")
        return math.log(share)


def unsqueezed(free: float) -> float:
    """The log range that a squeezed one stands for."""
    return free + _SQUEEZE * _BEND_WIDTH * softplus((free - _LONG_RANGE) / _BEND_WIDTH)
