"""What a chain asks of a sampler: pure `init` and `step` functions on a state, in the manner of BlackJAX.

A sampler holds its target and its tuned settings, and never changes. All that changes is in the state, and all
randomness comes from the generator that is passed in. So a chain gives the same draws wherever it is cut into tasks.
"""

import abc
from dataclasses import dataclass, replace
from typing import Any, ClassVar, Generic, NamedTuple, Protocol, Self, TypeVar

import numpy as np

from ppdist.core.jit import Array
from ppdist.inference.targets.target import Density, Evaluation


class State(Protocol):
    """Where a chain is. A sampler's own state adds whatever makes its next step cheap."""

    @property
    def position(self) -> Array: ...

    @property
    def log_density(self) -> float: ...


_State = TypeVar("_State", bound=State)


class StepInfo(NamedTuple):
    accepted: bool  # whether the position has changed
    evaluations: int  # of the target


class Sampler(abc.ABC, Generic[_State]):
    """A Markov transition that leaves a posterior invariant."""

    burn_in: ClassVar[int]  # the steps that a chain drops; a change would break the resuming of stored chains

    @abc.abstractmethod
    def init(self, position: Array, memory: Any = None) -> _State:
        """Make the state at a position. `memory` is None for a new chain, and else what `encode_memory` gave."""

    @abc.abstractmethod
    def step(self, state: _State, rng: np.random.Generator, warm_up: int | None = None) -> tuple[_State, StepInfo]:
        """Take one step. During burn-in, `warm_up` counts the steps, and the state may adapt."""

    @abc.abstractmethod
    def draw(self, state: _State, rng: np.random.Generator) -> dict[str, Any]:
        """One draw of every stored variable, given the state."""

    def encode_memory(self, state: _State) -> Any:
        """What `init` needs besides the position to restore this state, as JSON values. It is stored."""
        return None


@dataclass(frozen=True)
class PositionSampler(Sampler[Evaluation]):
    """A general sampler, which works on any density and whose state is just the evaluation at its position."""

    target: Density

    burn_in: ClassVar[int] = 40  # each accepted move all but forgets the start, and most are accepted
    needs_gradient: ClassVar[bool] = False

    def init(self, position: Array, memory: Any = None) -> Evaluation:
        return self.target.evaluate(position)

    def draw(self, state: Evaluation, rng: np.random.Generator) -> dict[str, Any]:
        return state.draw(rng)

    def on(self, target: Density) -> Self:
        """The same moves on another density, such as a conditional one within a Gibbs step."""
        return replace(self, target=target)
