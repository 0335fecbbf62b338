"""Integrating a fit's knot values out over its draws, where that is needed or cheap."""

import contextlib
from collections.abc import Sequence
from dataclasses import replace

import numpy as np

from ppdist.assess.leave_one_out.importance import Estimate, smoothed_estimate
from ppdist.assess.leave_one_out.integration import Integration
from ppdist.assess.leave_one_out.registry import integration_of
from ppdist.core.jit import Array
from ppdist.inference.targets.target import NUMERICAL_ERRORS
from ppdist.io.stores.posterior_store import StoredFit
from ppdist.progress import meter

FEWEST_DRAWS = 100  # these leave 20 weights for the fit of a Pareto tail
# The operations that are spent on one fit, unless the fewest draws need more. A large fit can do with few draws,
# because one plot of many barely moves the covariance parameters.
_BUDGET = 1e11
_LOST_SHARE = 0.02  # of the draws, which may be out of numerical reach: dropping them moves less than chance does
_PLOTS = 2000  # smoothed at a time, to bound the memory


def improved(fit: StoredFit, conditional: Estimate, count: int, seed: int) -> Estimate:
    """Replace an estimate that is conditional on the knot values by one that integrates them out.

    If even the fewest draws would be costly, a `conditional` estimate that holds is kept.
    At most `count` draws are used.
    """
    integration = integration_of(fit.model, fit.columns, seed, fit.knot_draws)
    if integration is None:
        return conditional
    affordable = int(_BUDGET / max(integration.operations, 1.0))
    if affordable < FEWEST_DRAWS and conditional.holds:
        return conditional
    found = integrated(fit, integration, min(count, max(affordable, FEWEST_DRAWS)))
    return replace(found, elpd=np.where(np.isfinite(found.elpd), found.elpd, conditional.elpd))


def integrated(fit: StoredFit, integration: Integration, count: int) -> Estimate:
    """Importance sampling over the covariance parameters alone, from `count` evenly spread draws."""
    plots = len(fit.columns.values)
    densities = []
    influences = []
    with meter("Leaving plots out", count) as advance:
        for draw in np.arange(count) * len(fit.draws) // count:
            with contextlib.suppress(*NUMERICAL_ERRORS):
                found = integration(fit.draws, int(draw))
                densities.append(found.log_density.astype(np.float32))
                own = found.log_influence
                influences.append(densities[-1] if own is None else own.astype(np.float32))
            advance(1)
    if len(densities) < (1 - _LOST_SHARE) * count:
        return Estimate(np.full(plots, np.nan), np.ones(plots, bool), np.full(plots, np.inf))
    parts = []
    for start in range(0, plots, _PLOTS):
        logs = (_by_plot(rows, slice(start, start + _PLOTS)) for rows in (densities, influences))
        parts.append(vars(smoothed_estimate(*logs)).values())
    return Estimate(*map(np.concatenate, zip(*parts, strict=True)))


def _by_plot(rows: Sequence[Array], plots: slice) -> Array:
    """The (plots, draws) values of some plots, from a row over all plots for each draw."""
    return np.array([row[plots] for row in rows], np.float64).T
