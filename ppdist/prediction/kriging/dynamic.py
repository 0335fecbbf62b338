"""A dynamic model's draws at one step, which are those of a spatial model. Forecasts are simulated."""

from collections.abc import Sequence
from dataclasses import replace

import numpy as np

from ppdist.model.frozen import FrozenModel
from ppdist.model.kernels.space_time import persistence
from ppdist.prediction.draws import Draws


def at_steps(model: FrozenModel, draws: Draws, steps: Sequence[int], seed: int) -> list[Draws]:
    """Those on one side go on from each other, so each draw is one path through all of them."""
    assert draws.step_values is not None
    last, found = draws.step_values.shape[1] - 1, dict[int, Draws]()
    for step in sorted(steps, key=lambda step: abs(2 * step - last)):
        end = min(max(step, 0), last)
        beyond = [other for other in found if (other - end) * (step - end) > 0]
        start = beyond[-1] if beyond else end
        before = found[start] if start in found else _stored(draws, start)
        rng = np.random.default_rng([seed, abs(step), step < 0])
        found[step] = before if step == start else _onward(model, draws, before, abs(step - start), rng)
    return [found[step] for step in steps]


def _stored(draws: Draws, step: int) -> Draws:
    assert draws.step_values is not None
    process = replace(draws.processes[0], knot_values=draws.step_values[:, step].astype(np.float64))
    beta = draws.beta if draws.step_beta is None else draws.step_beta[:, step]
    return Draws(beta, [process], draws.mixing, draws.nugget, draws.dispersion)


def _onward(model: FrozenModel, draws: Draws, start: Draws, lag: int, rng: np.random.Generator) -> Draws:
    """Backwards, the model is the same."""
    assert model.variation.steps is not None
    (process,), beta = start.processes, start.beta
    kept = persistence(lag * model.variation.steps.length, draws.time_range)[:, None]
    fresh = [process.basis(model, d).factor @ rng.standard_normal(model.knots.shape[1]) for d in range(len(draws))]
    values = kept * process.knot_values + np.sqrt((1 - kept**2) * process.sigma2[:, None]) * fresh
    if draws.drift is not None:
        walks = np.sqrt(lag * draws.drift) * rng.standard_normal(draws.drift.shape)
        beta = beta + walks @ model.variation.evolution.directions
    return replace(start, beta=beta, processes=[replace(process, knot_values=values)])
