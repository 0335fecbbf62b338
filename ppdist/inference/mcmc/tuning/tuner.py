"""What a fit asks of a tuner: to make a sampler for a target, and to say where the chains start and what they cost.

A tuner runs before the chains, which all share its result. It asks `Stages` for whatever is costly.
"""

import abc
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from typing import Any, Generic, TypeVar

import numpy as np

from ppdist.core.jit import Array
from ppdist.inference.laplace.design import Design, explore
from ppdist.inference.mcmc.sampler import PositionSampler, Sampler
from ppdist.inference.modes import Mode
from ppdist.inference.stages import Stages
from ppdist.inference.streams import Purpose, generator
from ppdist.inference.targets.target import Target
from ppdist.inference.timing_probe import TimingProbe

PILOTS = 4  # the short chains of a tuner that runs any; as many as a fit has chains by default

_Sampler = TypeVar("_Sampler", bound=Sampler[Any], covariant=True)


@dataclass(frozen=True)
class Tuned(Generic[_Sampler]):
    """The result of tuning."""

    sampler: _Sampler
    start: Callable[[int], Array]  # gives the first position of the chain with this number
    evaluations: int  # of the target, that the tuning took


@dataclass(frozen=True)
class ChainCost:
    """Typical counts, for an estimate of a fit's cost."""

    tuning: int  # evaluations before the chains
    burn_in: int  # steps
    evaluations_per_step: int


@dataclass(frozen=True)
class Tuner(abc.ABC):
    """One way to tune one sampler. It must give its `cost`, unless it or its target has a `timing_probe`."""

    target: Target

    @abc.abstractmethod
    def tune(self, stages: Stages, seed: int) -> Tuned[Sampler[Any]]:
        """Make the sampler. Given the same records and seed, the result must be the same."""

    def cost(self) -> ChainCost:
        """The cost in evaluations of the target's marginal."""
        raise NotImplementedError

    def timing_probe(self) -> TimingProbe | None:
        """Time a few steps, if their cost is not a multiple of that of the marginal."""
        return self.target.timing_probe()


class DesignTuner(Tuner):
    """A tuner that starts from the design of a Laplace fit, and makes a general sampler."""

    def tune(self, stages: Stages, seed: int) -> Tuned[PositionSampler]:
        return self.tune_from(explore(stages, self.target.marginal), stages, seed)

    @abc.abstractmethod
    def tune_from(self, design: Design, stages: Stages, seed: int) -> Tuned[PositionSampler]:
        """Make the sampler. The count of evaluations includes the design's."""


def dispersed_start(modes: Sequence[Mode], blocks: int, seed: int, chain: int) -> Array:
    """Draw a start from a normal at a mode, with 3 times the posterior's SDs, or 1.5 times for several blocks."""
    mode = modes[chain % len(modes)]
    normals = generator(seed, Purpose.START, chain).standard_normal(len(mode.position))
    return mode.position + (3 if blocks == 1 else 1.5) * np.linalg.cholesky(mode.covariance) @ normals
