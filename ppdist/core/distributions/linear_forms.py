"""The moments of linear forms at many sites. Sites are on the last axis, so loops vectorise."""

import numpy as np

from ppdist.core.jit import Array, jit

_RUN = 256  # sites at a time, so that their covariates stay in the processor's first cache
_WIDE = 32  # coefficients, above which they do not stay there, and BLAS is faster


def coordinates(rotation: Array, covariates: Array, multipliers: Array, projections: Array) -> Array:
    """Return the (axes, sites) coordinates of x'β + z'w along orthonormal axes in the space of the draws.

    `rotation` is (axes, coefficients), the coordinates of β, and `projections` is (layers, axes, sites), those of w.
    The sums are in float64, since large covariates may cancel, and the result has the precision of the projections.
    """
    if len(covariates) <= _WIDE:
        return _narrow_coordinates(rotation, covariates, multipliers, projections)
    out = np.empty(projections.shape[1:], projections.dtype)
    for start in range(0, len(rotation), _WIDE):  # the rotation is triangular, so each band of it begins further on
        band = slice(start, start + _WIDE)
        first = int(rotation[band].any(axis=0).argmax())
        _add_layers(rotation[band, first:] @ covariates[first:], multipliers, projections, start, out)
    return out


@jit
def _add_layers(trend: Array, multipliers: Array, projections: Array, start: int, out: Array) -> None:
    """Fill in the rows of `out` from `start` on, as those of the `trend`, which is overwritten, plus z'w."""
    for axis in range(len(trend)):
        total = trend[axis]
        for layer in range(len(multipliers)):
            factors = multipliers[layer]
            field = projections[layer, start + axis]
            for i in range(len(total)):
                total[i] += factors[i] * field[i]
        result = out[start + axis]
        for i in range(len(total)):
            result[i] = total[i]


@jit
def _narrow_coordinates(rotation: Array, covariates: Array, multipliers: Array, projections: Array) -> Array:
    axes, count = len(rotation), covariates.shape[1]
    out = np.empty((axes, count), projections.dtype)
    total = np.empty(_RUN)
    for start in range(0, count, _RUN):
        stop = min(start + _RUN, count)
        for axis in range(axes):
            total[:] = 0.0
            for column in range(len(covariates)):
                weight = rotation[axis, column]
                if weight:
                    values = covariates[column, start:stop]
                    for i in range(len(values)):
                        total[i] += weight * values[i]
            for layer in range(len(multipliers)):
                factors = multipliers[layer, start:stop]
                field = projections[layer, axis, start:stop]
                for i in range(len(field)):
                    total[i] += factors[i] * field[i]
            result = out[axis, start:stop]
            for i in range(len(result)):
                result[i] = total[i]
    return out


@jit
def add_bilinear(out: Array, first: Array, second: Array, lower: Array, first_start: int, second_start: int) -> None:
    """Add Σ first[a] S[first_start + a, second_start + b] second[b] to `out`, at each site.

    `lower` holds the lower triangle of the symmetric matrix S row by row, as (entries, sites).
    """
    for a in range(len(first)):
        for b in range(len(second)):
            row = max(first_start + a, second_start + b)
            entry = lower[row * (row + 1) // 2 + min(first_start + a, second_start + b)]
            left = first[a]
            right = second[b]
            for i in range(len(out)):
                out[i] += left[i] * entry[i] * right[i]


@jit
def lower_products(values: Array) -> Array:
    """Return the means over the draws of the products of (layers, draws, sites) values, as a lower triangle."""
    layers, draws, count = values.shape
    out = np.zeros((layers * (layers + 1) // 2, count), values.dtype)
    for draw in range(draws):
        for a in range(layers):
            left = values[a, draw]
            for b in range(a + 1):
                right = values[b, draw]
                entry = out[a * (a + 1) // 2 + b]
                for i in range(count):
                    entry[i] += left[i] * right[i]
    out /= draws
    return out


@jit
def conditional_means(trend: Array, multipliers: Array, layers: Array) -> Array:
    """Return the (draws, sites) sums of a trend for each draw and of (layers, draws, sites) values, each multiplied."""
    out = np.empty(layers.shape[1:], layers.dtype)
    for draw in range(len(out)):
        row = out[draw]
        row[:] = trend[draw]
        for layer in range(len(layers)):
            multiplier = multipliers[layer]
            values = layers[layer, draw]
            for i in range(len(row)):
                row[i] += multiplier * values[i]
    return out


@jit
def conditional_variances(nugget: Array, starts: Array, columns: Array, loads: Array, terms: Array) -> Array:
    """Return each draw's nugget plus its row of a CSR matrix times (terms, sites) values, as (draws, sites)."""
    out = np.empty((len(nugget), terms.shape[1]), terms.dtype)
    for draw in range(len(out)):
        row = out[draw]
        row[:] = nugget[draw]
        for entry in range(starts[draw], starts[draw + 1]):
            load = loads[entry]
            values = terms[columns[entry]]
            for i in range(len(row)):
                row[i] += load * values[i]
    return out
