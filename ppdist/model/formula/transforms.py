"""Transforms of a Gaussian response, with their inverses and the moments of those."""

import functools

import numpy as np
from scipy.special import erfcx, ndtr

from ppdist.core.distributions import quadrature
from ppdist.core.distributions.near_normal import Moments, NearNormal
from ppdist.core.jit import Array
from ppdist.model.formula import curved_transforms
from ppdist.model.formula.responses import CURVED_MAGNIFICATION, EXPONENTIAL_RATE, Transform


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
        magnification=CURVED_MAGNIFICATION,
        is_exponential=True,
        magnification_rate=EXPONENTIAL_RATE,
        forward=np.log,
        domain="above 0 (for true zeros, add `zeros=True`)",
        is_never_negative=True,
        slope=np.reciprocal,
        expect=lambda draws, variances: np.exp(draws + variances / 2, out=draws),
        expected_moments=lambda variance, eta: eta.shifted(variance / 2).exponential_moments(),
        noise_slope=lambda variance, eta: 0.5,
    ),
    "log1p": Transform(
        invert=lambda draws: np.expm1(draws, out=draws),
        moments=_expm1_moments,
        magnification=CURVED_MAGNIFICATION,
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
        magnification=CURVED_MAGNIFICATION,
        is_exponential=False,
        forward=np.sqrt,
        domain="0 or more",
        is_never_negative=True,
        slope=lambda y: 0.5 / np.sqrt(y),
        expect=_expect_square,
        expected_moments=_expected_square_moments,
        noise_slope=_square_noise_slope,
    ),
}

# The transforms that take a number, with its default if it has one, and the limits of that number.
WITH_A_NUMBER = {
    "power": (curved_transforms.power, None, (0.1, 1.0)),  # a lower power is all but the log, with a heavier tail
    "logit": (curved_transforms.logit_of_share, 1.0, (1e-30, 1e30)),
}


@functools.cache
def transform_of(name: str) -> Transform:
    """The transform of a name such as "log", or "power 0.25" for one with a number."""
    function, _, number = name.partition(" ")
    return WITH_A_NUMBER[function][0](float(number)) if number else RESPONSES[function]
