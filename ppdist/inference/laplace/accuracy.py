"""How far a Laplace fit is from the exact posterior, in posterior SDs. Three things can go wrong, and each is measured.

1. The surface may miss the marginal between the design's points. The anchors show that.
2. The effects may not be normal. Short exact chains at a few anchors show that.
3. The marginal itself may then be tilted. Those chains' draws give the exact one's slope, and to first order, the
   average error in that slope is the error in the parameters' mean.
"""

import math
from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np
from scipy.special import logsumexp

from ppdist.core.jit import Array
from ppdist.inference.diagnostics import unwrapped
from ppdist.inference.latent.state import LatentState
from ppdist.inference.latent.target import Given, LatentTarget
from ppdist.inference.mcmc import hamiltonian
from ppdist.inference.streams import Purpose, generator
from ppdist.inference.targets.marginal import BEYOND_REACH
from ppdist.model.frozen import FrozenModel

_WARM_UP, _KEPT, _LONE_KEPT = 15, 50, 1000
_NUDGE = 0.15  # SDs
_FEWEST_DRAWS, _WANTED_NOISE = 8, 0.1  # for one slope at one anchor
WORST = 9.99  # stands for an error that is too large to measure


@dataclass(frozen=True)
class Check:
    """At one anchor: what is exact less what Laplace claims, in SDs."""

    errors: Array  # (2, effects): of the means, and of the SDs
    slopes: Array  # of the log marginal, along each axis

    def to_record(self) -> list[list[float]]:
        return [np.nan_to_num(row, nan=WORST).clip(-WORST, WORST).tolist() for row in (*self.errors, self.slopes)]

    @classmethod
    def from_record(cls, record: list[list[float]]) -> "Check":
        return cls(np.array(record[:2]), np.array(record[2]))


def check(target: LatentTarget, anchor: Array, centre: Array, axes: Array, seed: int, number: int) -> Check:
    """The columns of `axes` are one SD long."""
    try:
        given = target.given(anchor, centre)
        spots = _exact_draws(given, _KEPT if len(anchor) else _LONE_KEPT, generator(seed, Purpose.CHECK, number))
        slopes = [_slope(target.given(anchor + _NUDGE * axis, centre), spots) for axis in axes.T]
    except BEYOND_REACH:  # against a wall, where no normal fits
        return Check(np.full((2, target.model.unknowns), WORST), np.zeros(len(anchor)))
    # By Stein's identity, E[u] = E[f] and Cov(u) = I + Cov(u, f) for the force f, which varies far less than u.
    loadings, claim = given.normal.loadings(given.problem), target.for_drawing(given)
    values, pulls = (
        np.array([getattr(spot, name)[: len(loadings)] for spot in spots]) @ loadings for name in ("normals", "force")
    )
    base = np.square(loadings).sum(axis=0)
    sd = np.sqrt(np.maximum(base + ((values - values.mean(axis=0)) * pulls).mean(axis=0), base / 10))
    shift = given.problem.effects(claim.centre) - given.problem.effects(given.normal.centre)
    errors = [pulls.mean(axis=0) - shift[: len(sd)], sd - np.linalg.norm(claim.loadings(given.problem), axis=0)]
    return Check(np.array(errors) / sd, np.array(slopes))


def _exact_draws(given: Given, count: int, rng: np.random.Generator) -> list[LatentState]:
    spots, step = [LatentState.at(given, np.zeros(given.problem.size))], hamiltonian.FIRST_STEP
    for iteration in range(_WARM_UP + count):
        spot, chance = spots[-1].renewed(step, rng)
        step = hamiltonian.tune(step, chance, iteration) if iteration < _WARM_UP else step
        spots.append(spot)
    return spots[-count:]


def _slope(nudged: Given, spots: list[LatentState]) -> float:
    """The exact marginals' ratio comes by importance sampling, with the standard normals held fixed."""
    logs = []
    for spot in (spot for first in range(4) for spot in spots[first::4]):  # draws far apart first
        logs.append(LatentState.at(nudged, spot.normals).log_density - spot.log_density)
        if len(logs) >= _FEWEST_DRAWS and np.std(logs) < _WANTED_NOISE * _NUDGE * math.sqrt(len(logs)):
            break
    claimed = nudged.log_density - spots[0].given.log_density
    return float(logsumexp(logs) - math.log(len(logs)) - claimed) / _NUDGE


def judged_parameters(model: FrozenModel, reports: Sequence[Mapping[str, Any]]) -> Array:
    """Every parameter that the model reports, as (draws, parameters), on the scale on which its error is measured.

    That is the log scale, but for angles. Models with covariance matrices have no grid, and are not judged this way.
    """
    columns = [np.empty((len(reports), 0))]
    for name in model.parameters:
        values = np.array([np.ravel(report[name]) for report in reports])
        columns.append(unwrapped(values[None])[0] if name == "angle" else np.log(values))
    parameters = np.hstack(columns)
    return parameters[:, np.ptp(parameters, axis=0) > 0]  # a constant has no SD to measure an error in


def overall_error(logs: Array, scores: Array, misfits: Array, checks: Sequence[Check], knots: int) -> float:
    """The largest error of a log parameter or a coefficient, or the root mean square of the knot values' errors.

    `logs` is (draws, parameters) and `scores` is (draws, axes). The first draws are the anchors, where the surface
    has `misfits`.
    """
    errors = [0.0]
    if not np.isfinite(misfits).all():  # the surface has mass where the marginal cannot even be computed
        return WORST
    if logs.size:
        logs, misfits = (logs - logs.mean(axis=0)) / logs.std(axis=0), np.clip(misfits - np.median(misfits), -3, 3)
        shifts = [(misfits - misfits.mean())[:, None] * logs[: len(misfits)]]
        if checks:
            shifts.append(np.array([each.slopes for each in checks]) @ scores.T @ logs / len(logs))
        errors.append(_beyond_noise(*shifts).max())
    if checks:
        at_knots, others = np.split(_beyond_noise(np.array([each.errors for each in checks])).max(axis=0), [knots])
        errors += [np.linalg.norm(at_knots) / math.sqrt(max(knots, 1)), others.max(initial=0.0)]
    return float(np.fmin(np.max(errors), WORST))


def _beyond_noise(*samples: Array) -> Array:
    """The size of the sum of their means over the first axis, less what its standard error accounts for."""
    noise = np.sum([values.var(axis=0) / max(len(values) - 1, 1) for values in samples], axis=0)
    return np.sqrt(np.maximum(np.sum([values.mean(axis=0) for values in samples], axis=0) ** 2 - noise, 0.0))
