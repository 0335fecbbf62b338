"""A class's probability, with each class's independent Gaussian noise integrated out.

Because 1 / S = ∫ exp(t - S eᵗ) dt, the integral over all classes' noise becomes one over t:

    P(c) = E[exp(η_c) / Σ exp(η_k)] = ∫ exp(ψ₁(μ_c + t, s_c) + Σ_{k ≠ c} ψ₀(μ_k + t, s_k)) dt

Here ψ_y(a, s) is the log probability of the count y, for a Poisson log rate of N(a, s²). Both ψ are tabulated once.
The nodes in t are a whole number of table entries apart, so all of them share one set of interpolation weights.
"""

import functools
import math

import numpy as np

from ppdist.core.functions import elementary
from ppdist.core.jit import Array, jit, jit_reduction
from ppdist.core.likelihoods import densities, marginalised

WIDEST = 24.0  # the largest s
_STEP, _PHASES = 0.625, 8  # between nodes in t, and the table's entries in one step
_REACH = 240.0  # of the table in a, either side of 0
_COLUMNS = round(2 * _REACH / _STEP)
_ROW_STEP = 0.04  # in asinh(s)
_FLOOR = -200.0
_DEPTH = 13.0  # the nodes reach this far down the log integrand
_MOST_NODES = _COLUMNS // 2


@functools.cache
def table() -> Array:
    """ψ by y, row, phase and column. One row and one phase come before the first, and two after the last."""
    noise = np.sinh(_ROW_STEP * np.arange(-1, math.asinh(WIDEST) / _ROW_STEP + 3))
    log_rates = -_REACH + _STEP / _PHASES * np.arange(-1, _PHASES * _COLUMNS + 2)
    places = np.arange(_PHASES + 3)[:, None] + _PHASES * np.arange(_COLUMNS)
    values = np.empty((2, len(noise), *places.shape))
    for count in range(2):
        for row, sd in enumerate(np.abs(noise)):
            line = np.where(log_rates < 0, count * (log_rates + sd**2 / 2), _FLOOR)  # the limits
            near = (log_rates > -25 - 7 * sd - count * sd**2) & (log_rates < 6 + 20 * sd)
            terms, ones = np.empty((3, near.sum())), np.ones(near.sum())
            marginalised.expand(densities.POISSON, log_rates[near], sd**2 * ones, count * ones, ones, terms)
            line[near] = np.maximum(terms[0], _FLOOR)
            values[count, row] = line[places]
    return values


@jit
def expand(psi: Array, mean: Array, noise: Array, classes: Array, slope: Array, curvature: Array) -> Array:
    """log P at each site. Class 0 is the baseline, whose η is 0; `mean` and `noise` hold the others.

    `slope`, of shape (k, sites), and the lower triangle of `curvature`, (k, k, sites), are filled in.
    """
    others, sites = mean.shape
    centres, widths = np.zeros(others + 1), np.zeros(others + 1)
    weights, blended = np.empty(_MOST_NODES), np.empty((4, _MOST_NODES))
    rises, bends = np.empty((others + 1, _MOST_NODES)), np.empty((others + 1, _MOST_NODES))
    values = np.empty(sites)
    for i in range(sites):
        for k in range(others):
            centres[k + 1], widths[k + 1] = mean[k, i], noise[k, i]
        left, right = _guess_ends(centres, widths, classes[i])
        while True:
            nodes = min(8 * (int(min((right - left) / _STEP, 1e6)) // 8 + 1), _MOST_NODES)
            for j in range(nodes):
                weights[j] = 0.0
            for k in range(others + 1):
                count, first = int(k == classes[i]), centres[k] + left
                inside = min(max(first, -_REACH), _REACH - (nodes + 1) * _STEP)
                x = _blend_rows(psi, count, inside, widths[k], nodes, blended)
                # Left of the table, ψ goes on as a line.
                _add_class(blended, x, count * min(first - inside, 0.0), nodes, weights, rises, bends, k)
            top = weights[0]
            for j in range(nodes):
                top = max(top, weights[j])
            short_left, short_right = weights[0] > top - _DEPTH, weights[nodes - 1] > top - _DEPTH
            if nodes == _MOST_NODES or not (short_left or short_right):
                break
            left, right = left - 8 * _STEP * short_left, left + (nodes - 0.5 + 8 * short_right) * _STEP
        values[i] = top + _moments(weights, top, nodes, rises, bends, slope, curvature, i)
    return values


@jit
def _guess_ends(centres: Array, widths: Array, observed: int) -> tuple[float, float]:
    """Of the integrand in t. It ends with the first class to vanish, and its left tail is that of ψ₁."""
    peak = right = np.inf
    for k in range(len(centres)):
        peak, right = min(peak, -centres[k]), min(right, 3.0 + 5 * widths[k] - centres[k])
    tail = math.hypot(centres[observed] + peak, 5.4 * widths[observed])
    return min(peak - _DEPTH - 2.5, -centres[observed] - tail - 3), right


@jit
def _blend_rows(psi: Array, count: int, first: float, width: float, nodes: int, blended: Array) -> float:
    """Interpolate over s, at the four phases around each node. Returns where the nodes are between the middle two."""
    place, height = (first + _REACH) * (_PHASES / _STEP), math.asinh(width) / _ROW_STEP
    row, x = int(height), height - int(height)
    outer, inner = x * (x - 1) / 6, (x + 1) * (x - 2) / 2
    r0, r1, r2, r3 = -outer * (x - 2), inner * (x - 1), -inner * x, outer * (x + 1)
    column, phase = np.uint64(int(place) // _PHASES), int(place) % _PHASES
    for p in range(4):
        for j in range(np.uint64(nodes)):  # unsigned, or the check for a negative index would keep this scalar
            blended[p, j] = (
                r0 * psi[count, row, phase + p, column + j]
                + r1 * psi[count, row + 1, phase + p, column + j]
                + r2 * psi[count, row + 2, phase + p, column + j]
                + r3 * psi[count, row + 3, phase + p, column + j]
            )
    return place - int(place)


@jit
def _add_class(
    blended: Array, x: float, beyond: float, nodes: int, logs: Array, rises: Array, bends: Array, k: int
) -> None:
    """A cubic through the four phases gives ψ, which is added to `logs`, and its first two derivatives."""
    unit = _PHASES / _STEP
    for j in range(nodes):
        before, at, after, last = blended[0, j], blended[1, j], blended[2, j], blended[3, j]
        second, third = before - 2 * at + after, last - before + 3 * (at - after)
        rise = (after - before) * 0.5 - third * (1 / 6)
        logs[j] += at + x * (rise + x * (second * 0.5 + x * third * (1 / 6))) + beyond
        rises[k, j] = unit * (rise + x * (second + x * third * 0.5))
        bends[k, j] = unit * unit * (second + x * third)


@jit_reduction
def _moments(
    weights: Array, top: float, nodes: int, rises: Array, bends: Array, slope: Array, curvature: Array, i: int
) -> float:
    """The derivatives of site i's log integral are moments over t. Returns its value, less `top`."""
    _exponentiate(weights, top, nodes)
    mass = 0.0
    for j in range(nodes):
        mass += weights[j]
    for k in range(len(slope)):
        rise = bend = 0.0
        for j in range(nodes):
            rise += weights[j] * rises[k + 1, j]
            bend += weights[j] * bends[k + 1, j]
        slope[k, i] = rise / mass
        for other in range(k + 1):
            product = 0.0
            for j in range(nodes):
                product += weights[j] * rises[k + 1, j] * rises[other + 1, j]
            curvature[k, other, i] = slope[k, i] * slope[other, i] - product / mass
        curvature[k, k, i] -= bend / mass
    return math.log(mass * _STEP)


@jit
def _exponentiate(logs: Array, top: float, nodes: int) -> None:
    for j in range(nodes):
        logs[j] = elementary.exp(logs[j] - top)
