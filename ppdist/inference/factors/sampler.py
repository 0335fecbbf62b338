"""Metropolis within Gibbs for a factor model. One step is a *sweep* over all factors and then all outcomes.

Each block is held as standard normals of a normal approximation, as in `latent.sampler`. So a move of a factor's
variance and kernel carries its values along, and a Hamiltonian move then renews the block. The approximations come from
one fixed `Quadratic`, so none of them needs a search for a mode.

No general sampler can do this work, because the loadings multiply the factors, and so neither can be integrated out.
"""

import itertools
import math
from dataclasses import dataclass
from typing import Any, NamedTuple

import numpy as np

from ppdist.core.jit import Array
from ppdist.inference.factors import symmetries
from ppdist.inference.factors.conditionals import FactorConditional, OutcomeConditional
from ppdist.inference.factors.outcomes import Quadratic
from ppdist.inference.factors.process import FactorProcess
from ppdist.inference.factors.target import FactorTarget, Unknowns
from ppdist.inference.latent.normal import NormalApproximation
from ppdist.inference.latent.problem import Problem
from ppdist.inference.latent.state import InnerFit, JointPoint
from ppdist.inference.mcmc import hamiltonian
from ppdist.inference.mcmc.sampler import Sampler, StepInfo
from ppdist.inference.targets.target import NUMERICAL_ERRORS, no_gradient
from ppdist.solver.columns import apply

_WALK_ACCEPTANCE = 0.44  # the best for a random walk in one dimension
_PARAMETER_STEPS = 3  # of each of the response's own parameters in a sweep: a round number, as they cost little
_FIRST_WALK = 0.3  # a round number, on the log scale


class StepSizes(NamedTuple):
    """What a chain tunes for itself. Checkpoints hold them in this order."""

    shapes: Array  # (factors, d): of the random walk in each coordinate
    parameters: Array  # of the random walk in each of the response's own parameters
    factors: Array  # of the Hamiltonian move of each factor
    outcomes: Array  # of that of each outcome

    @classmethod
    def first(cls, target: FactorTarget, unknowns: Unknowns) -> "StepSizes":
        walks = (np.full(each.shape, _FIRST_WALK) for each in (unknowns.shapes, unknowns.log_parameters))
        paths = (np.full(len(each), hamiltonian.FIRST_STEP_SIZE) for each in (unknowns.values, target.outcomes))
        return cls(*walks, *paths)

    @classmethod
    def decode(cls, record: list[Any]) -> "StepSizes":
        return cls(*map(np.array, record))

    def encode(self) -> list[Any]:
        return [each.tolist() for each in self]


@dataclass(frozen=True)
class FactorState:
    position: Array
    log_density: float
    step_sizes: StepSizes


@dataclass(frozen=True)
class FactorSampler(Sampler[FactorState]):
    target: FactorTarget
    quadratic: Quadratic
    first_step_sizes: StepSizes
    earlier_sweeps: int  # that have gone into tuning those

    burn_in = 30  # short, as the chains start where the pilots end

    def init(self, position: Array, memory: Any = None) -> FactorState:
        step_sizes = self.first_step_sizes if memory is None else StepSizes.decode(memory)
        return FactorState(position, self.target.log_density(position), step_sizes)

    def encode_memory(self, state: FactorState) -> list[Any]:
        return state.step_sizes.encode()

    def step(
        self, state: FactorState, rng: np.random.Generator, warm_up: int | None = None
    ) -> tuple[FactorState, StepInfo]:
        target = self.target
        position = state.position.copy()
        step_sizes = StepSizes(*(each.copy() for each in state.step_sizes))
        iteration = None if warm_up is None else warm_up + self.earlier_sweeps
        sweep = Sweep(target, target.unknowns(position), step_sizes, rng, iteration)
        processes = [sweep.update_factor(factor, self.quadratic) for factor in range(len(step_sizes.factors))]
        for pair in itertools.combinations(range(len(processes)), 2):
            symmetries.rotate(target, sweep.unknowns, processes, pair, rng)
        sweep.update_outcomes(self.quadratic)
        sweep.update_parameters()
        return FactorState(position, target.log_density_with(position, processes), step_sizes), StepInfo(True, 1)

    def draw(self, state: FactorState, rng: np.random.Generator) -> dict[str, Any]:
        return self.target.report(state.position)


@dataclass(frozen=True)
class Sweep:
    """The updates of one step. They write to `unknowns`, and in warm-up to `step_sizes`."""

    target: FactorTarget
    unknowns: Unknowns
    step_sizes: StepSizes
    rng: np.random.Generator
    iteration: int | None  # of the warm-up

    def update_factor(self, factor: int, whole: Quadratic) -> FactorProcess:
        """Move each coordinate of its variance and kernel, and then its values. Returns its prior after that."""
        symmetries.rescale(self.target, self.unknowns, factor, self.rng)
        conditional = FactorConditional(self.target, self.unknowns, factor)
        quadratic = conditional.quadratic(whole)

        def fitted(shape: Array) -> tuple[FactorProcess, InnerFit]:
            process = conditional.process(shape)
            return process, _inner_fit(
                conditional.problem(process), quadratic, shape, self.target.shape_prior(shape)[0]
            )

        process, inner = fitted(self.unknowns.shapes[factor].copy())
        point = _point_at(inner, quadratic, process.unknowns(self.unknowns.values[factor]))
        walks = self.step_sizes.shapes[factor]
        for coordinate in range(len(walks)):
            moved = point.inner.position.copy()
            moved[coordinate] += walks[coordinate] * self.rng.standard_normal()
            try:
                with np.errstate(all="ignore"):
                    other_process, other_inner = fitted(moved)
                    other = JointPoint.at(other_inner, point.normals)
            except NUMERICAL_ERRORS:
                self._accepts(-math.inf, walks, coordinate)
                continue
            if self._accepts(other.log_density - point.log_density, walks, coordinate):
                process, point = other_process, other
        self.unknowns.shapes[factor] = point.inner.position
        conditional.write(process, point.inner.problem.effects(self._renewed(point, self.step_sizes.factors, factor)))
        return process

    def update_outcomes(self, whole: Quadratic) -> None:
        """Renew each outcome's coefficients and loadings."""
        factors = self.target.at_plots(self.unknowns.values)
        for number in range(len(self.target.outcomes)):
            conditional = OutcomeConditional(self.target, self.unknowns, number, factors)
            quadratic = conditional.quadratic(whole)
            point = _point_at(
                _inner_fit(conditional.problem, quadratic, np.empty(0), 0.0), quadratic, conditional.current
            )
            conditional.write(self._renewed(point, self.step_sizes.outcomes, number))

    def update_parameters(self) -> None:
        """Move each of the response's own parameters, such as a nugget or a dispersion."""
        target = self.target
        logs = self.unknowns.log_parameters
        if not len(logs):
            return
        linear = target.linear(self.unknowns)

        def log_density(number: int, at: Array) -> float:
            log_prior = target.parameter_prior(number, at[number])
            if log_prior == -math.inf:
                return log_prior
            outcome = target.outcomes[target.model.own_parameters.entries[number].outcome]
            with np.errstate(all="ignore"):
                return log_prior + outcome.expand(linear, np.exp(at)).value

        for number in range(len(logs)):
            current = log_density(number, logs)
            for _ in range(_PARAMETER_STEPS):
                moved = logs.copy()
                moved[number] += self.step_sizes.parameters[number] * self.rng.standard_normal()
                proposed = log_density(number, moved)
                if self._accepts(proposed - current, self.step_sizes.parameters, number):
                    logs[:] = moved
                    current = proposed

    def _accepts(self, log_ratio: float, walks: Array, number: int) -> bool:
        """Judge a random-walk proposal whose step size is `walks[number]`. A ratio that is NaN is refused."""
        acceptance = math.exp(min(log_ratio, 0.0)) if log_ratio > -math.inf else 0.0
        if self.iteration is not None:
            walks[number] *= math.exp(2 * (acceptance - _WALK_ACCEPTANCE) / (self.iteration + 3) ** 0.7)
        return self.rng.random() < acceptance

    def _renewed(self, point: JointPoint, step_sizes: Array, number: int) -> Array:
        """The unknowns of a problem after a Hamiltonian move whose step size is `step_sizes[number]`."""
        point, acceptance, _ = point.move(step_sizes[number], self.rng)
        if self.iteration is not None:
            step_sizes[number] = hamiltonian.adapt_step_size(step_sizes[number], acceptance, self.iteration)
        return point.inner.normal.unknowns(point.normals)


def _gradient(problem: Problem, quadratic: tuple[Array, Array], unknowns: Array) -> Array:
    """That of the log density in which the quadratic stands in for the likelihood."""
    slope, weights = quadratic
    return np.asarray(problem.gather(slope - apply(weights, problem.means(unknowns))) + problem.prior_at(unknowns)[1])


def _inner_fit(problem: Problem, quadratic: tuple[Array, Array], position: Array, log_prior: float) -> InnerFit:
    """That density is normal, so one Newton step from zero reaches its centre."""
    factor = problem.factorise(quadratic[1])
    centre = factor.solve(factor.solve(_gradient(problem, quadratic, np.zeros(problem.size))), transpose=True)
    return InnerFit(position, log_prior, problem, NormalApproximation(centre, factor, log_peak=math.nan), no_gradient)


def _point_at(inner: InnerFit, quadratic: tuple[Array, Array], unknowns: Array) -> JointPoint:
    """In the standard normals u of that density, its gradient is -u."""
    return JointPoint.at(inner, -inner.normal.whiten(_gradient(inner.problem, quadratic, unknowns)))
