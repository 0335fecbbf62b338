"""Tuning independence Metropolis-Hastings by importance sampling, for a position of few numbers.

The chains share one proposal, because a single chain's warm-up has too few points to find the posterior's long arms.
"""

from collections.abc import Sequence
from functools import partial

from ppdist.inference import importance_sampling
from ppdist.inference.importance_sampling import first_proposal, sample_for_proposal
from ppdist.inference.laplace.design import Design, typical_evaluations
from ppdist.inference.mcmc.metropolis import IndependenceMetropolis
from ppdist.inference.mcmc.sampler import PositionSampler
from ppdist.inference.mcmc.tuning.tuner import ChainCost, DesignTuner, Tuned, dispersed_start
from ppdist.inference.modes import MODE_CODEC, Mode, find_mode
from ppdist.inference.stages import Stages
from ppdist.inference.targets.target import STARTS, Density

_SEARCH_EVALUATIONS = 40 * len(STARTS)  # roughly what the searches for modes take


class ImportanceTuner(DesignTuner):
    """Fits one proposal for the whole position to an importance sample around the posterior's modes.

    A marginal without blocks gives the mode of its design. Otherwise the tuner finds the modes itself, and makes no
    design. For a position of one block, its proposal gives more effective draws per second than that of `SurfaceTuner`.
    For a short position without blocks, it gives more than `PilotTuner`. `benchmarks.variants` measures both gains.
    """

    def tune(self, stages: Stages, seed: int) -> Tuned[PositionSampler]:
        if self._needs_design:
            return super().tune(stages, seed)
        target = self.target
        searches = {f"modes/{n}": partial(find_mode, target, target.start(*start)) for n, start in enumerate(STARTS)}
        modes = stages.run_with_meter("Exploring", searches, MODE_CODEC)
        density = target.tabulated(first_proposal(modes).draw)
        return self._tune_around(modes, density, sum(mode.evaluations for mode in modes), stages, seed)

    def tune_from(self, design: Design, stages: Stages, seed: int) -> Tuned[PositionSampler]:
        return self._tune_around(design.approximation.modes, design, design.evaluations, stages, seed)

    def cost(self) -> ChainCost:
        marginal = self.target.marginal
        tuning = _SEARCH_EVALUATIONS + importance_sampling.typical_evaluations(marginal.size)
        if self._needs_design:
            tuning += typical_evaluations(marginal)
        return ChainCost(tuning, IndependenceMetropolis.burn_in, _tries(marginal.size))

    @property
    def _needs_design(self) -> bool:
        """Whether the marginal has no blocks, so that its modes must be found from its gradients."""
        return self.target.marginal.blocks is None

    def _tune_around(
        self, modes: Sequence[Mode], density: Density, earlier_evaluations: int, stages: Stages, seed: int
    ) -> Tuned[PositionSampler]:
        sample = sample_for_proposal(stages, density, modes, seed)
        tries = _tries(sample.points.shape[1])
        proposal = sample.posterior_proposal()
        sampler = IndependenceMetropolis(self.target.tabulated(proposal.draw), [proposal], tries=tries)
        return Tuned(sampler, partial(dispersed_start, modes, 1, seed), earlier_evaluations + len(sample.points))


def _tries(parameters: int) -> int:
    """With more parameters fewer proposals are accepted, so each step makes three."""
    return 1 if parameters <= importance_sampling.FEW_PARAMETERS else 3
