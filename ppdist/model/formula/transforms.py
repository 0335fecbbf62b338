"""Transforms of the response and links, with their inverses, which are applied draw by draw."""

from collections.abc import Callable
from dataclasses import dataclass

import numpy as np
from scipy.special import ndtr

from ppdist.core.jit import Array


@dataclass(frozen=True)
class Response:
    invert: Callable[[Array], object]  # in place; never decreasing, so it keeps draws in order
    # The most by which inverting magnifies an error, in predictive SDs, within the 95% interval.
    magnification: float


@dataclass(frozen=True)
class Transform(Response):
    """Of a Gaussian response."""

    forward: Callable[[Array], Array]
    domain: str  # completes "values must be ..."
    slope: Callable[[Array], Array]  # of `forward`
    # In place: from predictors, and each draw's variance of the noise around them, to the inverse's expectation.
    expect: Callable[[Array, Array], object]


def _expect_square(draws: Array, variances: Array) -> None:
    scores = draws / np.sqrt(variances)
    draws[:] = variances * ((scores**2 + 1) * ndtr(scores) + scores * np.exp(-(scores**2) / 2) / (2 * np.pi) ** 0.5)


RESPONSES = {
    "identity": Transform(lambda draws: None, 1.0, lambda y: y, "finite", np.ones_like, lambda draws, variances: None),
    "log": Transform(
        lambda draws: np.exp(draws, out=draws),
        3.5,
        np.log,
        "above 0 (sqrt allows 0)",
        np.reciprocal,
        lambda draws, variances: np.exp(draws + variances / 2, out=draws),
    ),
    "log1p": Transform(
        lambda draws: np.expm1(draws, out=draws),
        3.5,
        np.log1p,
        "above -1",
        lambda y: 1 / (1 + y),
        lambda draws, variances: np.expm1(draws + variances / 2, out=draws),
    ),
    # A negative draw of a square root means none of the quantity, not the same as its positive twin.
    "sqrt": Transform(
        lambda draws: np.square(np.maximum(draws, 0, out=draws), out=draws),
        3.5,
        np.sqrt,
        "0 or more",
        lambda y: 0.5 / np.sqrt(y),
        _expect_square,
    ),
}
