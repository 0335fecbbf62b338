"""A Laplace fit as Dask tasks: the design, a check of its accuracy, and draws at the anchors."""

import itertools
from functools import partial
from typing import Any

import numpy as np

from ppdist.core.jit import Array
from ppdist.inference.chain import SEGMENT
from ppdist.inference.laplace import accuracy, drawing
from ppdist.inference.laplace.surface import Surface
from ppdist.inference.latent.target import LatentTarget
from ppdist.inference.marginal import Marginal
from ppdist.inference.target import Target
from ppdist.io.posterior_store import PosteriorWriter, last_checkpoint
from ppdist.jobs import runner
from ppdist.jobs.progress import meter
from ppdist.jobs.runner import Executor
from ppdist.jobs.surveying import Surveyor

_CHECKED_DRAWS = 1000


def run_laplace(
    executor: Executor, target: Target | LatentTarget, writer: PosteriorWriter, seed: int
) -> dict[str, Any]:
    """Fill the store with draws. Returns what else is to be recorded."""
    surveyor = Surveyor(executor, writer.store)
    marginal, surface, evaluations = (
        surveyor.gaussian(target) if isinstance(target, Target) else surveyor.latent(target)
    )
    anchors = drawing.anchors(surface, seed)
    misfits = _draw(executor, marginal, surface, anchors, writer, seed) - surface.log_density(anchors)
    if (error := writer.store.record("accuracy")) is None:
        error = _measure_error(executor, marginal, surface, anchors, misfits, seed)
        writer.store.put_record("accuracy", error)
    return {
        "evaluations": evaluations + len(anchors),
        "log_marginal_likelihood": surface.log_mass,
        "laplace_error": error,
    }


def _draw(
    executor: Executor, marginal: Marginal, surface: Surface, anchors: Array, writer: PosteriorWriter, seed: int
) -> Array:
    """Write the draws that the store lacks. Returns the marginal's log density at the anchors."""
    done = [last_checkpoint(writer.store, chain) for chain in range(writer.chains)]
    labels = [(chain, draw) for chain, first in enumerate(done) for draw in range(first, writer.draws)]
    positions = drawing.positions(surface, seed, labels).reshape(len(labels), anchors.shape[1])
    nearest, centres = drawing.nearest_anchor(surface, anchors, positions), surface.centres(anchors)
    mode = surface.modes[0].position
    tasks = (
        partial(
            drawing.draw_at,
            marginal,
            n,
            anchors[n],
            centres[n],
            mode,
            seed,
            [*itertools.compress(labels, nearest == n)],
        )
        for n in range(len(anchors))
    )
    deviations, heights = np.empty((len(labels), len(surface.centre))), np.empty(len(anchors))
    with meter("Drawing", len(anchors)) as advance:
        for found in runner.run(executor, tasks):
            deviations[nearest == found.number], heights[found.number] = found.deviations, found.log_density
            advance(1)
    for (chain, _), group in itertools.groupby(range(len(labels)), lambda i: (labels[i][0], labels[i][1] // SEGMENT)):
        at = positions[rows := list(group)]
        draws = list(map(marginal.report, at, surface.centres(at) + deviations[rows]))
        segment = {name: np.array([draw[name] for draw in draws]) for name in draws[0]}
        writer.put_segment(chain, labels[rows[-1]][1] + 1, segment | {"lp": surface.log_density(at)}, {})
    return heights


def _measure_error(
    executor: Executor, marginal: Marginal, surface: Surface, anchors: Array, misfits: Array, seed: int
) -> float:
    mode, effects_error = surface.modes[0], 0.0
    positions = np.vstack([anchors, drawing.positions(surface, seed, [(0, draw) for draw in range(_CHECKED_DRAWS)])])
    offsets = positions - mode.position
    axes, slopes = np.linalg.cholesky(offsets.T @ offsets / len(offsets)), np.zeros(len(mode.position))
    if isinstance(marginal, LatentTarget):  # a Gaussian response has an exact marginal and exact effects
        where = marginal, mode.position, surface.centre
        with meter("Checking", 1 + len(slopes)) as advance:
            (exact,) = runner.run(executor, [partial(accuracy.draw_exactly, *where, seed)])
            effects_error = exact.effects_error
            advance(1)
            tasks = (partial(accuracy.exact_slope, *where, exact, *axis) for axis in enumerate(axes.T))
            for number, slope in runner.run(executor, tasks):
                slopes[number] = slope
                advance(1)
    reports = map(marginal.report, positions, surface.centres(positions))
    logs = np.log([np.hstack([report.get(name, []) for name in ("sigma2", "phi", "dispersion")]) for report in reports])
    tilts = slopes @ np.linalg.solve(axes, offsets.T)
    return min(max(effects_error, accuracy.parameter_error(logs, misfits, tilts)), 99.0)
