"""Transforms of the response, and their inverses, which are applied draw by draw."""

from collections.abc import Callable
from dataclasses import dataclass

import numpy as np

from ppdist.core.jit import Array


@dataclass(frozen=True)
class Response:
    forward: Callable[[Array], Array]
    invert: Callable[[Array], object]  # in place; never decreasing, so it keeps draws in order
    domain: str  # completes "values must be ..."
    # The most by which inverting magnifies an error, in predictive SDs, within the 95% interval.
    magnification: float


RESPONSES = {
    "identity": Response(lambda y: y, lambda draws: None, "finite", 1.0),
    "log": Response(np.log, lambda draws: np.exp(draws, out=draws), "above 0 (log1p and sqrt allow 0)", 3.5),
    "log1p": Response(np.log1p, lambda draws: np.expm1(draws, out=draws), "above -1", 3.5),
    # A negative draw of a square root means none of the quantity, not the same as its positive twin.
    "sqrt": Response(np.sqrt, lambda draws: np.square(np.maximum(draws, 0, out=draws), out=draws), "0 or more", 3.5),
}
