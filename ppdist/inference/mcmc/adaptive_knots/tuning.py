"""What comes before the draws of a model with adaptive knots, whether those go on moving or are frozen."""

from dataclasses import dataclass
from functools import partial
from typing import Any

import numpy as np

from ppdist.core.jit import Array
from ppdist.errors import InputError
from ppdist.inference.mcmc import chain
from ppdist.inference.mcmc.adaptive_knots.sampler import PARAMETER_TRIES, AdaptiveKnotSampler
from ppdist.inference.mcmc.tuning.tuner import PILOTS, Tuned, Tuner
from ppdist.inference.stages import Codec, Stages
from ppdist.inference.targets.gaussian import GaussianTarget
from ppdist.inference.targets.target import NOT_COMPUTABLE, STARTS
from ppdist.inference.timing_probe import TimingProbe, time_repeatedly


@dataclass(frozen=True)
class AdaptiveKnotTuner(Tuner):
    """Leaves each chain to tune itself. No other tuner can serve, since each chain's proposal depends on its knots."""

    target: GaussianTarget

    def tune(self, stages: Stages, seed: int) -> Tuned[AdaptiveKnotSampler]:
        return Tuned(AdaptiveKnotSampler(self.target), partial(_start, self.target), 0)

    def timing_probe(self) -> TimingProbe:
        rng = np.random.default_rng(0)
        start = _start(self.target, 0)
        if not np.isfinite(self.target.log_density(start)):
            raise InputError(NOT_COMPUTABLE)
        sampler = AdaptiveKnotSampler(self.target)
        state, _ = sampler.step(sampler.init(start), rng, warm_up=1)  # which sets the number of attempts
        seconds, draws = time_repeatedly(lambda: sampler.draw(sampler.step(state, rng)[0], rng))
        evaluations = PARAMETER_TRIES + sampler.proposals_per_step + 2
        return TimingProbe(seconds / evaluations, draws, evaluations, sampler.burn_in, basis_copies=3)


@dataclass(frozen=True)
class Layout:
    """Where one pilot chain has the knots after its burn-in."""

    log_density: float
    knots: Array  # (m, 2), in the CRS


def _encode_layout(layout: Layout) -> list[Any]:
    return [layout.log_density, layout.knots.tolist()]


def _decode_layout(record: list[Any]) -> Layout:
    return Layout(log_density=record[0], knots=np.array(record[1]))


@dataclass(frozen=True)
class KnotSearch:
    """Finds good places for knots that are then frozen, so that any method can fit the model."""

    target: GaussianTarget

    def run(self, stages: Stages, seed: int) -> Array:
        """The (2, m) coordinates of the knots in the best of a few pilot chains."""
        tasks = {f"knots/{pilot}": partial(_burn_in, self.target, seed, pilot) for pilot in range(PILOTS)}
        layouts = stages.run_with_meter("Moving the knots", tasks, Codec(_encode_layout, _decode_layout))
        return max(layouts, key=lambda layout: layout.log_density).knots.T

    def core_seconds(self) -> float:
        """Estimate the time of the search, from a few timed steps."""
        probe = AdaptiveKnotTuner(self.target).timing_probe()
        return PILOTS * probe.warm_up * probe.evaluations_per_step * probe.seconds


def _start(target: GaussianTarget, number: int) -> Array:
    return target.start(*STARTS[number % len(STARTS)])


def _burn_in(target: GaussianTarget, seed: int, pilot: int) -> Layout:
    _, draws = chain.advance(AdaptiveKnotSampler(target), chain.ChainState(seed, pilot, _start(target, pilot)), 1)
    return Layout(float(draws["lp"][0]), draws["knot_draws"][0])
