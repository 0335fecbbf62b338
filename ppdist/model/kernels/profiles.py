"""The isotropic correlation functions ρ(x), where x is the distance times the decay φ."""

import math
from typing import NamedTuple

from ppdist.core.functions import correlation

CORRELATION_AT_RANGE = 0.05  # the effective range is the distance at which the correlation falls to this


class Profile(NamedTuple):
    code: int  # by which the compiled loops of `core.functions.correlation` know it
    range_times_phi: float  # the x at which ρ(x) is CORRELATION_AT_RANGE


PROFILES = {
    "exponential": Profile(correlation.EXPONENTIAL, -math.log(CORRELATION_AT_RANGE)),
    "matern": Profile(correlation.MATERN, math.nan),  # its range depends on ν
    # With x = 2 sin θ, the cubic 1.5 x - 0.5 x³ is sin 3θ.
    "spherical": Profile(correlation.SPHERICAL, 2 * math.sin(math.asin(1 - CORRELATION_AT_RANGE) / 3)),
    "gaussian": Profile(correlation.GAUSSIAN, math.sqrt(-math.log(CORRELATION_AT_RANGE))),
}
