"""A smooth map from the real line into the bounds of a prior, which leaves values away from the bounds as they are."""

import math

SOFTNESS = 0.25  # how far from a bound the map begins to bend, on the log scale; a round number


def confine(free: float, low: float, high: float, softness: float = SOFTNESS) -> tuple[float, float]:
    """Map a free number into (low, high). Returns the value, and the log of the map's slope.

    Away from the bounds, which may be infinite, this is the identity. It bends within `softness` of them.
    """
    below = softplus((low - free) / softness)
    above = softplus((free - high) / softness)
    log_slope = math.log(-math.expm1((low - high) / softness)) - below - above
    return min(max(free + softness * (below - above), low), high), log_slope


def softplus(x: float) -> float:
    """Compute log(1 + exp(x)) without overflow."""
    return max(x, 0.0) + math.log1p(math.exp(-abs(x)))
