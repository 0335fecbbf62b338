"""How far a Laplace fit is from the exact posterior, in posterior SDs. Three things can go wrong, and each is measured.

1. The surface may miss the marginal between the design's points. The anchors show that.
2. The effects may not be normal. A short exact chain at the mode shows that.
3. The marginal itself may be tilted, as a consequence. That chain's draws give the exact one's slope.
"""

import math
from dataclasses import dataclass
from typing import Any

import numpy as np
from scipy.special import logsumexp

from ppdist.core import blas
from ppdist.core.jit import Array
from ppdist.inference.latent import hamiltonian
from ppdist.inference.latent.hamiltonian import Spot
from ppdist.inference.latent.target import LatentTarget
from ppdist.inference.streams import Purpose, generator
from ppdist.inference.target import BEYOND_REACH

_WARM_UP, _KEPT = 30, 160
_NUDGE = 0.15  # SDs
_FEWEST_DRAWS, _WANTED_ERROR = 16, 0.04


@dataclass(frozen=True)
class ExactDraws:
    normals: Array  # (draws, unknowns)
    excess: Array  # of their exact log density over Laplace's marginal
    effects_error: float


def draw_exactly(target: LatentTarget, position: Array, centre: Array, seed: int) -> ExactDraws:
    given, rng = target.given(position, centre), generator(seed, Purpose.CHECK)
    spot, step, spots = Spot.at(given, np.zeros(given.problem.size)), hamiltonian.FIRST_STEP, []
    for iteration in range(_WARM_UP + _KEPT):
        spot, chance = hamiltonian.move(spot, step, rng)
        if iteration < _WARM_UP:
            step = hamiltonian.tune(step, chance, iteration)
        else:
            spots.append(spot)
    normals, forces = np.array([spot.normals for spot in spots]), np.array([spot.force for spot in spots])
    excess = np.array([spot.log_density for spot in spots]) - given.log_prior - given.normal.log_mass

    # By Stein's identity, E[u] = E[f] and Cov(u) = I + Cov(u, f) for the force f, which varies far less than u.
    origin = given.problem.effects(np.zeros(given.problem.size))
    loadings = np.array([given.problem.effects(row) - origin for row in blas.invert_lower(given.normal.root)])
    loadings /= np.linalg.norm(loadings, axis=0)
    claimed = given.normal.root.T @ (target.mean(given) - given.normal.centre)
    values, pulls = (normals - normals.mean(axis=0)) @ loadings, forces @ loadings
    sd_ratio = np.sqrt(np.abs(1 + (values * pulls).mean(axis=0)))
    errors = np.maximum(np.abs(pulls.mean(axis=0) - claimed @ loadings), np.abs(sd_ratio - 1)) / sd_ratio
    knots, coefficients = np.split(errors, [given.problem.knot_count])
    return ExactDraws(
        normals, excess, max(np.linalg.norm(knots) / max(len(knots), 1) ** 0.5, coefficients.max(initial=0))
    )


def exact_slope(
    target: LatentTarget, position: Array, centre: Array, exact: ExactDraws, number: int, axis: Array
) -> tuple[int, float]:
    """Of the exact log marginal less Laplace's, for one SD along `axis`, by importance sampling from the mode."""
    logs: list[float] = []
    try:
        given = target.given(position + _NUDGE * axis, centre)
        for i in np.argsort(np.arange(_KEPT) % 4, kind="stable"):  # draws far apart first
            logs.append(Spot.at(given, exact.normals[i]).log_density - exact.excess[i])
            if len(logs) >= _FEWEST_DRAWS and np.std(logs) < _WANTED_ERROR * _NUDGE * math.sqrt(len(logs)):
                break
    except BEYOND_REACH:
        return number, 1.0  # the mode is against a wall, where no normal fits
    return number, float(logsumexp(logs) - math.log(len(logs)) - given.log_prior - given.normal.log_mass) / _NUDGE


def parameter_error(logs: Array, misfits: Array, tilts: Array) -> float:
    """The most that reweighting would move the mean of a log parameter.

    `logs` is (draws, parameters), and its first rows are the anchors, with the surface's `misfits` there. `tilts` is
    the error in the marginal at every draw.
    """
    if len(misfits) < 2:
        return 0.0
    scores, misfits = (logs - logs.mean(axis=0)) / logs.std(axis=0), np.clip(misfits - np.median(misfits), -3, 3)
    shifts: Any = (misfits - misfits.mean()) @ scores[: len(misfits)] / len(misfits) + tilts @ scores / len(tilts)
    return float(np.abs(shifts).max())
