"""Exact MCMC for the families that are not Gaussian: Metropolis within Gibbs, in a non-centred parametrisation.

The chain holds the unknowns as standard normals of their Laplace approximation. So a move of the covariance parameters
carries β and all the knot values along, almost as if they were integrated out, and a Hamiltonian move then renews
them. The approximation only has to be a fixed function of the position: every move is judged by the exact density.

A general sampler cannot do this work alone, because it would draw from the approximate marginal and not the exact one.
"""

from dataclasses import dataclass, field, replace
from typing import Any, cast

import numpy as np

from ppdist.core.jit import Array
from ppdist.errors import InputError
from ppdist.inference.laplace.approximation import Approximation
from ppdist.inference.laplace.design import explore
from ppdist.inference.latent.state import JointPoint
from ppdist.inference.latent.target import LatentTarget
from ppdist.inference.mcmc import hamiltonian
from ppdist.inference.mcmc.sampler import PositionSampler, Sampler, StepInfo
from ppdist.inference.mcmc.tuning.tuner import ChainCost, DesignTuner, Tuned, Tuner
from ppdist.inference.stages import Stages
from ppdist.inference.targets.target import NOT_COMPUTABLE, NUMERICAL_ERRORS, Evaluation

# Where presence is rare, a process that is drawn at every site is far from its normal approximation, which shows in a
# short Hamiltonian step. One move then renews the unknowns only in part, and they hold the position back. So a step
# makes this many moves of the position, each followed by this many of the unknowns. See `benchmarks.many_sites`.
_SHORT_STEP = 0.45
_EFFORT_IF_HARD = (2, 5)


@dataclass(frozen=True)
class LatentState:
    point: JointPoint
    step_size: float  # of the Hamiltonian move of the unknowns

    @property
    def position(self) -> Array:
        return self.point.inner.position

    @property
    def log_density(self) -> float:
        return self.point.log_density


@dataclass(frozen=True)
class LatentSampler(Sampler[LatentState]):
    """A step moves the position by any general sampler, and then the unknowns."""

    target: LatentTarget
    approximation: Approximation  # its centres are where the inner searches start
    position_sampler: PositionSampler

    burn_in = 80  # also tunes the step size

    def init(self, position: Array, memory: Any = None) -> LatentState:
        normals = np.array(memory["normals"]) if memory else None
        step_size = memory["step"] if memory else hamiltonian.FIRST_STEP_SIZE
        for start in (position, self.approximation.modes[0].position):  # a dispersed start may have no mass
            point = self.point_at(start, normals)
            if point is not None:
                return LatentState(point, step_size)
        raise InputError(NOT_COMPUTABLE)

    def encode_memory(self, state: LatentState) -> dict[str, Any]:
        return {"normals": state.point.normals.tolist(), "step": state.step_size}

    def step(
        self, state: LatentState, rng: np.random.Generator, warm_up: int | None = None
    ) -> tuple[LatentState, StepInfo]:
        is_hard = self.target.residual.links_plots and state.step_size < _SHORT_STEP
        moves, renewals = _EFFORT_IF_HARD if is_hard else (1, 1)
        point = state.point
        infos = []
        for _ in range(moves):
            conditional = _GivenNormals(self, point.normals)
            evaluation, info = self.position_sampler.on(conditional).step(self.evaluation_of(point), rng)
            infos.append(info)
            # A position without mass is never accepted, so the evaluation is one of this sampler's own.
            point = cast(_JointEvaluation, evaluation).point
            for _ in range(renewals):
                point, acceptance, _ = point.move(state.step_size, rng)
        info = StepInfo(any(each.accepted for each in infos), sum(each.evaluations for each in infos))
        if warm_up is None:
            return LatentState(point, state.step_size), info
        return LatentState(point, hamiltonian.adapt_step_size(state.step_size, acceptance, warm_up)), info

    def draw(self, state: LatentState, rng: np.random.Generator) -> dict[str, Any]:
        return self._report(state.point)

    def point_at(self, position: Array, normals: Array | None) -> JointPoint | None:
        """The exact density at a position and these normals, which are zeros by default. None if it has no mass."""
        try:
            near = self.approximation.centres(position[None])[0]
            inner = self.target.inner_fit(position, near, precise=self.position_sampler.needs_gradient)
            return JointPoint.at(inner, np.zeros(inner.problem.size) if normals is None else normals)
        except NUMERICAL_ERRORS:
            return None

    def evaluation_of(self, point: JointPoint) -> Evaluation:
        """Its gradient is that of the approximate marginal, from which the exact density differs little."""
        inner = point.inner
        return _JointEvaluation(
            inner.position, point.log_density, lambda rng: self._report(point), inner.gradient, point=point
        )

    def _report(self, point: JointPoint) -> dict[str, Any]:
        inner = point.inner
        return self.target.report(inner.position, inner.problem.effects(inner.normal.unknowns(point.normals)))


@dataclass(frozen=True)
class _JointEvaluation(Evaluation):
    point: JointPoint = field(kw_only=True)


@dataclass(frozen=True)
class _GivenNormals:
    """The exact density of the position, with the unknowns' standard normals held fixed."""

    sampler: LatentSampler
    normals: Array

    def evaluate(self, position: Array) -> Evaluation:
        point = self.sampler.point_at(position, self.normals)
        return Evaluation.without_mass(position) if point is None else self.sampler.evaluation_of(point)


@dataclass(frozen=True)
class LatentTuner(Tuner):
    """Tunes a general sampler on the approximate marginal, and puts it inside a `LatentSampler`.

    It leaves the tuning itself to a general tuner, and only adds the design from which the inner searches start.
    """

    target: LatentTarget
    position_tuner: DesignTuner

    def tune(self, stages: Stages, seed: int) -> Tuned[LatentSampler]:
        design = explore(stages, self.target)
        tuned = self.position_tuner.tune_from(design, stages, seed)
        target = cast(LatentTarget, design.marginal)  # this one, or its refinement
        return Tuned(LatentSampler(target, design.approximation, tuned.sampler), tuned.start, tuned.evaluations)

    def cost(self) -> ChainCost:
        return replace(self.position_tuner.cost(), burn_in=LatentSampler.burn_in)
