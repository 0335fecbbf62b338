"""A dynamic model's draws at one time step, which are those of a spatial model. Forecasts are simulated."""

from collections.abc import Sequence
from dataclasses import replace

import numpy as np

from ppdist.model.frozen import FrozenModel
from ppdist.model.kernels.space_time import persistence
from ppdist.prediction.draws import Draws


def at_steps(model: FrozenModel, draws: Draws, steps: Sequence[int], seed: int) -> list[Draws]:
    """The draws at each of these steps, which may lie before or after the fitted ones.

    A step beyond the fitted ones goes on from the nearest one on its side that is already known. So each draw is one
    path through all the steps.
    """
    assert draws.step_values is not None
    last = draws.step_values.shape[1] - 1
    known: dict[int, Draws] = {}
    for step in sorted(steps, key=lambda step: abs(2 * step - last)):  # from the middle outwards
        nearest_fitted = min(max(step, 0), last)
        same_side = [other for other in known if (other - nearest_fitted) * (step - nearest_fitted) > 0]
        start = same_side[-1] if same_side else nearest_fitted
        at_start = known[start] if start in known else _at_fitted_step(model, draws, start)
        if step == start:
            known[step] = at_start
        else:
            rng = np.random.default_rng([seed, abs(step), step < 0])
            known[step] = _evolved(model, draws, at_start, abs(step - start), rng)
    return [known[step] for step in steps]


def _at_fitted_step(model: FrozenModel, draws: Draws, step: int) -> Draws:
    assert draws.step_values is not None and model.variation.steps is not None
    process = replace(draws.processes[0], knot_values=draws.step_values[:, step].astype(np.float64))
    beta = draws.beta if draws.step_beta is None else draws.step_beta[:, step]
    plots = None if draws.plots is None else draws.plots.at_step(model.variation.steps, step)
    return Draws(beta, [process], draws.mixing, draws.nugget, draws.parameters, plots)


def _evolved(model: FrozenModel, draws: Draws, start: Draws, lag: int, rng: np.random.Generator) -> Draws:
    """Simulate `lag` steps on from `start`, in either direction: an autoregression at the knots, and a walk of β."""
    assert model.variation.steps is not None
    (process,) = start.processes
    knots = model.knots.shape[1]
    correlation = persistence(lag * model.variation.steps.length, draws.time_range)[:, None]
    innovations = [process.basis(model, d).factor @ rng.standard_normal(knots) for d in range(len(draws))]
    values = correlation * process.knot_values + np.sqrt((1 - correlation**2) * process.sigma2[:, None]) * innovations
    beta = start.beta
    if draws.drift is not None:
        walks = np.sqrt(lag * draws.drift) * rng.standard_normal(draws.drift.shape)
        beta = beta + walks @ model.variation.evolution.directions
    return replace(start, beta=beta, processes=[replace(process, knot_values=values)], plots=None)
