"""Tuning split Hamiltonian Monte Carlo by pilot chains, which pool what they find after each warm-up window.

They pool it because one chain's warm-up is too short to learn dozens of covariances. The metric is the geometric mean
of the positions' covariance and the inverse of the gradients'. For a normal posterior the two are the same, so few
draws give it exactly. For a bent one it weighs length against stiffness.
"""

import itertools
from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import partial
from typing import Any

import numpy as np

from ppdist.core.jit import Array
from ppdist.core.linalg.symmetric import eigen
from ppdist.inference.laplace.design import Design, typical_evaluations
from ppdist.inference.mcmc import hamiltonian
from ppdist.inference.mcmc.conditional_scores import ConditionalScores
from ppdist.inference.mcmc.normal_scores import NormalScores
from ppdist.inference.mcmc.sampler import PositionSampler
from ppdist.inference.mcmc.split_hamiltonian import SplitHamiltonian
from ppdist.inference.mcmc.tuning.tuner import PILOTS, ChainCost, DesignTuner, Tuned, dispersed_start
from ppdist.inference.modes import Mode
from ppdist.inference.stages import Codec, Stages
from ppdist.inference.streams import Purpose, generator
from ppdist.inference.targets.chart import Chart
from ppdist.inference.targets.target import Density, finite_gradient
from ppdist.progress import meter

# These are round numbers, which trade time in warm-up against the quality of the metric.
_METRIC_WINDOWS = (12, 20, 40)  # the moves of each pilot before each update of the metric
_WINDOWS_FOR_SCORES = (12, 20, 70)  # the same, where a chart's scores are learnt too
_LAST_WINDOW = 15  # moves that tune only the step size
_PRIOR_DRAWS = 3  # what the old metric counts as, in case the pilots have hardly moved
_FEWEST_FOR_SCORES = 50  # distinct draws, from which the quantiles of a chart's blocks are taken
_SHORT_SHARE_WITH_SCORES = 0.03  # fewer paths need short steps once the scores have widened the funnels
_LAG = 10.0  # a pilot is left behind if its log density is this far below the best, beyond three of its SDs
_PATH_EVALUATIONS = 6  # typical of a move: from 1 for a normal posterior to about 20 for a bent one


@dataclass(frozen=True)
class WarmUpWindow:
    """What one pilot has found in one window."""

    positions: Array  # (moves, d)
    gradients: Array  # (moves, d)
    mean_log_density: float
    step_size: float
    evaluations: int


def _encode_window(window: WarmUpWindow) -> dict[str, Any]:
    return {
        "positions": window.positions.tolist(),
        "gradients": window.gradients.tolist(),
        "height": window.mean_log_density,
        "step": window.step_size,
        "evaluations": window.evaluations,
    }


def _decode_window(record: dict[str, Any]) -> WarmUpWindow:
    return WarmUpWindow(
        positions=np.array(record["positions"]),
        gradients=np.array(record["gradients"]),
        mean_log_density=record["height"],
        step_size=record["step"],
        evaluations=record["evaluations"],
    )


_WINDOW_CODEC = Codec(_encode_window, _decode_window)


class PilotTuner(DesignTuner):
    """Starts the pilots from the design's normal approximation. The chains go on from where the pilots end.

    No other tuner makes a `SplitHamiltonian`, which a long position without blocks needs.
    """

    def tune_from(self, design: Design, stages: Stages, seed: int) -> Tuned[PositionSampler]:
        (normal,) = design.approximation.modes
        sampler, windows = run_pilots(stages, design, normal, design.optima, seed, design.marginal.chart, self._windows)
        ends = [window.positions[-1] for window in windows[-PILOTS:]]
        evaluations = design.evaluations + sum(window.evaluations for window in windows)
        return Tuned(sampler.on(self.target), lambda chain: ends[chain % PILOTS], evaluations)

    def cost(self) -> ChainCost:
        tuning = typical_evaluations(self.target.marginal) + _PATH_EVALUATIONS * PILOTS * sum(self._windows)
        return ChainCost(tuning, SplitHamiltonian.burn_in, _PATH_EVALUATIONS)

    @property
    def _windows(self) -> Sequence[int]:
        return _WINDOWS_FOR_SCORES if len(self.target.marginal.chart.blocks) else _METRIC_WINDOWS


def run_pilots(
    stages: Stages,
    density: Density,
    normal: Mode,
    optima: Sequence[Array],
    seed: int,
    chart: Chart,
    metric_windows: Sequence[int] = _METRIC_WINDOWS,
) -> tuple[SplitHamiltonian, list[WarmUpWindow]]:
    """Return the tuned sampler and all windows. The pilots start apart, around each of the `optima`."""
    sampler = SplitHamiltonian(density, normal.position, np.linalg.cholesky(normal.covariance))
    if chart != sampler.chart:
        sampler = sampler.in_chart(chart)
    modes = [replace(normal, position=position) for position in optima]
    starts = [dispersed_start(modes, len(normal.position), seed, pilot) for pilot in range(PILOTS)]
    windows: list[WarmUpWindow] = []
    with meter("Tuning", PILOTS * (len(metric_windows) + 1)) as advance:
        for stage, moves in enumerate([*metric_windows, _LAST_WINDOW]):
            tasks = {
                f"pilots/{number}": partial(_run_window, sampler, [start, normal.position], moves, seed, number)
                for number, start in enumerate(starts, len(windows))
            }
            latest = _without_stragglers(stages.run(tasks, _WINDOW_CODEC, advance))
            windows += latest
            step_size = float(np.exp(np.mean([np.log(window.step_size) for window in latest])))
            sampler = replace(sampler, step_size=step_size)
            if stage < len(metric_windows):
                sampler = _with_metric(sampler, chart, windows[-2 * PILOTS :])
            starts = [window.positions[-1] for window in latest]
    return sampler, windows


def _run_window(sampler: SplitHamiltonian, starts: Sequence[Array], moves: int, seed: int, number: int) -> WarmUpWindow:
    """Run one pilot for one window, from the first of `starts` that has a gradient."""
    rng = generator(seed, Purpose.EXPLORE, number)
    state = next(state for state in map(sampler.init, starts) if finite_gradient(state.gradient) is not None)
    position = state.position
    evaluations = 1
    positions = []
    gradients = []
    log_densities = []
    step_sizes = []
    for iteration in range(moves):
        move = sampler.move(state, position, rng)
        state = move.point.evaluation
        position = sampler.position_of(move.point.normals)
        evaluations += move.evaluations
        step_size = hamiltonian.adapt_step_size(sampler.step_size, move.acceptance, iteration + 2 * (number // PILOTS))
        sampler = replace(sampler, step_size=step_size)
        positions.append(position)
        gradients.append(state.gradient())
        log_densities.append(state.log_density)
        step_sizes.append(step_size)
    settled = moves // 3
    first = settled if number < PILOTS else 0  # a pilot's very first moves are still on their way
    return WarmUpWindow(
        positions=np.array(positions[first:]),
        gradients=np.array(gradients[first:]),
        mean_log_density=float(np.mean(log_densities[settled:])),
        step_size=float(np.exp(np.log(step_sizes[settled:]).mean())),
        evaluations=evaluations,
    )


def _without_stragglers(windows: Sequence[WarmUpWindow]) -> list[WarmUpWindow]:
    """Put a leader's window in place of that of any pilot which is caught in a mode of no mass.

    Such a pilot would stretch the metric across the gap, and leave its chain there.
    """
    sd = (windows[0].positions.shape[1] / 2) ** 0.5  # of the log density of a normal
    floor = max(window.mean_log_density for window in windows) - _LAG - 3 * sd
    leaders = itertools.cycle(window for window in windows if window.mean_log_density >= floor)
    return [
        window if window.mean_log_density >= floor else replace(next(leaders), evaluations=window.evaluations)
        for window in windows
    ]


def _with_metric(sampler: SplitHamiltonian, chart: Chart, windows: Sequence[WarmUpWindow]) -> SplitHamiltonian:
    """Fit the sampler's scores, normal part and width to these windows, in the old metric's whitened coordinates."""
    positions = np.vstack([window.positions for window in windows])
    by_positions = np.vstack([window.gradients for window in windows])
    if len(chart.blocks) and len(np.unique(positions, axis=0)) >= _FEWEST_FOR_SCORES:
        scores = NormalScores.through(chart, positions)
        sampler = sampler.in_chart(ConditionalScores.through(scores, *scores.carried(positions, by_positions)))
        sampler = replace(sampler, short_share=_SHORT_SHARE_WITH_SCORES)
    points, gradients = sampler.chart.carried(positions, by_positions)
    offsets = np.linalg.solve(sampler.root, (points - points.mean(axis=0)).T)
    slopes = ((gradients - gradients.mean(axis=0)) @ sampler.root).T
    prior = _PRIOR_DRAWS * np.eye(len(offsets))
    scatter = offsets @ offsets.T + prior
    factor = np.linalg.cholesky(slopes @ slopes.T + prior)
    squares, directions = eigen(factor.T @ scatter @ factor)
    half = sampler.root @ np.linalg.solve(factor.T, directions * squares**0.25)
    width = max(squares[-1] ** 0.5 / (len(positions) + _PRIOR_DRAWS), 1.0)
    return replace(sampler, mean=points.mean(axis=0), root=np.linalg.cholesky(half @ half.T), width=float(width))
