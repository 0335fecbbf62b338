"""What the estimate of the modified process has absorbed of the residual at the plots.

That process takes the plots' residuals r for white noise, so its estimate absorbs their local mean. Where plots are
dense, this cancels much of a zone's own residual, and a total must allow for it.

The *effects* are the layers at the knots, followed by β. Let H be their columns at the plots, W the plots' weights,
P the effects' posterior precision, and V the variance of r. The estimate's gain is G = P⁻¹ H' W, taken at one central
draw. The spread that white r would cause, G V G', is taken out of the effects, and -G r is put in for the simulated r.
"""

from collections.abc import Sequence
from dataclasses import dataclass, replace

import numpy as np
from scipy.linalg import block_diag, orth

from ppdist.core.jit import Array
from ppdist.core.linalg import blas
from ppdist.model.frozen import FrozenModel
from ppdist.model.kernels.spatial import JITTER
from ppdist.model.training_data import PlotColumns
from ppdist.prediction.draws import Draws
from ppdist.prediction.interpolation.over_parameters import interpolated_fields
from ppdist.prediction.kriging.direct import Field
from ppdist.prediction.simulation.central_fit import CentralFit, standardised_parameters
from ppdist.prediction.simulation.surfaces import Surfaces
from ppdist.solver.columns import product
from ppdist.solver.plots import whole_prior
from ppdist.solver.projection import Projection

_BLOCK_VALUES = 4_000_000  # of the columns and the draws at a block of plots, which is 32 MB
_SMALLEST_BLOCK = 256  # plots: a round number, so that a block's factorisation is worth its cost
_TOLERANCE = 0.002  # of the interpolated fields at the plots, in SDs: a round number
_RIDGE = 1e-6  # in units of the posterior precision, for the directions of which the plots say nothing


def effects_of(draws: Draws) -> Array:
    """The (draws, size) effects."""
    return np.hstack([draws.knot_layers.reshape(len(draws), -1), draws.beta])


def shrinkage(deviations: Array, white_spread: Array) -> Array:
    """What to add to the effects' (size, ...) `deviations` from their mean, to take the spread G V G' out of them.

    Both arguments and the result are whitened by the posterior precision.
    """
    shares, axes = np.linalg.eigh(white_spread)
    return np.asarray(axes * (np.sqrt(np.clip(1 - shares, 0, 1)) - 1) @ (axes.T @ deviations))


class MissedSurfaces:
    """`Surfaces` less their projection on fixed knots, where they have the (processes, knots, draws) `at_knots`.

    Each draw is projected by its own kernel. The central one would leave a smooth error.
    """

    def __init__(self, model: FrozenModel, draws: Draws, surfaces: Surfaces, at_knots: Array) -> None:
        self.seed = surfaces.seed
        self._surfaces = surfaces
        pairs = zip(draws.processes, at_knots, strict=True)
        simulated = [replace(process, knot_values=values.T) for process, values in pairs]
        self._projected = interpolated_fields(model, replace(draws, processes=simulated), _TOLERANCE)

    def __call__(self, points: Array, dtype: type = np.float32) -> Array:
        """The result is in float64, and `dtype` is the precision of the surfaces themselves."""
        return np.asarray(self._surfaces(points, dtype) - _means(self._projected, points))


def absorbed_change(
    model: FrozenModel,
    draws: Draws,
    surfaces: Surfaces,
    at_knots: Array,
    columns: PlotColumns,
    omitted: Array | float = 0.0,
) -> Array:
    """What to add to the (draws, size) effects, given the surfaces and their (processes, knots, draws) values.

    `omitted` is the share of the processes' variance that the surfaces lack at each plot. That much of r stays white.
    """
    effects = effects_of(draws)
    fit = CentralFit(model, draws, effects, columns.sites(model), columns.outcomes(model))
    size = model.unknowns
    knot_count = size - draws.beta.shape[1]
    missed = MissedSurfaces(model, draws, surfaces, at_knots)
    sums, projection = _sum_over_plots(fit, draws, missed, np.broadcast_to(omitted, fit.plots.count), size)

    beta_deviations = np.linalg.solve(fit.plots.rotation, (draws.beta - draws.beta.mean(axis=0)).T)
    fitted = sums.fitted + sums.information[:, knot_count:] @ beta_deviations
    of_coefficients = whole_prior(model, fit.plots, np.median(draws.term_variances, axis=0))
    prior = block_diag(np.eye(knot_count), of_coefficients.matrix[:-1, :-1])
    whitening = blas.invert_lower(blas.cholesky(sums.information + prior))

    # Whiten by the posterior precision, and remove from each draw's deviation the variance due to white residuals.
    information = whitening @ sums.information @ whitening.T + _RIDGE * np.eye(size)
    deviations = np.linalg.solve(information, whitening @ given_parameters(fitted, draws))
    change = shrinkage(deviations, whitening @ sums.white_spread @ whitening.T) - whitening @ sums.simulated
    return projection.changes(whitening.T @ change).T


@dataclass
class _Sums:
    """Sums over the plots, in the solver's own unknowns."""

    information: Array  # (size, size): H' W H
    white_spread: Array  # (size, size): H' W V W H
    simulated: Array  # (size, draws): H' W r, for the simulated surfaces' residuals r
    fitted: Array  # (size, draws): H' W times each draw's own spatial effect


def _sum_over_plots(
    fit: CentralFit, draws: Draws, missed: MissedSurfaces, omitted: Array, size: int
) -> tuple[_Sums, Projection]:
    """The sums, with the last block's projection, which maps the solver's unknowns to effects as any block's does."""
    projected_draws = interpolated_fields(fit.model, draws, _TOLERANCE)

    sums = _Sums(
        information=np.zeros((size, size)),
        white_spread=np.zeros((size, size)),
        simulated=np.zeros((size, len(draws))),
        fitted=np.zeros((size, len(draws))),
    )
    values_per_plot = len(fit.plots.multipliers) * size + draws.layer_count * len(draws)
    step = max(_BLOCK_VALUES // values_per_plot, _SMALLEST_BLOCK)
    for start in range(0, fit.points.shape[1], step):
        part = slice(start, start + step)
        points = fit.points[:, part]
        multipliers = fit.multipliers(part)
        residuals = np.einsum("jln,lnd->jnd", multipliers, draws.mixed(missed(points)))
        spatial_effects = np.einsum("jln,lnd->jnd", multipliers, draws.mixed(_means(projected_draws, points)))
        fit.add_group_effects(part, spatial_effects)

        projection = fit.projection(part)
        columns = projection.columns
        assert projection.residual is not None and projection.missed is not None
        left_white = np.minimum(omitted[part] / np.maximum(projection.missed.mean(axis=0), JITTER), 1)
        variances = fit.shared(part, projection.residual) * (1 - left_white)
        design = columns.values * np.repeat(columns.mixing, columns.sizes, axis=1)
        weighted = product(fit.weights(part, projection.residual), design)
        for j, with_variance in enumerate(product(variances, weighted)):
            sums.information += weighted[j] @ design[j].T
            sums.white_spread += weighted[j] @ with_variance.T
            sums.simulated += weighted[j] @ residuals[j]
            sums.fitted += weighted[j] @ spatial_effects[j]
    return sums, projection


def _means(fields: Sequence[Field], points: Array) -> Array:
    """The fields' (processes, points, draws) means, in float64."""
    means = []
    for field in fields:
        starts = range(0, points.shape[1], field.batch)
        means.append(np.vstack([field(points[:, start : start + field.batch])[0] for start in starts]))
    return np.array(means, dtype=np.float64)


def given_parameters(values: Array, draws: Draws) -> Array:
    """Regress out of (..., draws) values what the covariance parameters explain, as when coefficients grow with σ.

    At most one parameter is used for every ten draws.
    """
    regressors = np.column_stack([np.ones(len(draws)), standardised_parameters(draws)])
    basis = orth(regressors[:, : 1 + len(draws) // 10])
    return values - values @ basis @ basis.T
