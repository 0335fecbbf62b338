"""A first estimate of the range, by restricted maximum likelihood on a few of the plots, for designs that need one."""

from collections.abc import Sequence

import numpy as np
from scipy.linalg import orth
from scipy.spatial import KDTree

from ppdist.core.jit import Array
from ppdist.model.families.family import Family
from ppdist.model.kernels.spatial import Kernel, correlation_matrix
from ppdist.model.observed import Observed

_PLOTS, _RANGES = 400, 12
_SHARES = np.linspace(0.05, 0.99, 12)[:, None]  # of the variance that is in the process


def first_range(
    kernel: Kernel, family: Family, sites: Array, outcomes: Sequence[Observed], bounds: tuple[float, float]
) -> float:
    """The effective range of an isotropic `kernel`, within `bounds`: one for all outcomes, each taken as Gaussian."""
    ranges, deviances = np.geomspace(*bounds, _RANGES), np.zeros(_RANGES)
    for outcome in outcomes:
        own, values = sites[:, outcome.seen], family.roughly_linear(outcome)
        rows = _sample(own, values)
        design = outcome.design[rows]
        columns = np.column_stack([orth(design / np.maximum(np.linalg.norm(design, axis=0), 1e-300)), values[rows]])
        for i, reach in enumerate(ranges):
            parameters = np.log([kernel.range_times_phi() / reach])
            deviances[i] += _deviance(correlation_matrix(kernel, own.take(rows, axis=1), parameters), columns)
    weights = np.exp((deviances.min() - deviances) / 2)
    return float(np.exp(weights @ np.log(ranges) / weights.sum()))


def _sample(sites: Array, values: Array) -> Array:
    """Half at random, for the long distances, and half their nearest neighbours. The rows' order does not matter."""
    order = np.lexsort([values, *sites])
    if len(order) <= _PLOTS:
        return order
    first = np.random.default_rng(0).permutation(len(order))[: _PLOTS // 2]
    return order[np.unique(KDTree(sites.T[order]).query(sites.T[order[first]], k=2)[1])]


def _deviance(correlations: Array, columns: Array) -> float:
    """The least over the nugget's share, with β and the scale profiled out. The response is the last column."""
    spectrum, directions = np.linalg.eigh(correlations)
    variances, rotated = _SHARES * spectrum + 1 - _SHARES, directions.T @ columns
    grams = (rotated.T / variances[:, None]) @ rotated
    of_design, of_all = np.linalg.slogdet(grams[:, :-1, :-1])[1], np.linalg.slogdet(grams)[1]
    deviances = np.log(variances).sum(axis=1) + of_design + (len(columns) - len(grams[0]) + 1) * (of_all - of_design)
    return float(np.nan_to_num(deviances, neginf=0.0).min())  # a sample that the design fits exactly says nothing
