"""Transforms of a Gaussian response, with their inverses and the moments of those."""

import functools
from collections.abc import Callable
from dataclasses import dataclass, field

import numpy as np
from scipy.special import erfcx, ndtr

from ppdist.core.distributions import quadrature
from ppdist.core.distributions.near_normal import Moments, NearNormal
from ppdist.core.jit import Array

# One allowance for all curved inverses. The tolerances of a map's interpolation are divided by it.
_CURVED_MAGNIFICATION = 3.5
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


def _invert_sqrt(draws: Array) -> None:
    """A negative draw of a square root means none of the quantity, not the same as its positive twin."""
    np.square(np.maximum(draws, 0, out=draws), out=draws)


def _expect_square(draws: Array, variances: Array | float) -> None:
    """E[max(X, 0)²] = σ² ((z² + 1) Φ(z) + z φ(z)), for a normal X whose mean is z σ."""
    scores = draws / np.sqrt(variances)
    draws[:] = variances * ((scores**2 + 1) * ndtr(scores) + scores * np.exp(-(scores**2) / 2) / (2 * np.pi) ** 0.5)


def _expected_square_moments(variance: float, eta: NearNormal) -> Moments:
    return quadrature.bent_moments(functools.partial(_expect_square, variances=variance), variance**0.5, eta)


def _square_noise_slope(variance: float, eta: Array) -> Array:
    """The derivatives of `_expect_square` are Φ(z) by σ², and 2 σ (z Φ(z) + φ(z)) by the mean."""
    scores = np.maximum(eta.astype(np.float64) / variance**0.5, -40)
    mills_ratios = (2 / np.pi) ** 0.5 / erfcx(-scores / 2**0.5)  # φ(z) / Φ(z)
    return np.asarray(0.5 / variance**0.5 / (scores + mills_ratios))


def _expm1_moments(eta: NearNormal) -> Moments:
    mean, variance = eta.exponential_moments()
    return mean - 1, variance


RESPONSES = {
    "identity": Transform(
        invert=lambda draws: None,
        moments=NearNormal.moments,
        magnification=1.0,
        is_exponential=False,
        forward=lambda y: y,
        domain="finite",
        slope=np.ones_like,
        expect=lambda draws, variances: None,
        expected_moments=lambda variance, eta: eta.moments(),
        noise_slope=lambda variance, eta: 0.0,
    ),
    "log": Transform(
        invert=lambda draws: np.exp(draws, out=draws),
        moments=NearNormal.exponential_moments,
        magnification=_CURVED_MAGNIFICATION,
        is_exponential=True,
        magnification_rate=EXPONENTIAL_RATE,
        forward=np.log,
        domain="above 0 (sqrt allows 0)",
        slope=np.reciprocal,
        expect=lambda draws, variances: np.exp(draws + variances / 2, out=draws),
        expected_moments=lambda variance, eta: eta.shifted(variance / 2).exponential_moments(),
        noise_slope=lambda variance, eta: 0.5,
    ),
    "log1p": Transform(
        invert=lambda draws: np.expm1(draws, out=draws),
        moments=_expm1_moments,
        magnification=_CURVED_MAGNIFICATION,
        is_exponential=True,
        magnification_rate=EXPONENTIAL_RATE,
        forward=np.log1p,
        domain="above -1",
        slope=lambda y: 1 / (1 + y),
        expect=lambda draws, variances: np.expm1(draws + variances / 2, out=draws),
        expected_moments=lambda variance, eta: _expm1_moments(eta.shifted(variance / 2)),
        noise_slope=lambda variance, eta: 0.5,
    ),
    "sqrt": Transform(
        invert=_invert_sqrt,
        moments=functools.partial(quadrature.kinked_moments, _invert_sqrt),
        magnification=_CURVED_MAGNIFICATION,
        is_exponential=False,
        forward=np.sqrt,
        domain="0 or more",
        slope=lambda y: 0.5 / np.sqrt(y),
        expect=_expect_square,
        expected_moments=_expected_square_moments,
        noise_slope=_square_noise_slope,
    ),
}
