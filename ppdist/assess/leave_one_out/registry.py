"""Which integration of the knot values serves a model. No other code chooses between them."""

from collections.abc import Callable

from ppdist.assess.leave_one_out.cavity import Cavity, SeparateCavities
from ppdist.assess.leave_one_out.dynamic import Dynamic
from ppdist.assess.leave_one_out.gaussian import Full, Local, LowRank
from ppdist.assess.leave_one_out.integration import Integration
from ppdist.assess.leave_one_out.local_covariance import LocalCovariance
from ppdist.core.jit import Array
from ppdist.model.frozen import FrozenModel
from ppdist.model.training_data import PlotColumns
from ppdist.solver.plots import GaussianPlots

_BY_RESIDUAL: dict[str, Callable[[FrozenModel, GaussianPlots], Integration]] = {
    "omitted": LowRank,
    "diagonal": LowRank,
    "sparse": Local,
    "dense": Full,
}


def integration_of(
    model: FrozenModel, columns: PlotColumns, seed: int, knot_draws: Array | None = None
) -> Integration | None:
    """The integration that suits this model, if there is one. `knot_draws` is (draws, m, 2), for knots that move."""
    if model.variation.factors:  # its loadings and factors cannot both be integrated out
        return None
    sites = columns.sites(model)
    outcomes = columns.outcomes(model)
    if model.family.is_fitted_in_parts:
        return SeparateCavities(model, sites, *outcomes)
    if not model.family.is_conjugate:
        return Cavity(model, sites, outcomes)
    plots = GaussianPlots.of(sites, outcomes, model.loading)
    if model.variation.is_dynamic:
        return None if model.process.is_local else Dynamic(model, plots)
    if model.variation.local_covariance:
        return LocalCovariance(model, plots, seed)
    if knot_draws is not None:
        return LowRank(model, plots, knot_draws)
    return _BY_RESIDUAL[model.process.residual](model, plots)
