"""Tuning independence Metropolis-Hastings by importance sampling, for a position of few numbers.

The chains share one proposal, because a single chain's warm-up has too few points to find the posterior's long arms.
"""

from collections.abc import Sequence
from functools import partial

from ppdist.inference import importance_sampling
from ppdist.inference.importance_sampling import WeightedSample, sample_for_proposal
from ppdist.inference.laplace.design import Design, typical_evaluations
from ppdist.inference.mcmc.metropolis import IndependenceMetropolis
from ppdist.inference.mcmc.sampler import PositionSampler
from ppdist.inference.mcmc.tuning.tuner import ChainCost, DesignTuner, Tuned, Tuner, dispersed_start
from ppdist.inference.modes import MODE_CODEC, Mode, find_mode
from ppdist.inference.stages import Stages
from ppdist.inference.targets.target import STARTS, Density

_SEARCH_EVALUATIONS = 40 * len(STARTS)  # roughly what the searches for modes take


class ImportanceTuner(Tuner):
    """Samples around modes that it finds itself, for a position that is a single block and so needs no design."""

    def tune(self, stages: Stages, seed: int) -> Tuned[PositionSampler]:
        target = self.target
        searches = {f"modes/{n}": partial(find_mode, target, target.start(*start)) for n, start in enumerate(STARTS)}
        modes = stages.run_with_meter("Exploring", searches, MODE_CODEC)
        sample = sample_for_proposal(stages, target, modes, seed)
        return _tuned(target, sample, modes, seed, sum(mode.evaluations for mode in modes))

    def cost(self) -> ChainCost:
        return _cost(self.target.marginal.size, 0)


class DesignImportanceTuner(DesignTuner):
    """Samples around the Gaussian variational approximation of a design."""

    def tune_from(self, design: Design, stages: Stages, seed: int) -> Tuned[PositionSampler]:
        modes = design.approximation.modes
        return _tuned(self.target, sample_for_proposal(stages, design, modes, seed), modes, seed, design.evaluations)

    def cost(self) -> ChainCost:
        marginal = self.target.marginal
        return _cost(marginal.size, typical_evaluations(marginal))


def _tuned(
    target: Density, sample: WeightedSample, modes: Sequence[Mode], seed: int, earlier_evaluations: int
) -> Tuned[PositionSampler]:
    sampler = IndependenceMetropolis(target, [sample.posterior_proposal()], tries=_tries(sample.points.shape[1]))
    return Tuned(sampler, partial(dispersed_start, modes, 1, seed), earlier_evaluations + len(sample.points))


def _cost(parameters: int, earlier_evaluations: int) -> ChainCost:
    tuning = earlier_evaluations + _SEARCH_EVALUATIONS + importance_sampling.typical_evaluations(parameters)
    return ChainCost(tuning, IndependenceMetropolis.burn_in, _tries(parameters))


def _tries(parameters: int) -> int:
    """With more parameters fewer proposals are accepted, so each step makes three."""
    return 1 if parameters <= importance_sampling.FEW_PARAMETERS else 3
