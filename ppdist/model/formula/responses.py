"""The functions from a linear predictor to the response's own scale, as predictions need to know them."""

from collections.abc import Callable
from dataclasses import dataclass, field, replace

import numpy as np

from ppdist.core.distributions.near_normal import Moments, NearNormal
from ppdist.core.jit import Array

# One allowance for all curved inverses. The tolerances of a map's interpolation are divided by it.
CURVED_MAGNIFICATION = 3.5
PROBABILITY_MAGNIFICATION = 5.0  # a rare event's probability is more skewed than a log response
# The logistic's steepest slope, 1/4, over the SD of a probability of which 2.5% lies below one half, which is 0.14.
WIDE_MAGNIFICATION = 1.8
# The slope of a line from 1 that lies above s exp(1.96 s - s² / 2) / √(exp(s²) - 1), the exponential's magnification.
EXPONENTIAL_RATE = 2.8


@dataclass(frozen=True)
class Response:
    """The function from a linear predictor to the response's own scale: the inverse of a transform or of a link."""

    invert: Callable[[Array], object]  # applies it in place; it never decreases, so it keeps draws in order
    moments: Callable[[NearNormal], Moments]  # its mean and variance under each component of a distribution
    # The most by which inverting magnifies an error, in predictive SDs, within the 95% interval.
    magnification: float
    is_exponential: bool  # whether it grows as exp does, so that its mean depends on the predictor's far tail
    # Where the predictor's SD is s, the magnification is also at most 1 + s times this.
    magnification_rate: float = field(default=np.inf, kw_only=True)
    # But where s is so wide that the interval spans a bounded function's whole bend, it is at least s times this.
    wide_magnification: float = field(default=0.0, kw_only=True)


@dataclass(frozen=True)
class Transform(Response):
    """A transform g, where g(y) is Gaussian. With the normal noise ε, the expectation at η is E[g⁻¹(η + ε)]."""

    forward: Callable[[Array], Array]  # g
    domain: str  # completes "values must be ..."
    slope: Callable[[Array], Array]  # the derivative of g, which is the Jacobian in the density of y
    expect: Callable[[Array, Array | float], object]  # overwrites η with the expectation, given the noise's variance
    expected_moments: Callable[[float, NearNormal], Moments]  # as `moments`, for the expectation at one such variance
    # Given that variance and η, the step in η that changes the expectation as much as one unit more of the variance.
    noise_slope: Callable[[float, Array], Array | float]
    is_never_negative: bool = False  # whether the inverse is at least 0 everywhere


def scaled(response: Response, factor: float) -> Response:
    """The same function times a positive factor."""

    def invert(draws: Array) -> None:
        response.invert(draws)
        draws *= factor

    def moments(eta: NearNormal) -> Moments:
        mean, variance = response.moments(eta)
        return factor * mean, factor**2 * variance

    return replace(response, invert=invert, moments=moments)
