"""A fit at the mode of the covariance parameters alone, which is quick enough to compare many models by.

It leaves out the uncertainty of those parameters, and keeps that of the knot values and the coefficients.
"""

from typing import Any

import numpy as np

from ppdist.core.jit import Array
from ppdist.errors import InputError
from ppdist.inference.laplace.search import maximise
from ppdist.inference.modes import newton_search
from ppdist.inference.targets.marginal import MarginalTarget
from ppdist.inference.targets.target import NOT_COMPUTABLE, STARTS

_LEAST_GAIN = 0.1  # in log density for each block: a round number, below which predictions hardly change


def mode_of(marginal: MarginalTarget) -> Array:
    """The position of the mode above the best of the usual starts."""
    highest = -np.inf
    near = None  # the effects at the highest position so far, from which an inner search starts

    def log_densities(positions: Array) -> Array:
        nonlocal highest, near
        values = []
        for position in positions:
            point = marginal(position, near)
            values.append(point.log_density)
            if point.log_density > highest:
                highest, near = point.log_density, point.centre
        return np.array(values)

    starts = np.unique([marginal.start(*start) for start in STARTS], axis=0) if marginal.size else np.empty((1, 0))
    start = starts[log_densities(starts).argmax()]
    if near is None:
        raise InputError(NOT_COMPUTABLE)
    if marginal.blocks is None:
        return maximise(marginal, start).position
    return newton_search(log_densities, start, marginal.blocks, _LEAST_GAIN).position


def draws_at(marginal: MarginalTarget, position: Array, count: int, rng: np.random.Generator) -> dict[str, Any]:
    """The stored variables of draws at one position, each with the draws along its first axis."""
    point = marginal(position, None)
    if not point.log_density > -np.inf:
        raise InputError(NOT_COMPUTABLE)
    draw = point.drawer()
    reports = [marginal.report(position, draw(rng)) for _ in range(count)]
    return {name: np.array([report[name] for report in reports]) for name in reports[0]}
