"""Choosing how to integrate a fit's knot values out, and doing so over its draws where that is needed or cheap."""

import contextlib
from collections.abc import Callable
from dataclasses import replace

import numpy as np

from ppdist.assess.leave_one_out.cavity import Cavity, SeparateCavities
from ppdist.assess.leave_one_out.dynamic import Dynamic
from ppdist.assess.leave_one_out.gaussian import Full, Local, LowRank
from ppdist.assess.leave_one_out.importance import Estimate, smoothed_estimate
from ppdist.assess.leave_one_out.integration import Integration
from ppdist.assess.leave_one_out.local_covariance import LocalCovariance
from ppdist.core.jit import Array
from ppdist.inference.targets.target import NUMERICAL_ERRORS
from ppdist.io.stores.posterior_store import StoredFit
from ppdist.model.frozen import FrozenModel
from ppdist.model.training_data import PlotColumns
from ppdist.progress import meter
from ppdist.solver.plots import GaussianPlots

FEWEST_DRAWS = 100  # these leave 20 weights for the fit of a Pareto tail
# The operations that are spent on one fit, unless the fewest draws need more. A large fit can do with few draws,
# because one plot of many barely moves the covariance parameters.
_BUDGET = 1e11
_LOST_SHARE = 0.02  # of the draws, which may be out of numerical reach: dropping them moves less than chance does
_PLOTS = 2000  # smoothed at a time, to bound the memory
_BY_RESIDUAL: dict[str, Callable[[FrozenModel, GaussianPlots], Integration]] = {
    "omitted": LowRank,
    "diagonal": LowRank,
    "sparse": Local,
    "dense": Full,
}


def improved(fit: StoredFit, conditional: Estimate, count: int, seed: int) -> Estimate:
    """Replace an estimate that is conditional on the knot values by one that integrates them out.

    If even the fewest draws would be costly, a `conditional` estimate that holds is kept.
    At most `count` draws are used.
    """
    integration = integration_of(fit.model, fit.columns, seed, fit.knot_draws)
    affordable = int(_BUDGET / max(integration.operations, 1.0))
    if affordable < FEWEST_DRAWS and conditional.holds:
        return conditional
    found = integrated(fit, integration, min(count, max(affordable, FEWEST_DRAWS)))
    return replace(found, elpd=np.where(np.isfinite(found.elpd), found.elpd, conditional.elpd))


def integration_of(model: FrozenModel, columns: PlotColumns, seed: int, knot_draws: Array | None = None) -> Integration:
    """The one that suits this model. `knot_draws` is (draws, m, 2), for knots that move."""
    sites = columns.sites(model)
    outcomes = columns.outcomes(model)
    if model.family.is_fitted_in_parts:
        return SeparateCavities(model, sites, *outcomes)
    if not model.family.is_conjugate:
        return Cavity(model, sites, outcomes)
    plots = GaussianPlots.of(sites, outcomes, model.loading)
    if model.variation.is_dynamic:
        return Dynamic(model, plots)
    if model.variation.local_covariance:
        return LocalCovariance(model, plots, seed)
    if knot_draws is not None:
        return LowRank(model, plots, knot_draws)
    return _BY_RESIDUAL[model.process.residual](model, plots)


def integrated(fit: StoredFit, integration: Integration, count: int) -> Estimate:
    """Importance sampling over the covariance parameters alone, from `count` evenly spread draws."""
    plots = len(fit.columns.values)
    densities = np.empty((count, plots), np.float32)
    influences = np.empty((count, plots), np.float32) if fit.model.family.is_fitted_in_parts else densities
    kept = 0
    with meter("Leaving plots out", count) as advance:
        for draw in np.arange(count) * len(fit.draws) // count:
            with contextlib.suppress(*NUMERICAL_ERRORS):
                found = integration(fit.draws, int(draw))
                densities[kept] = found.log_density
                if found.log_influence is not None:
                    influences[kept] = found.log_influence
                kept += 1
            advance(1)
    if kept < (1 - _LOST_SHARE) * count:
        return Estimate(np.full(plots, np.nan), np.ones(plots, bool), np.full(plots, np.inf))
    parts = []
    for start in range(0, plots, _PLOTS):
        logs = (each[:kept, start : start + _PLOTS].T.astype(np.float64) for each in (densities, influences))
        parts.append(vars(smoothed_estimate(*logs)).values())
    return Estimate(*map(np.concatenate, zip(*parts, strict=True)))
