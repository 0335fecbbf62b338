"""The marginalised likelihood of a class in a multinomial logit, with each class's Gaussian noise integrated out.

Class k has the predictor η_k ~ N(μ_k, s_k²), independently. Because 1 / S = ∫ exp(t - S eᵗ) dt, the integral over all
classes' noise becomes one over t:

    P(c) = E[exp(η_c) / Σ exp(η_k)] = ∫ exp(ψ₁(μ_c + t, s_c) + Σ_{k ≠ c} ψ₀(μ_k + t, s_k)) dt

Here ψ_y(a, s) is the log probability of the count y, for a Poisson log rate of N(a, s²). Both ψ are tabulated once, and
interpolated by cubics in a and in asinh(s). The integral is by the trapezoid rule. Its nodes are a whole number of
table entries apart, so all of them share one set of interpolation weights. An entry's *column* counts whole steps
between nodes, and its *phase* counts entries within a step, so that the entries of successive nodes are contiguous.
"""

import functools
import math

import numpy as np

from ppdist.core.functions import elementary
from ppdist.core.jit import Array, jit, jit_reduction
from ppdist.core.likelihoods import densities, marginalised

MAX_SD = 24.0  # the largest s in the table: a round number, at which a class is all but certain or impossible

# The spacings are round numbers that trade time and memory against accuracy. With these, log P is good to 3e-5.
_STEP = 0.625  # between nodes in t
_PHASES = 8  # entries of the table in one such step
_ROW_STEP = 0.04  # between rows of the table, in asinh(s)

_HALF_WIDTH = 240.0  # of the table in a, which is centred on 0: ten times the largest s
_COLUMNS = round(2 * _HALF_WIDTH / _STEP)
_FLOOR = -200.0  # stands for any lower ψ on the right of the table; `elementary.exp` levels off there too
_DEPTH = 13.0  # the nodes reach this far down the log integrand; exp(-13) is 2e-6, within the accuracy above
_NODE_GROUP = 8  # nodes are added this many at a time, which fills whole vectors
_MOST_NODES = _COLUMNS // 2


@functools.cache
def table() -> Array:
    """Return ψ, indexed by y, row, phase and column.

    For the cubics, one row and one phase come before the first, and two after the last.
    """
    sds = np.abs(np.sinh(_ROW_STEP * np.arange(-1, math.asinh(MAX_SD) / _ROW_STEP + 3)))
    log_rates = -_HALF_WIDTH + _STEP / _PHASES * np.arange(-1, _PHASES * _COLUMNS + 2)
    by_phase = np.arange(_PHASES + 3)[:, None] + _PHASES * np.arange(_COLUMNS)
    psi = np.empty((2, len(sds), _PHASES + 3, _COLUMNS))
    for count in range(2):
        for row, sd in enumerate(sds):
            psi[count, row] = _log_poisson_lognormal(count, log_rates, sd)[by_phase]
    return psi


def _log_poisson_lognormal(count: int, log_rates: Array, sd: float) -> Array:
    """Return ψ at these values of a, by quadrature where it differs from its limits.

    Far to the left the rate is tiny, and ψ is y (a + s² / 2). Far to the right it is below the floor.
    """
    psi = np.where(log_rates < 0, count * (log_rates + sd**2 / 2), _FLOOR)
    central = (log_rates > -25 - 7 * sd - count * sd**2) & (log_rates < 6 + 20 * sd)
    terms = np.empty((3, central.sum()))
    ones = np.ones(central.sum())
    marginalised.expand(densities.POISSON, log_rates[central], sd**2 * ones, count * ones[None], terms)
    psi[central] = np.maximum(terms[0], _FLOOR)
    return psi


@jit
def expand(psi: Array, mean: Array, noise: Array, classes: Array, slope: Array, curvature: Array) -> Array:
    """Return log P at each site, and fill in its derivatives by the means. Class 0 is the baseline, whose η is 0.

    Args:
        psi: The result of `table`.
        mean: (k, sites). The μ of the k other classes.
        noise: (k, sites). Their s, which must be below `MAX_SD`.
        classes: (sites,). The observed class, from 0 to k.
        slope: (k, sites). It is filled with the gradient.
        curvature: (k, k, sites). Its lower triangle is filled with minus the Hessian.
    """
    others, sites = mean.shape
    means = np.zeros(others + 1)
    sds = np.zeros(others + 1)
    log_integrand = np.empty(_MOST_NODES)
    phases = np.empty((4, _MOST_NODES))
    psi_first = np.empty((others + 1, _MOST_NODES))  # the first derivative of each class's ψ at each node
    psi_second = np.empty((others + 1, _MOST_NODES))
    log_probabilities = np.empty(sites)
    for i in range(sites):
        for k in range(others):
            means[k + 1] = mean[k, i]
            sds[k + 1] = noise[k, i]
        left, right = _guess_ends(means, sds, classes[i])
        while True:  # widen the interval until the integrand is negligible at both ends
            steps = int(min((right - left) / _STEP, 1e6))  # capped, so that it fits an integer
            nodes = min(_NODE_GROUP * (steps // _NODE_GROUP + 1), _MOST_NODES)
            for j in range(nodes):
                log_integrand[j] = 0.0
            for k in range(others + 1):
                count = int(k == classes[i])
                start = means[k] + left
                start_in_table = min(max(start, -_HALF_WIDTH), _HALF_WIDTH - (nodes + 1) * _STEP)
                x = _interpolate_rows(psi, count, start_in_table, sds[k], nodes, phases)
                shift = count * min(start - start_in_table, 0.0)  # left of the table, ψ goes on as a line
                _add_class(phases, x, shift, nodes, log_integrand, psi_first, psi_second, k)
            peak = log_integrand[0]
            for j in range(nodes):
                peak = max(peak, log_integrand[j])
            short_left = log_integrand[0] > peak - _DEPTH
            short_right = log_integrand[nodes - 1] > peak - _DEPTH
            if nodes == _MOST_NODES or not (short_left or short_right):
                break
            right = left + (nodes - 0.5 + _NODE_GROUP * short_right) * _STEP  # from the old left end
            left = left - _NODE_GROUP * _STEP * short_left
        log_probabilities[i] = peak + _integrate(log_integrand, peak, nodes, psi_first, psi_second, slope, curvature, i)
    return log_probabilities


@jit
def _guess_ends(means: Array, sds: Array, observed: int) -> tuple[float, float]:
    """Guess the interval of t that holds the integrand.

    It ends where the first class's probability of its count vanishes, and its left tail is that of ψ₁. The margins
    are rules of thumb: `expand` widens an interval that is too short.
    """
    mode = right = np.inf
    for k in range(len(means)):
        mode = min(mode, -means[k])
        right = min(right, 3.0 + 5 * sds[k] - means[k])
    tail = math.hypot(means[observed] + mode, 5.4 * sds[observed])
    return min(mode - _DEPTH - 2.5, -means[observed] - tail - 3), right


@jit
def _interpolate_rows(psi: Array, count: int, start: float, sd: float, nodes: int, phases: Array) -> float:
    """Fill the (4, nodes) `phases` with ψ at this SD, at the four entries around each node from a = `start` on.

    Returns the fraction of the way at which the nodes lie between the middle two of their entries.
    """
    position = (start + _HALF_WIDTH) * (_PHASES / _STEP)
    height = math.asinh(sd) / _ROW_STEP
    row = int(height)
    x = height - row
    # Lagrange's weights at x, for the rows at -1, 0, 1 and 2.
    outer = x * (x - 1) / 6
    inner = (x + 1) * (x - 2) / 2
    w0 = -outer * (x - 2)
    w1 = inner * (x - 1)
    w2 = -inner * x
    w3 = outer * (x + 1)
    column = np.uint64(int(position) // _PHASES)
    phase = int(position) % _PHASES
    for p in range(4):
        for j in range(np.uint64(nodes)):  # unsigned, or the check for a negative index would keep this scalar
            phases[p, j] = (
                w0 * psi[count, row, phase + p, column + j]
                + w1 * psi[count, row + 1, phase + p, column + j]
                + w2 * psi[count, row + 2, phase + p, column + j]
                + w3 * psi[count, row + 3, phase + p, column + j]
            )
    return position - int(position)


@jit
def _add_class(
    phases: Array, x: float, shift: float, nodes: int, logs: Array, psi_first: Array, psi_second: Array, k: int
) -> None:
    """Add class k's ψ and `shift` to the log integrand `logs`, and store the first two derivatives of that ψ.

    All three come from the cubic through the four phases, at the fraction x between the middle two.
    """
    entries_per_unit = _PHASES / _STEP
    for j in range(nodes):
        before, at, after, last = phases[0, j], phases[1, j], phases[2, j], phases[3, j]
        # The cubic's derivatives at x = 0, from differences.
        second = before - 2 * at + after
        third = last - before + 3 * (at - after)
        first = (after - before) * 0.5 - third * (1 / 6)
        logs[j] += at + x * (first + x * (second * 0.5 + x * third * (1 / 6))) + shift
        psi_first[k, j] = entries_per_unit * (first + x * (second + x * third * 0.5))
        psi_second[k, j] = entries_per_unit * entries_per_unit * (second + x * third)


@jit_reduction
def _integrate(
    weights: Array, peak: float, nodes: int, psi_first: Array, psi_second: Array, slope: Array, curvature: Array, i: int
) -> float:
    """Return site i's log integral less `peak`, and fill in its slope and curvature.

    `weights` comes as the log integrand, and is exponentiated in place. Under those weights on t, the slope is E[ψ'],
    and the curvature is -Cov(ψ') - diag E[ψ''].
    """
    _exponentiate(weights, peak, nodes)
    mass = 0.0
    for j in range(nodes):
        mass += weights[j]
    for k in range(len(slope)):
        first_sum = second_sum = 0.0
        for j in range(nodes):
            first_sum += weights[j] * psi_first[k + 1, j]
            second_sum += weights[j] * psi_second[k + 1, j]
        slope[k, i] = first_sum / mass
        for other in range(k + 1):
            product_sum = 0.0
            for j in range(nodes):
                product_sum += weights[j] * psi_first[k + 1, j] * psi_first[other + 1, j]
            curvature[k, other, i] = slope[k, i] * slope[other, i] - product_sum / mass
        curvature[k, k, i] -= second_sum / mass
    return math.log(mass * _STEP)


@jit
def _exponentiate(logs: Array, peak: float, nodes: int) -> None:
    """Overwrite `logs` with exp(logs - peak). It is compiled apart, since regrouping sums would break `exp`."""
    for j in range(nodes):
        logs[j] = elementary.exp(logs[j] - peak)
