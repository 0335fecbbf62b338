"""How much each covariate matters: by how far the linear predictor moves when its values are shuffled among the plots.

Half the mean square of that move is Sobol's total effect (Jansen 1999), which counts the covariate's interactions too.
The *importance* is its root, in SDs of the response on the same scale. For a plain slope it is the size of the
standardised coefficient.
"""

from collections.abc import Sequence

import numpy as np

from ppdist.core.jit import Array
from ppdist.prediction.at_plots.part import Part

_PAIRS = 2000  # of a plot and the one whose value it gets. They leave a Monte Carlo error of about 2%.


def covariates_of(parts: Sequence[Part]) -> list[str]:
    designs = (design for part in parts for design in part.model.designs)
    return list(dict.fromkeys(name for design in designs for name in design.formula.covariates))


def complete_plots(parts: Sequence[Part]) -> Array:
    """The numbers of the plots at which every term and offset of every outcome is defined."""
    count = len(parts[0].columns.values)
    is_complete = np.ones(count, bool)
    for part in parts:
        for design in part.model.designs:
            is_complete &= np.isfinite(design.matrix(part.columns.data, count)).all(axis=1)
            is_complete &= np.isfinite(design.offset(part.columns.data, count))
    return np.flatnonzero(is_complete)


def importances(parts: Sequence[Part], rows: Array) -> Array:
    """The (outcomes, covariates, draws) importances among these plots. Parts and classes count by their mean square."""
    rng = np.random.default_rng(0)
    takers, givers = (rng.permutation(np.resize(rows, max(_PAIRS, len(rows))))[:_PAIRS] for _ in range(2))
    names = covariates_of(parts)
    squares = np.zeros((len(parts[0].model.designs), len(names), len(parts[0].draws)))
    for part in parts:
        loading = part.model.loading
        data, given = part.data(takers), part.data(givers)
        for j, design in enumerate(part.model.designs):
            predictors = range(len(loading.predictors))[loading.predictors_of(j)]
            matrix = design.matrix(data, _PAIRS)
            whole = sum(_whole_variance(part, k, matrix) for k in predictors)
            for name in design.formula.covariates:
                moves = np.nan_to_num(design.matrix(data | {name: given[name]}, _PAIRS) - matrix, posinf=0, neginf=0)
                moved = sum(_mean_square(part, k, moves) for k in predictors)
                squares[j, names.index(name)] += moved / 2 / whole / len(parts)
    return np.sqrt(squares)


def _mean_square(part: Part, predictor: int, moves: Array) -> Array:
    """That of the move in a predictor, in each draw, for (plots, coefficients) moves of its design matrix."""
    moving = np.flatnonzero(moves.any(axis=0))
    beta = part.draws.beta[:, part.model.loading.coefficient_spans[predictor]][:, moving]
    gram = moves[:, moving].T @ moves[:, moving] / len(moves)
    of_trend = np.maximum(np.sum(beta @ gram * beta, axis=1), 0)
    return np.asarray(of_trend + _process_variance(part, predictor, moves, constant=0.0))


def _process_variance(part: Part, predictor: int, matrix: Array, constant: float) -> Array | float:
    """The prior variance of the layers times these rows of a design, in which a plain layer has this `constant`."""
    loading = part.model.loading
    layers = {number: layer for number, layer in enumerate(loading.layers) if layer.predictor == predictor}
    if not layers:
        return 0.0
    multipliers = np.array(
        [
            matrix[:, loading.column_of(layer)] if layer.coefficient else np.full(len(matrix), constant)
            for layer in layers.values()
        ]
    )
    roots = part.draws.roots[:, list(layers)]
    return np.asarray(np.einsum("dap,ab,dbp->d", roots, multipliers @ multipliers.T / len(matrix), roots))


def _whole_variance(part: Part, predictor: int, matrix: Array) -> float:
    """The response's variance on a predictor's scale. A link's own noise counts as 1 there, as in a probit model."""
    model = part.model
    outcome = model.loading.outcome_of(predictor)
    if model.family.of_outcome(outcome).is_additive:
        observed = part.columns.rows(part.is_own).outcomes(model)[outcome]
        return float(np.var(observed.values - observed.offset))
    trend = matrix @ part.draws.beta[:, model.loading.coefficient_spans[predictor]].mean(axis=0)
    return float(trend.var() + np.median(_process_variance(part, predictor, matrix, constant=1.0)) + 1)
