"""Tuning the sampler of a factor model, by independent pilot chains whose last positions give one `Quadratic`."""

from collections.abc import Sequence
from dataclasses import dataclass
from functools import partial
from typing import Any

import numpy as np

from ppdist.core.jit import Array
from ppdist.errors import InputError
from ppdist.inference.factors.conditionals import FactorConditional, OutcomeConditional
from ppdist.inference.factors.outcomes import Quadratic
from ppdist.inference.factors.sampler import FactorSampler, StepSizes, Sweep
from ppdist.inference.factors.target import FactorTarget
from ppdist.inference.latent.normal import approximate
from ppdist.inference.latent.problem import Problem
from ppdist.inference.mcmc.tuning.tuner import PILOTS, Tuned, Tuner
from ppdist.inference.stages import Codec, Stages
from ppdist.inference.streams import Purpose, generator
from ppdist.inference.targets.target import NOT_COMPUTABLE, NUMERICAL_ERRORS
from ppdist.inference.timing_probe import TimingProbe, time_repeatedly

# These are round numbers, which trade time in warm-up against the quality of the approximations.
_ROUGH_SWEEPS = 10
_WINDOWS = (5, 10, 20, 40, 60)  # a pilot's sweeps, after each run of which it makes its quadratic anew
_KEPT_POSITIONS = 5  # of a window
_MODE_TOLERANCE = 0.5  # in SDs
_RELATIVE_RANGES = (0.3, 0.1, 0.2, 0.6)  # at which the pilots start
_SHARE = 0.5  # of the variance that is spatial at the start


@dataclass(frozen=True)
class Pilot:
    """Where one pilot chain has ended."""

    positions: Array  # (count, d): some of its last ones
    step_sizes: StepSizes


def _encode_pilot(pilot: Pilot) -> dict[str, Any]:
    return {"positions": pilot.positions.tolist(), "steps": pilot.step_sizes.encode()}


def _decode_pilot(record: dict[str, Any]) -> Pilot:
    return Pilot(np.array(record["positions"]), StepSizes.decode(record["steps"]))


@dataclass(frozen=True)
class FactorTuner(Tuner):
    """`PilotTuner` cannot do this work: it starts from a design, and this model has no marginal."""

    target: FactorTarget

    def tune(self, stages: Stages, seed: int) -> Tuned[FactorSampler]:
        tasks = {f"pilots/{number}": partial(_run_pilot, self.target, seed, number) for number in range(PILOTS)}
        pilots = stages.run_with_meter("Tuning", tasks, Codec(_encode_pilot, _decode_pilot))
        quadratic = _quadratic_at(self.target, [position for pilot in pilots for position in pilot.positions])
        step_sizes = StepSizes(*(np.median(each, axis=0) for each in zip(*(p.step_sizes for p in pilots), strict=True)))
        sampler = FactorSampler(self.target, quadratic, step_sizes, earlier_sweeps=_WINDOWS[1])
        sweeps = PILOTS * (_ROUGH_SWEEPS + sum(_WINDOWS))
        return Tuned(sampler, lambda chain: pilots[chain % PILOTS].positions[-1], sweeps)

    def timing_probe(self) -> TimingProbe:
        target = self.target
        rng = np.random.default_rng(0)
        start = _rough_start(target, _RELATIVE_RANGES[0], 1, rng)
        sampler = FactorSampler(
            target, _quadratic_at(target, [start]), StepSizes.first(target, target.unknowns(start)), 0
        )
        state = sampler.init(start)
        seconds, draws = time_repeatedly(lambda: target.report(sampler.step(state, rng)[0].position))
        warm_up = _ROUGH_SWEEPS + sum(_WINDOWS) + FactorSampler.burn_in
        copies = 4 + 2 * len(target.model.loading.processes)
        return TimingProbe(seconds, draws, evaluations_per_step=1, warm_up=warm_up, basis_copies=copies)


def _run_pilot(target: FactorTarget, seed: int, number: int) -> Pilot:
    rng = generator(seed, Purpose.EXPLORE, number)
    positions = [_rough_start(target, _RELATIVE_RANGES[number % len(_RELATIVE_RANGES)], _ROUGH_SWEEPS, rng)]
    step_sizes = StepSizes.first(target, target.unknowns(positions[0]))
    for window, sweeps in enumerate(_WINDOWS):
        sampler = FactorSampler(target, _quadratic_at(target, positions), step_sizes, 2 * window)
        state = sampler.init(positions[-1])
        positions = []
        for iteration in range(sweeps):
            state, _ = sampler.step(state, rng, iteration)
            if (iteration + 1) % (sweeps // _KEPT_POSITIONS) == 0:
                positions.append(state.position)
        step_sizes = state.step_sizes
    return Pilot(np.array(positions), step_sizes)


def _quadratic_at(target: FactorTarget, positions: Sequence[Array]) -> Quadratic:
    all_unknowns = map(target.unknowns, positions)
    return Quadratic.around(
        target.outcomes, [(target.linear(each), np.exp(each.log_parameters)) for each in all_unknowns]
    )


def _rough_start(target: FactorTarget, relative_range: float, sweeps: int, rng: np.random.Generator) -> Array:
    """Come near the posterior from random loadings, by drawing each block from its Laplace approximation.

    Exact moves would be refused so far from it.
    """
    position = target.start(_SHARE, relative_range)
    unknowns = target.unknowns(position)
    unknowns.loadings[:] = target.loading_sds[:, None] * rng.standard_normal(unknowns.loadings.shape)
    step_sizes = StepSizes.first(target, unknowns)

    def drawn(problem: Problem, start: Array) -> Array:
        normal = approximate(problem, start, _MODE_TOLERANCE, exact_curvature=False)
        return normal.unknowns(rng.standard_normal(problem.size))

    try:
        with np.errstate(all="ignore"):
            for sweep in range(sweeps):
                for factor, shape in enumerate(unknowns.shapes):
                    of_factor = FactorConditional(target, unknowns, factor)
                    process = of_factor.process(shape)
                    problem = of_factor.problem(process)
                    of_factor.write(process, problem.effects(drawn(problem, process.unknowns(unknowns.values[factor]))))
                for number in range(len(target.outcomes)):
                    of_outcome = OutcomeConditional(target, unknowns, number, target.at_plots(unknowns.values))
                    of_outcome.write(drawn(of_outcome.problem, of_outcome.current))
                Sweep(target, unknowns, step_sizes, rng, sweep).update_parameters()
    except NUMERICAL_ERRORS:
        raise InputError(NOT_COMPUTABLE) from None
    return position
