"""Transforms of a Gaussian response, with their inverses, which predictions apply draw by draw."""

from collections.abc import Callable
from dataclasses import dataclass

import numpy as np
from scipy.special import ndtr

from ppdist.core.jit import Array

# One allowance for all curved inverses. The tolerances of a map's interpolation are divided by it.
_CURVED_MAGNIFICATION = 3.5


@dataclass(frozen=True)
class Response:
    """The function from a linear predictor to the response's own scale: the inverse of a transform or of a link."""

    invert: Callable[[Array], object]  # applies it in place; it never decreases, so it keeps draws in order
    # The most by which inverting magnifies an error, in predictive SDs, within the 95% interval.
    magnification: float


@dataclass(frozen=True)
class Transform(Response):
    """A transform g, where g(y) is Gaussian."""

    forward: Callable[[Array], Array]  # g
    domain: str  # completes "values must be ..."
    slope: Callable[[Array], Array]  # the derivative of g, which is the Jacobian in the density of y
    # Overwrites draws of the predictor η with E[g⁻¹(η + ε)], given each draw's variance of the normal noise ε.
    expect: Callable[[Array, Array], object]


def _expect_square(draws: Array, variances: Array) -> None:
    """E[max(X, 0)²] = σ² ((z² + 1) Φ(z) + z φ(z)), for a normal X whose mean is z σ."""
    scores = draws / np.sqrt(variances)
    draws[:] = variances * ((scores**2 + 1) * ndtr(scores) + scores * np.exp(-(scores**2) / 2) / (2 * np.pi) ** 0.5)


RESPONSES = {
    "identity": Transform(
        invert=lambda draws: None,
        magnification=1.0,
        forward=lambda y: y,
        domain="finite",
        slope=np.ones_like,
        expect=lambda draws, variances: None,
    ),
    "log": Transform(
        invert=lambda draws: np.exp(draws, out=draws),
        magnification=_CURVED_MAGNIFICATION,
        forward=np.log,
        domain="above 0 (sqrt allows 0)",
        slope=np.reciprocal,
        expect=lambda draws, variances: np.exp(draws + variances / 2, out=draws),
    ),
    "log1p": Transform(
        invert=lambda draws: np.expm1(draws, out=draws),
        magnification=_CURVED_MAGNIFICATION,
        forward=np.log1p,
        domain="above -1",
        slope=lambda y: 1 / (1 + y),
        expect=lambda draws, variances: np.expm1(draws + variances / 2, out=draws),
    ),
    "sqrt": Transform(
        # A negative draw of a square root means none of the quantity, not the same as its positive twin.
        invert=lambda draws: np.square(np.maximum(draws, 0, out=draws), out=draws),
        magnification=_CURVED_MAGNIFICATION,
        forward=np.sqrt,
        domain="0 or more",
        slope=lambda y: 0.5 / np.sqrt(y),
        expect=_expect_square,
    ),
}
