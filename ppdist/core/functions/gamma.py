"""The log of the gamma function with its first two derivatives, of which Numba has only the first."""

import math

from ppdist.core.jit import jit

_SHIFT = 7  # by the recurrence Γ(x + 1) = x Γ(x), after which Stirling's series below is good to 1e-10
_LOG_ROOT_2PI = 0.5 * math.log(2 * math.pi)


@jit
def log_gamma_terms(x: float) -> tuple[float, float, float]:
    """Return log Γ(x), the digamma function and the trigamma function, for 0 < x < 1e40."""
    product = 1.0
    reciprocals = 0.0
    squares = 0.0
    for step in range(_SHIFT):
        reciprocal = 1 / (x + step)
        product *= x + step
        reciprocals += reciprocal
        squares += reciprocal * reciprocal
    z = x + _SHIFT
    log_z = math.log(z)
    r = 1 / z
    s = r * r
    log_gamma = (z - 0.5) * log_z - z + _LOG_ROOT_2PI + r * (1 / 12 - s * (1 / 360 - s * (1 / 1260 - s / 1680)))
    digamma = log_z - r / 2 - s * (1 / 12 - s * (1 / 120 - s * (1 / 252 - s / 240)))
    trigamma = r + s / 2 + r * s * (1 / 6 - s * (1 / 30 - s * (1 / 42 - s / 30)))
    return log_gamma - math.log(product), digamma - reciprocals, trigamma + squares
