"""Polynomials for the elementary functions that must vectorise, which Numba's own `exp` and `log` do not."""

from collections.abc import Callable
from typing import Any

import numpy as np

from ppdist.core.jit import Array, jit


def interpolant(function: Callable[[Array], Array], degree: int) -> tuple[Any, ...]:
    """Coefficients, highest power first, that interpolate `function` on [-1, 1]."""
    series = np.polynomial.Chebyshev.interpolate(function, degree).convert(kind=np.polynomial.Polynomial)
    return tuple(series.coef[::-1])


@jit
def evaluate(coefficients: Any, x: Any) -> Any:
    """A polynomial of odd degree. Odd and even powers form two chains, which the processor overlaps."""
    square = x * x
    odd, even = coefficients[0], coefficients[1]
    for j in range(2, len(coefficients), 2):
        odd = odd * square + coefficients[j]
        even = even * square + coefficients[j + 1]
    return odd * x + even
