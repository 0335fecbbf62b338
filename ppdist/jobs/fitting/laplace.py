"""A Laplace fit as Dask tasks: the design, a check of its accuracy, and draws at the anchors."""

from dataclasses import replace
from functools import partial
from itertools import compress, groupby
from typing import Any

import numpy as np

from ppdist.cluster import runner
from ppdist.cluster.runner import Executor
from ppdist.core.jit import Array
from ppdist.inference.laplace import accuracy, drawing
from ppdist.inference.laplace.accuracy import Check
from ppdist.inference.laplace.approximation import Approximation
from ppdist.inference.laplace.importance_sample import ImportanceSample
from ppdist.inference.laplace.refinement import coefficients_disagree
from ppdist.inference.laplace.surface import Surface
from ppdist.inference.laplace.variational import VariationalGaussian
from ppdist.inference.latent.target import LatentTarget, Refine
from ppdist.inference.mcmc import adaptation
from ppdist.inference.mcmc.chain import SEGMENT
from ppdist.inference.streams import Purpose, generator
from ppdist.inference.targets.marginal import Marginal
from ppdist.io.stores.posterior_layout import last_checkpoint
from ppdist.io.stores.posterior_writer import PosteriorWriter
from ppdist.io.stores.store import Store
from ppdist.jobs.fitting import importance
from ppdist.jobs.fitting.checkpoints import checkpointed
from ppdist.jobs.fitting.design import Surveyor, is_cheap, points_per_task
from ppdist.jobs.fitting.targets import AnyTarget
from ppdist.model.frozen import FrozenModel
from ppdist.progress import meter

_WEIGHED_DRAWS = 300
_GOOD_BELL = 0.2  # an error
_CHECKS, _CHECKS_IF_CHEAP = 4, 12  # small problems are the noisy ones


def run_laplace(executor: Executor, target: AnyTarget, writer: PosteriorWriter, seed: int) -> dict[str, Any]:
    """Fill the store with draws. Returns what else is to be recorded."""
    surveyed = Surveyor(executor, writer.store).survey(target)
    marginal, surface = surveyed.marginal, surveyed.approximation
    evaluations, few = surveyed.evaluations, len(surface.modes[0].position) <= adaptation.MOST_PARAMETERS
    if isinstance(surface, VariationalGaussian) and few and (is_cheap(marginal) or surface.error > _GOOD_BELL):
        sampled = importance.sample(executor, writer.store, surveyed.height, surface.modes, seed, closing=True)
        surface, evaluations = ImportanceSample(surface, sampled), evaluations + len(sampled.points)
    if isinstance(marginal, LatentTarget) and marginal.refining is Refine.NOWHERE:
        work = partial(coefficients_disagree, marginal, surface.modes[0].position, surface.centre)
        if checkpointed(executor, writer.store, {"refined/coefficients": work}, lambda done: None) == [True]:
            marginal = replace(marginal, refining=Refine.DRAWS)
    count = drawing.anchor_count(marginal, cheap=is_cheap(marginal))
    anchors = surface.anchors(count, generator(seed, Purpose.ANCHOR))
    misfits = _draw(executor, marginal, surface, anchors, writer, seed) - surface.log_density(anchors)
    error = _measure_error(executor, writer.store, target.model, marginal, surface, anchors, misfits, seed)
    return {
        "evaluations": evaluations + len(anchors),
        "log_marginal_likelihood": surface.log_mass,
        "laplace_error": error,
    }


def _draw(
    executor: Executor, marginal: Marginal, surface: Approximation, anchors: Array, writer: PosteriorWriter, seed: int
) -> Array:
    """Write the draws that the store lacks. Returns the marginal's log density at the anchors."""
    done = [last_checkpoint(writer.store, chain) for chain in range(writer.chains)]
    labels = [(chain, draw) for chain, first in enumerate(done) for draw in range(first, writer.draws)]
    (nearest, positions), centres = drawing.positions(surface, anchors, seed, labels), surface.centres(anchors)
    orders = [(n, *at, [*compress(labels, nearest == n)]) for n, at in enumerate(zip(anchors, centres, strict=True))]
    orders = orders if marginal.blocks else [order for order in orders if order[-1]]  # only a grid is judged by heights
    size, draw = points_per_task(marginal), partial(drawing.draw_at, marginal, surface.modes[0].position, seed)
    tasks = (partial(draw, orders[start : start + size]) for start in range(0, len(orders), size))
    deviations, heights = np.empty((len(labels), len(surface.centre))), np.full(len(anchors), np.nan)
    with meter("Drawing", len(orders)) as advance:
        for found in (each for batch in runner.run(executor, tasks) for each in batch):
            deviations[nearest == found.number], heights[found.number] = found.deviations, found.log_density
            advance(1)
    for (chain, _), group in groupby(range(len(labels)), lambda i: (labels[i][0], labels[i][1] // SEGMENT)):
        at = positions[rows := list(group)]
        draws = list(map(marginal.report, at, surface.centres(at) + deviations[rows]))
        segment = {name: np.array([draw[name] for draw in draws]) for name in draws[0]}
        writer.put_segment(chain, labels[rows[-1]][1] + 1, segment | {"lp": surface.log_density(at)}, {})
    return heights


def _measure_error(
    executor: Executor,
    store: Store,
    model: FrozenModel,
    marginal: Marginal,
    surface: Approximation,
    anchors: Array,
    misfits: Array,
    seed: int,
) -> float:
    """Estimate how far the fit is from the exact posterior, in posterior SDs.

    `misfits` holds the marginal's log density less the surface's, at each anchor.
    """
    if isinstance(surface, Surface) and surface.is_cut_short:
        return accuracy.WORST
    labels = [(0, draw) for draw in range(_WEIGHED_DRAWS)]
    positions = np.vstack([anchors, drawing.positions(surface, anchors, seed, labels)[1]])
    offsets, centres = positions - positions.mean(axis=0), surface.centres(positions)
    axes = np.linalg.cholesky(offsets.T @ offsets / len(offsets))
    checks = []
    if isinstance(marginal, LatentTarget):  # a Gaussian response has an exact marginal and exact effects
        count = min(
            _CHECKS_IF_CHEAP if is_cheap(marginal) and len(marginal.blocks or ()) == 1 else _CHECKS, len(anchors)
        )
        work = {
            f"checks/{n}": partial(accuracy.check, marginal, anchors[n], centres[n], axes, seed, n)
            for n in range(count)
        }
        with meter("Checking", count) as advance:
            checks = [Check.from_record(record) for record in checkpointed(executor, store, work, advance)]
    scores, knots = np.linalg.solve(axes, offsets.T).T, np.size(marginal.report(anchors[0], centres[0])["knot_values"])
    if isinstance(
        surface, VariationalGaussian | ImportanceSample
    ):  # in many dimensions, a few anchors say less than its own points do
        error = accuracy.overall_error(positions, scores, np.zeros(len(anchors)), checks, knots)
        return min(max(error, surface.error), accuracy.WORST)
    parameters = accuracy.judged_parameters(model, list(map(marginal.report, positions, centres)))
    return accuracy.overall_error(parameters if positions.size else np.empty(0), scores, misfits, checks, knots)
