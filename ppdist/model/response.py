"""Transforms of the response and links, with their inverses, which are applied draw by draw."""

from collections.abc import Callable
from dataclasses import dataclass

import numpy as np
from scipy.special import logit, ndtr, ndtri

from ppdist.core.elementary import apply_normal_cdf
from ppdist.core.jit import Array


@dataclass(frozen=True)
class Response:
    forward: Callable[[Array], Array]
    invert: Callable[[Array], object]  # in place; never decreasing, so it keeps draws in order
    domain: str  # completes "values must be ..."
    # The most by which inverting magnifies an error, in predictive SDs, within the 95% interval.
    magnification: float


@dataclass(frozen=True)
class Transform(Response):
    """Of a Gaussian response."""

    slope: Callable[[Array], Array]  # of `forward`
    # In place: from predictors, and each draw's variance of the noise around them, to the inverse's expectation.
    expect: Callable[[Array, Array], object]


def _expect_square(draws: Array, variances: Array) -> None:
    scores = draws / np.sqrt(variances)
    draws[:] = variances * ((scores**2 + 1) * ndtr(scores) + scores * np.exp(-(scores**2) / 2) / (2 * np.pi) ** 0.5)


RESPONSES = {
    "identity": Transform(lambda y: y, lambda draws: None, "finite", 1.0, np.ones_like, lambda draws, variances: None),
    "log": Transform(
        np.log,
        lambda draws: np.exp(draws, out=draws),
        "above 0 (log1p and sqrt allow 0)",
        3.5,
        np.reciprocal,
        lambda draws, variances: np.exp(draws + variances / 2, out=draws),
    ),
    "log1p": Transform(
        np.log1p,
        lambda draws: np.expm1(draws, out=draws),
        "above -1",
        3.5,
        lambda y: 1 / (1 + y),
        lambda draws, variances: np.expm1(draws + variances / 2, out=draws),
    ),
    # A negative draw of a square root means none of the quantity, not the same as its positive twin.
    "sqrt": Transform(
        np.sqrt,
        lambda draws: np.square(np.maximum(draws, 0, out=draws), out=draws),
        "0 or more",
        3.5,
        lambda y: 0.5 / np.sqrt(y),
        _expect_square,
    ),
}


def _invert_logit(draws: Array) -> None:
    np.exp(np.minimum(np.negative(draws, out=draws), 80, out=draws), out=draws)  # beyond it, float32 overflows
    np.reciprocal(np.add(draws, 1, out=draws), out=draws)


LINKS: dict[str, Response] = {
    "log": RESPONSES["log"],
    "logit": Response(logit, _invert_logit, "between 0 and 1", 5.0),
    "probit": Response(ndtri, lambda draws: apply_normal_cdf(draws.reshape(-1)), "between 0 and 1", 5.0),
}
