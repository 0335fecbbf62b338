"""Learning the force for `GuidedHamiltonian`: first from the pilots' paths, and then wherever that force leads."""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import partial
from typing import Any

import numpy as np

from ppdist.core.jit import Array
from ppdist.inference.mcmc.guided_hamiltonian import GuidedHamiltonian
from ppdist.inference.mcmc.learnt_force import FORCE_CODEC, LearntForce
from ppdist.inference.mcmc.split_hamiltonian import SplitHamiltonian
from ppdist.inference.stages import Codec, Stages
from ppdist.inference.streams import Purpose, generator
from ppdist.inference.targets.target import Density, Evaluation, finite_gradient
from ppdist.progress import meter

# These are round numbers, which trade time in warm-up against the quality of the force.
_TRAINING_STEPS = (
    400,
    200,
    200,
    300,
)  # before each round of trials, and there is one more of the last length after them
_TRIALS = 60  # the moves of each pilot in a round
_PROBING_SPEED = 1.7  # of a further path at each move, which only shows the force the tails where a chain could stick
_LEAST_ACCEPTANCE = 0.35  # below which the chains are better off with exact gradients
_DIGITS = 5  # that a record keeps


@dataclass(frozen=True)
class Visits:
    """Positions at which the exact gradient is known."""

    positions: Array  # (n, d)
    gradients: Array  # (n, d)

    def encode(self) -> list[Any]:
        return np.round([self.positions, self.gradients], _DIGITS).tolist()  # type: ignore[no-any-return]

    @classmethod
    def decode(cls, record: list[Any]) -> "Visits":
        return cls(*map(np.array, record))


class Recorder:
    """A `Density` that notes the gradient at every position that it is asked for."""

    def __init__(self, density: Density) -> None:
        self._density = density
        self._positions: list[Array] = []
        self._gradients: list[Array] = []

    def evaluate(self, position: Array) -> Evaluation:
        evaluation = self._density.evaluate(position)
        gradient = finite_gradient(evaluation.gradient)
        if gradient is not None:
            self._positions.append(position)
            self._gradients.append(gradient)
        return evaluation

    @property
    def visits(self) -> Visits:
        return Visits(np.array(self._positions), np.array(self._gradients))


@dataclass(frozen=True)
class _Trial:
    """One pilot's guided moves in one round."""

    visits: Visits
    end: Array
    acceptance: float


_TRIAL_CODEC: Codec[_Trial] = Codec(
    lambda trial: {"visits": trial.visits.encode(), "end": trial.end.tolist(), "acceptance": trial.acceptance},
    lambda record: _Trial(Visits.decode(record["visits"]), np.array(record["end"]), record["acceptance"]),
)


def guide(
    stages: Stages, exact: SplitHamiltonian, visits: Sequence[Visits], starts: Sequence[Array], seed: int
) -> tuple[GuidedHamiltonian | None, int]:
    """The guided sampler, or None if too few of its moves are accepted; and the evaluations that it took."""
    sampler = GuidedHamiltonian(exact.target, exact, LearntForce.untrained(exact.root))
    visits = list(visits)

    def train(number: int, steps: int) -> GuidedHamiltonian:
        (force,) = stages.run({f"forces/{number}": partial(_trained, sampler, visits, steps)}, FORCE_CODEC)
        return replace(sampler, force=force)

    with meter("Learning", len(_TRAINING_STEPS) * len(starts)) as advance:
        for number, steps in enumerate(_TRAINING_STEPS):
            sampler = train(number, steps)
            tasks = {
                f"trials/{key}": partial(_try, sampler, start, seed, key)
                for key, start in enumerate(starts, number * len(starts))
            }
            trials = stages.run(tasks, _TRIAL_CODEC, advance)
            visits += [trial.visits for trial in trials]
            starts = [trial.end for trial in trials]
    evaluations = len(_TRAINING_STEPS) * len(starts) * (2 * _TRIALS + 1)
    if np.mean([trial.acceptance for trial in trials]) < _LEAST_ACCEPTANCE:
        return None, evaluations
    return train(len(_TRAINING_STEPS), _TRAINING_STEPS[-1]), evaluations


def _trained(sampler: GuidedHamiltonian, visits: Sequence[Visits], steps: int) -> LearntForce:
    root = sampler.exact.root
    normals = sampler.normals_of(np.vstack([own.positions for own in visits]))
    forces = np.vstack([own.gradients for own in visits]) @ root + normals
    return sampler.force.trained(root, normals, forces.clip(-1e6, 1e6), steps)


def _try(sampler: GuidedHamiltonian, start: Array, seed: int, number: int) -> _Trial:
    rng = generator(seed, Purpose.GUIDE, number)
    recorder = Recorder(sampler.target)
    sampler = sampler.on(recorder)
    state = sampler.init(start)
    acceptances = []
    for _ in range(_TRIALS):
        sampler.propose(state, rng, _PROBING_SPEED)
        candidate, acceptance = sampler.propose(state, rng)
        acceptances.append(acceptance)
        if rng.random() < acceptance:
            state = candidate
    return _Trial(recorder.visits, state.position, float(np.mean(acceptances)))
