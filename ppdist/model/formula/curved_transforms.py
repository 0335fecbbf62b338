"""The transforms of a Gaussian response that take a number: a power, and the logit of a share of some scale."""

import functools
from collections.abc import Callable

import numpy as np
from scipy.special import expit, logit

from ppdist.core.distributions import quadrature
from ppdist.core.distributions.near_normal import Moments, NearNormal
from ppdist.core.jit import Array
from ppdist.model.formula.responses import (
    CURVED_MAGNIFICATION,
    EXPONENTIAL_RATE,
    PROBABILITY_MAGNIFICATION,
    WIDE_MAGNIFICATION,
    Transform,
)

Expect = Callable[[Array, Array | float], None]

# The scores z at which E[max(z + ε, 0)^k] is tabulated. Below them it is under 1e-18, and above them z^k to 1e-6.
_SCORES = np.sinh(np.linspace(np.arcsinh(-9), np.arcsinh(1e4), 4000))
_REACH = 9.0  # in SDs of the noise, beyond which the integrals leave nothing that counts
_SLOPE_STEP = 0.05  # of the differences that give `noise_slope`, in SDs of the noise: a round number


def power(exponent: float) -> Transform:
    """y to this power, which is at most 1. A negative draw means none of the quantity, as for the square root."""
    degree = 1 / exponent

    def invert(draws: Array) -> None:
        np.power(np.maximum(draws, 0, out=draws), degree, out=draws)

    def expect(draws: Array, variances: Array | float) -> None:
        sds = np.sqrt(variances)
        scores = draws / sds
        logs = np.interp(np.arcsinh(scores), np.arcsinh(_SCORES), _log_power_moments(degree))
        draws[:] = np.where(scores > _SCORES[-1], np.abs(draws) ** degree, sds**degree * np.exp(logs))

    def expected_moments(variance: float, eta: NearNormal) -> Moments:
        return quadrature.bent_moments(lambda draws: expect(draws, variance), variance**0.5 / degree, eta)

    return Transform(
        invert=invert,
        moments=functools.partial(quadrature.kinked_moments, invert, degree=degree),
        magnification=CURVED_MAGNIFICATION,
        is_exponential=False,
        forward=lambda y: y**exponent,
        domain="0 or more",
        is_never_negative=True,
        slope=lambda y: exponent * y ** (exponent - 1),
        expect=expect,
        expected_moments=expected_moments,
        noise_slope=functools.partial(_noise_slope, expect),
    )


@functools.cache
def _log_power_moments(degree: float) -> Array:
    """log E[max(z + ε, 0)^degree] at the `_SCORES`, for a standard normal ε, by Gauss-Legendre quadrature."""
    nodes, weights = np.polynomial.legendre.leggauss(96)
    low = np.maximum(-_SCORES, -_REACH)[:, None]
    half = (np.maximum(low, 0) + _REACH - low) / 2
    noise = low + half * (nodes + 1)
    terms = (_SCORES[:, None] + noise) ** degree * np.exp(-(noise**2) / 2) * half
    return np.asarray(np.log(terms @ weights / np.sqrt(2 * np.pi)))


def logit_of_share(scale: float) -> Transform:
    """The logit of y / scale."""

    def invert(draws: Array) -> None:
        draws[:] = scale * expit(draws)

    def expect(draws: Array, variances: Array | float) -> None:
        """The trapezoid rule, with steps of at most 1 in η and in the noise's SDs, is good to about 1e-7."""
        sds = np.sqrt(variances)
        scores = np.linspace(-6, 6, 2 * int(6 * np.clip(np.max(sds), 1.2, 20)) + 1)
        weights = np.exp(-(scores**2) / 2)
        total = sum(weight * expit(draws + score * sds) for score, weight in zip(scores, weights, strict=True))
        draws[:] = scale / weights.sum() * total

    def expected_moments(variance: float, eta: NearNormal) -> Moments:
        return quadrature.bent_moments(lambda draws: expect(draws, variance), 1.0, eta)

    return Transform(
        invert=invert,
        moments=functools.partial(quadrature.bent_moments, invert, 1.0),
        magnification=PROBABILITY_MAGNIFICATION,
        magnification_rate=EXPONENTIAL_RATE,
        wide_magnification=WIDE_MAGNIFICATION,
        is_exponential=False,
        forward=lambda y: logit(y / scale),
        domain=f"above 0 and below {scale:g} (for percentages, write logit(..., 100); the beta family allows the ends)",
        is_never_negative=True,
        slope=lambda y: scale / (y * (scale - y)),
        expect=expect,
        expected_moments=expected_moments,
        noise_slope=functools.partial(_noise_slope, expect),
    )


def _noise_slope(expect: Expect, variance: float, eta: Array) -> Array:
    """By the heat equation, one unit of variance changes the expectation by half its second derivative in η."""
    step = _SLOPE_STEP * variance**0.5
    values = np.add.outer([-step, 0.0, step], eta)
    expect(values, variance)
    below, at, above = values
    rise = above - below
    return np.asarray((above - 2 * at + below) / step / np.where(rise > 1e-9 * at, rise, np.inf))
