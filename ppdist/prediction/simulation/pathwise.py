"""Draws that hold for all pixels together, as a total needs them.

A map draws what the knots miss independently at each pixel. That is right for each pixel, and far too smooth for a sum.
Here a whole surface u of the parent process is simulated for each draw, and its error of prediction takes the place of
that noise (Matheron's rule):  w(s) = u(s) + the prediction at s from (what is known - what u would have shown).
"""

from collections.abc import Sequence
from dataclasses import dataclass, replace

import numpy as np
from scipy.linalg import block_diag, orth

from ppdist.core.jit import Array
from ppdist.core.linalg import blas
from ppdist.model.frozen import FrozenModel
from ppdist.model.observed import Observed
from ppdist.prediction.draws import Draws
from ppdist.prediction.interpolation.over_parameters import interpolate_decay
from ppdist.prediction.kriging.direct import Field
from ppdist.prediction.kriging.temporal_coupling import TemporalCoupling
from ppdist.prediction.simulation.fourier_features import FourierFeatures
from ppdist.prediction.simulation.surfaces import Blend, Surfaces, at_own_knots, at_timed_knots
from ppdist.solver.columns import product, weights_of
from ppdist.solver.plots import CountPlots, OutcomePlots, prior_rows
from ppdist.solver.projection import Projection

_Plots = tuple[Array, Sequence[Observed]]  # their sites and outcomes
_BLOCK_VALUES = 4_000_000
_TOLERANCE = 0.002  # of the fields at the plots, in SDs


@dataclass(frozen=True)
class Joint:
    waves: Surfaces
    draws: Draws  # with those surfaces taken off

    @classmethod
    def of(cls, model: FrozenModel, draws: Draws, waves: Surfaces, at_knots: Array, plots: _Plots | None) -> "Joint":
        effects = _effects(draws) if plots is None else _absorbing(model, draws, waves, at_knots, *plots)
        surfaces = np.pad(draws.mixed(at_knots).reshape(-1, len(draws)).T, ((0, 0), (0, draws.beta.shape[1])))
        return cls(waves, _with_effects(draws, effects - surfaces))


@dataclass(frozen=True)
class Joining:
    spacing: float  # of the pixels
    plots: _Plots | None = None  # if the estimate has absorbed their residuals, and they are known

    def __call__(
        self, model: FrozenModel, each: list[Draws], times: Sequence[float], seed: int, tie: TemporalCoupling | None
    ) -> list[Joint]:
        """For the draws at one time, or at the two of a change."""
        surfaces: list[Surfaces] = [FourierFeatures(model, each[0], self.spacing, seed)]
        if tie is not None:
            surfaces.append(
                Blend(surfaces[0], FourierFeatures(model, each[0], self.spacing, tie.own_seed), tie.weights)
            )
        if model.knot_times:
            at_knots = [at_timed_knots(model, each[0], surfaces, times)] * len(each)
        else:
            at_knots = [at_own_knots(model, each[0], own) for own in surfaces]
        return [Joint.of(model, *parts, self.plots) for parts in zip(each, surfaces, at_knots, strict=True)]


def match(values: Array, means: Array, loads: Array) -> None:
    """Give each site's draws the mean and variance that the map has there, whose `moments` these are.

    The modified process is fitted to what its knots have not absorbed, so the simulated variance would be too low.
    """
    variances = means.var(axis=2, keepdims=True) + np.einsum("kjnd,kjnd->jn", loads, loads)[..., None] / means.shape[2]
    values -= values.mean(axis=2, keepdims=True)
    values *= np.sqrt(variances / np.maximum(np.square(values).mean(axis=2, keepdims=True), 1e-30))
    values += means.mean(axis=2, keepdims=True)


def _effects(draws: Draws) -> Array:
    """(draws, ...): the layers at the knots, and then β."""
    return np.hstack([draws.knot_layers.reshape(len(draws), -1), draws.beta])


def _with_effects(draws: Draws, effects: Array) -> Draws:
    layers, beta = np.split(effects, [effects.shape[1] - draws.beta.shape[1]], axis=1)
    values = np.linalg.solve(draws.whole_mixing, layers.reshape(len(draws), len(draws.processes), -1))
    return replace(
        draws, beta=beta, processes=[replace(each, knot_values=values[:, k]) for k, each in enumerate(draws.processes)]
    )


def _absorbing(
    model: FrozenModel, draws: Draws, waves: Surfaces, at_knots: Array, sites: Array, outcomes: Sequence[Observed]
) -> Array:
    """The modified process takes the plots' residuals r for white noise, so its estimate absorbs their local mean.

    Where plots are dense, that cancels much of a zone's own residual. With the estimate's gain G = P⁻¹ H' W at one
    central draw, the spread that white r would cause, G V G', is taken out of the effects, and -G r put in.
    """
    centre = np.square(_parameters(draws)).sum(axis=1).argmin()
    root, kernels = draws.roots[centre], np.array([each.kernel[centre] for each in draws.processes])
    effects = _effects(draws)
    plots: OutcomePlots | CountPlots
    if model.family.is_conjugate:
        plots, curvature = OutcomePlots.of(sites, outcomes, model.loading), None
    else:
        likelihoods = [model.family.likelihood(each.values, each.trials) for each in outcomes]
        plots = CountPlots.of(sites, outcomes, likelihoods, model.loading)
        whole = Projection.of(model, plots, root, kernels)
        means = plots.offset + whole.columns.means(whole.unknowns(effects.mean(axis=0)))
        curvature = plots.likelihood(means, whole.residual_variances, draws.dispersion[centre]).curvature
    # Surfaces and draws are taken to the plots by each draw's own kernel. The central one would leave a smooth error.
    processes = [replace(each, knot_values=own.T) for each, own in zip(draws.processes, at_knots, strict=True)]
    of_waves, of_draws = (
        interpolate_decay(model, each, _TOLERANCE) for each in (replace(draws, processes=processes), draws)
    )
    size, count, knots = effects.shape[1], len(plots.multipliers), effects.shape[1] - draws.beta.shape[1]
    (told, white), (pull, fitted) = np.zeros((2, size, size)), np.zeros((2, size, len(draws)))
    step = max(_BLOCK_VALUES // (count * size + len(root) * len(draws)), 256)
    for part in (slice(start, start + step) for start in range(0, sites.shape[1], step)):
        multipliers = np.broadcast_to(plots.multipliers, (count, len(root), sites.shape[1]))[..., part]
        block = replace(plots, sites=sites[:, part], columns=plots.columns[:, part], multipliers=multipliers)
        projection = Projection.of(model, block, root, kernels)
        columns, residual = projection.columns, projection.residual
        assert residual is not None
        if curvature is None:
            seen = np.array([each.seen[part] for each in outcomes])
            weights, _ = weights_of(residual + (draws.nugget[centre] @ draws.nugget[centre].T)[..., None], seen)
        else:
            weights = curvature[..., part]
        missed, layers = (
            np.einsum("jln,lnd->jnd", multipliers, draws.mixed(each))
            for each in (waves(block.sites) - _means(of_waves, block.sites), _means(of_draws, block.sites))
        )
        design = columns.values * np.repeat(columns.mixing, columns.sizes, axis=1)
        weighted = product(weights, design)
        for j, scattered in enumerate(product(residual, weighted)):
            told += weighted[j] @ design[j].T
            white += weighted[j] @ scattered.T
            pull += weighted[j] @ missed[j]
            fitted += weighted[j] @ layers[j]
    fitted += told[:, knots:] @ np.linalg.solve(plots.rotation, (draws.beta - draws.beta.mean(axis=0)).T)
    prior = block_diag(np.eye(knots), prior_rows(plots, model.coefficient_priors).matrix[:-1, :-1])
    inverse = blas.invert_lower(blas.cholesky(told + prior))
    # In units of the posterior: each draw's deviation as the plots see it, and the share of that which r causes.
    informed = inverse @ told @ inverse.T + 1e-6 * np.eye(size)
    deviations = np.linalg.solve(informed, inverse @ _given_parameters(fitted, draws))
    shares, axes = np.linalg.eigh(inverse @ white @ inverse.T)
    moves = axes * (np.sqrt(np.clip(1 - shares, 0, 1)) - 1) @ (axes.T @ deviations)
    return effects + projection.changes(inverse.T @ (moves - inverse @ pull)).T


def _means(fields: Sequence[Field], sites: Array) -> Array:
    parts = (
        [field(sites[:, start : start + field.batch])[0] for start in range(0, sites.shape[1], field.batch)]
        for field in fields
    )
    return np.array([np.vstack(each) for each in parts], dtype=np.float64)


def _parameters(draws: Draws) -> Array:
    points = np.column_stack([part for each in draws.processes for part in (each.kernel, np.sqrt(each.sigma2))])
    return (points - np.median(points, axis=0)) / (points.std(axis=0) + 1e-300)


def _given_parameters(values: Array, draws: Draws) -> Array:
    """(..., draws), less what the covariance parameters explain of them, as when coefficients grow with σ."""
    basis = orth(np.column_stack([np.ones(len(draws)), _parameters(draws)])[:, : 1 + len(draws) // 10])
    return values - values @ basis @ basis.T
