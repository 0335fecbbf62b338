"""Which target, and which tuner of a sampler, serve a model. No other code chooses between them."""

from collections.abc import Callable
from typing import Any

from ppdist.inference import importance_sampling
from ppdist.inference.factors.target import FactorTarget
from ppdist.inference.factors.tuning import FactorTuner
from ppdist.inference.latent.sampler import LatentTuner
from ppdist.inference.latent.target import LatentTarget
from ppdist.inference.local_covariance.target import LocalCovarianceTarget
from ppdist.inference.local_covariance.tuning import LocalCovarianceTuner
from ppdist.inference.mcmc.adaptive_knots.tuning import AdaptiveKnotTuner, KnotSearch
from ppdist.inference.mcmc.tuning.importance import ImportanceTuner
from ppdist.inference.mcmc.tuning.pilots import PilotTuner
from ppdist.inference.mcmc.tuning.surface import SurfaceTuner
from ppdist.inference.mcmc.tuning.tuner import DesignTuner, Tuner
from ppdist.inference.targets.dynamic import DynamicTarget
from ppdist.inference.targets.gaussian import GaussianTarget
from ppdist.inference.targets.outcomes import OutcomesTarget
from ppdist.inference.targets.target import Target
from ppdist.model.frozen import FrozenModel
from ppdist.solver.plots import RotatedPlots


def target_of(model: FrozenModel, plots: RotatedPlots) -> Target:
    """The posterior of a model, or of one of its `parts`, given the plots as `solver.plots.plots_of` makes them."""
    return _target_class(model)(model, plots)


def _target_class(model: FrozenModel) -> Callable[[FrozenModel, Any], Target]:
    if model.variation.factors:
        return FactorTarget
    if not model.family.is_conjugate:
        return LatentTarget
    if model.variation.local_covariance:
        return LocalCovarianceTarget
    if not model.loading.simple:
        return OutcomesTarget
    if model.variation.is_dynamic:
        return DynamicTarget
    return GaussianTarget


def tuner_of(target: Target) -> Tuner:
    """The tuner that makes the sampler for this target."""
    match target:
        case FactorTarget():
            return FactorTuner(target)
        case LocalCovarianceTarget():
            return LocalCovarianceTuner(target)
        case GaussianTarget() if target.model.variation.moves_knots:
            return AdaptiveKnotTuner(target)
        case GaussianTarget() if len(target.coordinates.block_sizes) <= 1:
            return ImportanceTuner(target)
        case LatentTarget():
            return LatentTuner(target, _design_tuner_of(target))
    return _design_tuner_of(target)


def _design_tuner_of(target: Target) -> DesignTuner:
    """The tuner for any target, chosen by the shape of its marginal alone."""
    if target.marginal.blocks is not None:
        return SurfaceTuner(target)
    if target.marginal.size <= importance_sampling.MOST_PARAMETERS:
        return ImportanceTuner(target)
    return PilotTuner(target)


def knot_search_of(target: Target) -> KnotSearch | None:
    """The search that must settle the knots before the fit, if the user asked for adaptive knots that are frozen."""
    adaptive = target.model.variation.adaptive
    if isinstance(target, GaussianTarget) and adaptive and adaptive.freeze:
        return KnotSearch(target)
    return None
