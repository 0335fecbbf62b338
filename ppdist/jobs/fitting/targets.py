"""The density that a fit explores, by the kind of its plots."""

from dataclasses import replace

from ppdist.inference.laplace.gaussian import GaussianMarginal
from ppdist.inference.latent.target import LatentTarget
from ppdist.inference.local_covariance.target import LocalCovarianceTarget
from ppdist.inference.targets.dynamic import DynamicTarget
from ppdist.inference.targets.gaussian import Target
from ppdist.inference.targets.marginal import Marginal
from ppdist.inference.targets.outcomes import OutcomesTarget
from ppdist.model.frozen import FrozenModel
from ppdist.model.variation import Variation
from ppdist.solver.plots import AnyPlots, OutcomePlots, Plots

AnyTarget = Target | OutcomesTarget | LatentTarget | LocalCovarianceTarget


def target_of(model: FrozenModel, plots: AnyPlots) -> AnyTarget:
    if isinstance(plots, Plots):
        return (DynamicTarget if model.variation.is_dynamic else Target)(model, plots)
    if isinstance(plots, OutcomePlots) and model.variation.local_covariance:
        return LocalCovarianceTarget(model, plots)
    return OutcomesTarget(model, plots) if isinstance(plots, OutcomePlots) else LatentTarget(model, plots)


def marginal_of(target: AnyTarget) -> Marginal:
    """For a local covariance, that of the same model without it."""
    if isinstance(target, LocalCovarianceTarget):
        return OutcomesTarget(replace(target.model, variation=Variation()), target.plots)
    return GaussianMarginal(target) if isinstance(target, Target) else target
