"""How far a Laplace fit is from the exact posterior, in posterior SDs. Three things can go wrong, and each is measured.

1. The approximation may miss the marginal between the design's points. The anchors show that, or its own error does.
2. The effects may not be normal. Short exact chains at a few anchors show that.
3. The marginal itself may then be tilted. Those chains' draws give the exact one's slope, and to first order, the
   average error in that slope is the error in the parameters' mean.
"""

import math
from collections.abc import Mapping, Sequence
from functools import partial
from typing import Any

import numpy as np

from ppdist.core.jit import Array
from ppdist.inference.diagnostics import unwrapped
from ppdist.inference.laplace.approximation import Approximation
from ppdist.inference.laplace.drawing import Label, draw_positions
from ppdist.inference.stages import Codec, Stages
from ppdist.inference.streams import Purpose, generator
from ppdist.inference.targets.marginal import EffectErrors, MarginalTarget
from ppdist.model.frozen import FrozenModel
from ppdist.model.group_layout import CORRELATION

WORST = 9.99  # stands for an error that is too large to measure
# These are round numbers, which trade time against the noise in the error.
_EXTRA_POSITIONS = 300  # drawn besides the anchors, to find the posterior's axes and SDs
_LARGEST_MISFIT = 3  # in log density, so that one anchor cannot decide


def _encode_errors(errors: EffectErrors) -> list[list[float]]:
    rows = (errors.means, errors.sds, errors.slopes)
    return [np.nan_to_num(row, nan=WORST).clip(-WORST, WORST).tolist() for row in rows]


def _decode_errors(record: list[list[float]]) -> EffectErrors:
    return EffectErrors(means=np.array(record[0]), sds=np.array(record[1]), slopes=np.array(record[2]))


def measure_error(
    stages: Stages, marginal: MarginalTarget, approximation: Approximation, anchors: Array, misfits: Array, seed: int
) -> float:
    """The error of a fit. `misfits` holds the marginal's log density less the approximation's, at each anchor."""
    if approximation.own_error == math.inf:
        return WORST
    labels = [Label(0, draw) for draw in range(_EXTRA_POSITIONS)]
    positions = np.vstack([anchors, draw_positions(approximation, anchors, seed, labels)[1]])
    centres = approximation.centres(positions)
    offsets = positions - positions.mean(axis=0)
    axes = np.linalg.cholesky(offsets.T @ offsets / len(offsets))
    checks = _check_effects(stages, marginal, anchors, centres, axes, seed)

    if approximation.is_judged_at_anchors:
        parameters = _judged_parameters(marginal.model, list(map(marginal.report, positions, centres)))
    else:
        parameters = positions
        misfits = np.zeros(len(anchors))
    scores = np.linalg.solve(axes, offsets.T).T
    knots = np.size(marginal.report(anchors[0], centres[0])["knot_values"])
    error = _overall_error(parameters if positions.size else np.empty(0), scores, misfits, checks, knots)
    return min(max(error, approximation.own_error), WORST)


def _check_effects(
    stages: Stages, marginal: MarginalTarget, anchors: Array, centres: Array, axes: Array, seed: int
) -> list[EffectErrors]:
    tasks = {
        f"checks/{n}": partial(_check, marginal, anchors[n], centres[n], axes, seed, n)
        for n in range(min(marginal.effect_checks, len(anchors)))
    }
    if not tasks:  # an empty stage would still show a progress bar
        return []
    return stages.run_with_meter("Checking", tasks, Codec(_encode_errors, _decode_errors))


def _check(marginal: MarginalTarget, anchor: Array, centre: Array, axes: Array, seed: int, number: int) -> EffectErrors:
    return marginal.effect_errors(anchor, centre, axes, generator(seed, Purpose.CHECK, number))


def _judged_parameters(model: FrozenModel, reports: Sequence[Mapping[str, Any]]) -> Array:
    """Every parameter that the model reports, as (draws, parameters), on the scale on which its error is measured.

    That is the log scale, but for angles and correlations. Models with a matrix K have no grid, and are not judged so.
    """
    columns = [np.empty((len(reports), 0))]
    for name in model.parameters:
        values = np.array([np.ravel(report[name]) for report in reports])
        if name == "angle":
            columns.append(unwrapped(values[None])[0])
        else:
            columns.append(values if name == CORRELATION else np.log(values))
    parameters = np.hstack(columns)
    return parameters[:, np.ptp(parameters, axis=0) > 0]  # a constant has no SD to measure an error in


def _overall_error(
    parameters: Array, scores: Array, misfits: Array, checks: Sequence[EffectErrors], knots: int
) -> float:
    """The largest error of a parameter or a coefficient, or the root mean square of the knot values' errors.

    `parameters` is (draws, parameters), and `scores` holds the same draws in SDs along the posterior's axes. The first
    draws are the anchors, where the approximation has the `misfits`.
    """
    if not np.isfinite(misfits).all():  # the approximation has mass where the marginal cannot even be computed
        return WORST
    errors = [0.0]
    if parameters.size:
        standardised = (parameters - parameters.mean(axis=0)) / parameters.std(axis=0)
        misfits = np.clip(misfits - np.median(misfits), -_LARGEST_MISFIT, _LARGEST_MISFIT)
        shifts = [(misfits - misfits.mean())[:, None] * standardised[: len(misfits)]]
        if checks:
            shifts.append(np.array([check.slopes for check in checks]) @ scores.T @ standardised / len(standardised))
        errors.append(_beyond_noise(shifts).max())
    if checks:
        by_effect = _beyond_noise([np.array([[check.means, check.sds] for check in checks])]).max(axis=0)
        errors.append(np.linalg.norm(by_effect[:knots]) / math.sqrt(max(knots, 1)))
        errors.append(by_effect[knots:].max(initial=0.0))
    return float(np.fmin(np.max(errors), WORST))


def _beyond_noise(samples: Sequence[Array]) -> Array:
    """The size of the sum of the samples' means over their first axis, less what its standard error accounts for."""
    noise = np.sum([values.var(axis=0) / max(len(values) - 1, 1) for values in samples], axis=0)
    return np.sqrt(np.maximum(np.sum([values.mean(axis=0) for values in samples], axis=0) ** 2 - noise, 0.0))
