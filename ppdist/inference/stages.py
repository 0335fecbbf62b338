"""How inference asks for work that runs in parallel and survives an interruption.

A tuner or a design is plain sequential code. Where it has independent tasks, it hands them to `Stages` as one *stage*,
each under a key. The driver, `jobs.fitting.stages`, runs only the tasks whose keys have no record yet. So an
interrupted fit goes through the same code again, and gets to where it was without computing anything twice.

The keys and the records are part of the stored format. Each record has a `Codec` beside its class, which spells it out:

    modes/N                         `modes.Mode`, or after a search by gradients `laplace.search.Optimum`
    design/DIGEST, refined/DIGEST   a list of `laplace.evaluation_cache.Reading`
    refined/coefficients            a flag
    checks/N                        `targets.marginal.EffectErrors`
    tuning/N                        `importance_sampling.Batch`
    pilots/N                        `mcmc.tuning.pilots.WarmUpWindow`, or `local_covariance.tuning.Pilot`
    knots/N                         `mcmc.adaptive_knots.tuning.Layout`
    chains/CHAIN/DRAWS              `mcmc.chain.ChainState`, or after a Laplace fit an empty dictionary
"""

import abc
from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass
from typing import Any, Generic, TypeVar

from ppdist.core.jit import Array
from ppdist.progress import Advance, meter

_Result = TypeVar("_Result")

LOWEST = -1e300  # stands for a log density of -inf, which JSON cannot hold


@dataclass(frozen=True)
class Codec(Generic[_Result]):
    """Turns the result of a task into JSON values, and back."""

    encode: Callable[[_Result], Any]
    decode: Callable[[Any], _Result]


FLAG_CODEC: Codec[bool] = Codec(bool, bool)


class Stages(abc.ABC):
    """Runs the stages of a fit."""

    @abc.abstractmethod
    def run(
        self, tasks: Mapping[str, Callable[[], _Result]], codec: Codec[_Result], advance: Advance | None = None
    ) -> list[_Result]:
        """Return the result of each task in order, from its record or by running it. `advance` counts the tasks.

        A result always passes through the codec, so it is the same whether or not the fit was interrupted.
        """

    @abc.abstractmethod
    def digest(self, positions: Sequence[Array]) -> str:
        """A name for a task that evaluates these positions, for use in its key."""

    def run_with_meter(
        self, title: str, tasks: Mapping[str, Callable[[], _Result]], codec: Codec[_Result]
    ) -> list[_Result]:
        """Run a stage that has a progress bar of its own."""
        with meter(title, len(tasks)) as advance:
            return self.run(tasks, codec, advance)
