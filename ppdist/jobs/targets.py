"""The density that a fit explores, by the kind of its plots."""

from ppdist.inference.laplace.gaussian import GaussianMarginal
from ppdist.inference.latent.target import LatentTarget
from ppdist.inference.marginal import Marginal
from ppdist.inference.outcomes import OutcomesTarget
from ppdist.inference.target import Target
from ppdist.model.frozen import FrozenModel
from ppdist.model.plots import AnyPlots, OutcomePlots, Plots

AnyTarget = Target | OutcomesTarget | LatentTarget


def target_of(model: FrozenModel, plots: AnyPlots) -> AnyTarget:
    if isinstance(plots, Plots):
        return Target(model, plots)
    return OutcomesTarget(model, plots) if isinstance(plots, OutcomePlots) else LatentTarget(model, plots)


def marginal_of(target: AnyTarget) -> Marginal:
    return GaussianMarginal(target) if isinstance(target, Target) else target
