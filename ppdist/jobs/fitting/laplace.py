"""A Laplace fit: the design, draws at the anchors, and a check of their accuracy, whatever the approximation."""

from collections.abc import Callable
from functools import partial
from itertools import compress, groupby
from typing import Any

import numpy as np

from ppdist.cluster import runner
from ppdist.core.jit import Array
from ppdist.inference.laplace import drawing
from ppdist.inference.laplace.accuracy import WORST, measure_error
from ppdist.inference.laplace.approximation import Approximation
from ppdist.inference.laplace.design import explore
from ppdist.inference.laplace.drawing import AnchorRequest, Label
from ppdist.inference.laplace.evaluation_cache import points_per_task
from ppdist.inference.laplace.few_points import FewPoints, Rule
from ppdist.inference.mcmc.chain import SEGMENT
from ppdist.inference.mcmc.tuning.pilot_check import error_against_pilots, is_worth_checking
from ppdist.inference.streams import Purpose, generator
from ppdist.inference.targets.marginal import MarginalTarget
from ppdist.inference.targets.target import Target
from ppdist.io.stores.posterior_layout import last_checkpoint
from ppdist.io.stores.posterior_writer import PosteriorWriter
from ppdist.jobs.fitting.stages import StoredStages
from ppdist.progress import meter


def run_laplace(executor: runner.Executor, target: Target, writer: PosteriorWriter, seed: int) -> dict[str, Any]:
    """Fill the store with draws. Returns the attributes that the store is to get besides."""
    stages = StoredStages(executor, writer.store)
    design = explore(stages, target.marginal)
    approximation, evaluations = design.approximation.improved(stages, design, seed, cheap=design.marginal.is_cheap)
    marginal = drawing.marginal_for_draws(stages, design.marginal, approximation)
    anchors = approximation.anchors(drawing.anchor_count(marginal), generator(seed, Purpose.ANCHOR))
    misfits = _draw(executor, marginal, approximation, anchors, writer, seed) - approximation.log_density(anchors)
    error = measure_error(stages, marginal, approximation, anchors, misfits, seed)
    if is_worth_checking(design, approximation.own_error):
        error = min(max(error, error_against_pilots(stages, design, anchors, seed)), WORST)
    return {
        "evaluations": design.evaluations + evaluations + len(anchors),
        "log_marginal_likelihood": approximation.log_mass,
        "laplace_error": error,
    }


def run_quick_design(
    rule_of: Callable[[int], Rule], executor: runner.Executor, target: Target, writer: PosteriorWriter, seed: int
) -> dict[str, Any]:
    """Do as `run_laplace` does, at the few points of a rule. It saves the time of measuring its error too."""
    stages = StoredStages(executor, writer.store)
    design = explore(stages, target.marginal, partial(FewPoints.around, rule_of))
    approximation = design.approximation
    marginal = drawing.marginal_for_draws(stages, design.marginal, approximation)
    anchors = approximation.anchors(drawing.anchor_count(marginal), generator(seed, Purpose.ANCHOR))
    _draw(executor, marginal, approximation, anchors, writer, seed)
    return {"evaluations": design.evaluations + len(anchors), "log_marginal_likelihood": approximation.log_mass}


def _draw(
    executor: runner.Executor,
    marginal: MarginalTarget,
    approximation: Approximation,
    anchors: Array,
    writer: PosteriorWriter,
    seed: int,
) -> Array:
    """Write the draws that the store lacks. Returns the marginal's log density at the anchors, or NaN if not needed."""
    labels = [
        Label(chain, draw)
        for chain in range(writer.chains)
        for draw in range(last_checkpoint(writer.store, chain), writer.draws)
    ]
    nearest, positions = drawing.draw_positions(approximation, anchors, seed, labels)
    requests = [
        AnchorRequest(number, anchors[number], centre, list(compress(labels, nearest == number)))
        for number, centre in enumerate(approximation.centres(anchors))
    ]
    if not approximation.is_judged_at_anchors:
        requests = [request for request in requests if request.labels]

    size = points_per_task(marginal)
    draw = partial(drawing.draw_effects, marginal, approximation.modes[0].position, seed)
    tasks = (partial(draw, requests[start : start + size]) for start in range(0, len(requests), size))
    deviations = np.empty((len(labels), len(approximation.centre)))
    log_densities = np.full(len(anchors), np.nan)
    with meter("Drawing", len(requests)) as advance:
        for batch in runner.run(executor, tasks):
            for result in batch:
                deviations[nearest == result.number] = result.deviations
                log_densities[result.number] = result.log_density
                advance(1)

    for (chain, _), group in groupby(range(len(labels)), lambda i: (labels[i].chain, labels[i].draw // SEGMENT)):
        rows = list(group)
        segment = _segment(marginal, approximation, positions[rows], deviations[rows])
        writer.put_segment(chain, labels[rows[-1]].draw + 1, segment, checkpoint={})
    return log_densities


def _segment(
    marginal: MarginalTarget, approximation: Approximation, positions: Array, deviations: Array
) -> dict[str, Array]:
    """The stored variables of draws with these positions, whose effects deviate this much from their centres."""
    draws = list(map(marginal.report, positions, approximation.centres(positions) + deviations))
    variables = {name: np.array([draw[name] for draw in draws]) for name in draws[0]}
    return variables | {"lp": approximation.log_density(positions)}
