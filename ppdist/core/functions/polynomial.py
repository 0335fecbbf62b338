"""Polynomials for the elementary functions that must vectorise, which Numba's own `exp` and `log` do not."""

from collections.abc import Callable
from typing import Any

import numpy as np

from ppdist.core.jit import Array, jit


def interpolant(function: Callable[[Array], Array], degree: int) -> tuple[Any, ...]:
    """Return the coefficients, highest power first, that interpolate `function` at Chebyshev nodes in [-1, 1]."""
    series = np.polynomial.Chebyshev.interpolate(function, degree).convert(kind=np.polynomial.Polynomial)
    return tuple(series.coef[::-1])


@jit
def evaluate(coefficients: Any, x: Any) -> Any:
    """Evaluate a polynomial of odd degree, whose coefficients come highest power first.

    Odd and even powers each follow Horner's rule in x², and the processor overlaps the two chains.
    """
    square = x * x
    odd = coefficients[0]
    even = coefficients[1]
    for j in range(2, len(coefficients), 2):
        odd = odd * square + coefficients[j]
        even = even * square + coefficients[j + 1]
    return odd * x + even
