"""The error of a normal approximation to a bent posterior, measured against short exact chains.

The gradients that a normal misses say that it is poor, but not how far off its long arms leave it.
"""

import numpy as np

from ppdist.core.jit import Array
from ppdist.inference.diagnostics import LAPLACE_LIMIT
from ppdist.inference.laplace.design import Design
from ppdist.inference.mcmc.tuning.pilots import run_pilots
from ppdist.inference.mcmc.tuning.tuner import PILOTS
from ppdist.inference.stages import Stages

_WINDOWS = (12, 20)  # the moves of each pilot before each update of the metric: round numbers. The first is dropped.


def is_worth_checking(design: Design, own_error: float) -> bool:
    """Whether the fit is a normal that knows itself to be poor, of a marginal on which chains are affordable."""
    marginal = design.marginal
    return marginal.blocks is None and marginal.is_cheap and not marginal.is_refined and own_error > LAPLACE_LIMIT


def error_against_pilots(stages: Stages, design: Design, positions: Array, seed: int) -> float:
    """The largest gap between the medians of a parameter at these draws and at the pilots', in the latter's SDs."""
    (normal,) = design.approximation.modes
    _, windows = run_pilots(stages, design, normal, design.optima, seed, design.marginal.chart, _WINDOWS)
    by_pilot = np.array(
        [
            _parameters(design, np.vstack([window.positions for window in windows[PILOTS + pilot :: PILOTS]]))
            for pilot in range(PILOTS)
        ]
    )
    pooled = by_pilot.reshape(-1, by_pilot.shape[2])
    varies = np.ptp(pooled, axis=0) > 0
    gaps = np.median(_parameters(design, positions), axis=0) - np.median(pooled, axis=0)
    noise = np.median(by_pilot, axis=1).var(axis=0, ddof=1) / PILOTS
    return float(np.sqrt(np.maximum(gaps**2 - noise, 0)[varies] / pooled.var(axis=0)[varies]).max(initial=0.0))


def _parameters(design: Design, positions: Array) -> Array:
    """The covariance parameters as a summary has them, of shape (positions, parameters)."""
    names = [name for name in design.marginal.model.parameters if name != "angle"]  # which has no median
    reports = (design.marginal.report(position, design.approximation.centre) for position in positions)
    return np.array([np.concatenate([np.ravel(report[name]) for name in names]) for report in reports])
