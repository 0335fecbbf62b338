"""A first estimate of the range, by restricted maximum likelihood on a few of the plots, for designs that need one."""

from collections.abc import Sequence

import numpy as np
from scipy.linalg import orth
from scipy.spatial import KDTree

from ppdist.core.jit import Array
from ppdist.model.families.family import Family
from ppdist.model.kernels.spatial import Kernel, correlation_matrix
from ppdist.model.observed import Observed

# These are round numbers. Each candidate range costs one eigendecomposition over the sampled plots.
_SAMPLED_PLOTS = 400
_CANDIDATE_RANGES = 12
_SPATIAL_SHARES = np.linspace(0.05, 0.99, 12)[:, None]  # the candidates for the process's share of the variance


def first_range(
    kernel: Kernel, family: Family, sites: Array, outcomes: Sequence[Observed], bounds: tuple[float, float]
) -> float:
    """The effective range of an isotropic `kernel`, within `bounds`: one for all outcomes, each taken as Gaussian.

    It is the geometric mean of a grid of ranges, weighted by their restricted likelihoods.
    """
    ranges = np.geomspace(*bounds, _CANDIDATE_RANGES)
    deviances = np.zeros(_CANDIDATE_RANGES)
    for j, outcome in enumerate(outcomes):
        seen_sites = sites[:, outcome.seen]
        values = family.of_outcome(j).roughly_linear(outcome)
        rows = _sample(seen_sites, values)
        design = outcome.design[rows][:, outcome.is_unpenalised]
        if outcome.penalties is not None:  # those columns may outnumber the sample
            values = outcome.roughly_unexplained(values)
        norms = np.maximum(np.linalg.norm(design, axis=0), 1e-300)  # the sample may lack a level
        columns = np.column_stack([orth(design / norms), values[rows]])
        for i, effective_range in enumerate(ranges):
            parameters = np.log([kernel.range_times_phi() / effective_range])
            deviances[i] += _deviance(correlation_matrix(kernel, seen_sites.take(rows, axis=1), parameters), columns)
    weights = np.exp((deviances.min() - deviances) / 2)
    return float(np.exp(weights @ np.log(ranges) / weights.sum()))


def _sample(sites: Array, values: Array) -> Array:
    """The numbers of some plots: half at random, for the long distances, and half their nearest neighbours.

    The same plots are picked in any order of the rows.
    """
    order = np.lexsort([values, *sites])
    if len(order) <= _SAMPLED_PLOTS:
        return order
    at_random = np.random.default_rng(0).permutation(len(order))[: _SAMPLED_PLOTS // 2]
    _, with_neighbours = KDTree(sites.T[order]).query(sites.T[order[at_random]], k=2)
    return order[np.unique(with_neighbours)]


def _deviance(correlations: Array, columns: Array) -> float:
    """The restricted deviance at the best spatial share, with the scale profiled out. `columns` is [X y]."""
    eigenvalues, eigenvectors = np.linalg.eigh(correlations)
    variances = _SPATIAL_SHARES * eigenvalues + 1 - _SPATIAL_SHARES
    rotated = eigenvectors.T @ columns
    grams = (rotated.T / variances[:, None]) @ rotated
    design_log_determinant = np.linalg.slogdet(grams[:, :-1, :-1])[1]
    log_residual_squares = np.linalg.slogdet(grams)[1] - design_log_determinant
    freedom = len(columns) - (columns.shape[1] - 1)
    deviances = np.log(variances).sum(axis=1) + design_log_determinant + freedom * log_residual_squares
    return float(np.nan_to_num(deviances, neginf=0.0).min())  # a sample that the design fits exactly says nothing
