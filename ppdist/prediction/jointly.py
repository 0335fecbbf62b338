"""Draws that hold for all pixels together, as a total needs them.

A map draws what the knots miss independently at each pixel. That is right for each pixel, and far too smooth for a sum.
Here a whole surface u of the parent process is simulated for each draw, and its error of prediction takes the place of
that noise (Matheron's rule):  w(s) = u(s) + the prediction at s from (what is known - what u would have shown).
"""

from collections.abc import Sequence
from dataclasses import replace

import numpy as np

from ppdist.core import blas
from ppdist.core.columns import product
from ppdist.core.jit import Array
from ppdist.model.frozen import FrozenModel
from ppdist.model.likelihoods import likelihood_of
from ppdist.model.plots import CountPlots, Observed, OutcomePlots, prior_rows
from ppdist.model.projection import Projection
from ppdist.prediction.draws import Draws
from ppdist.prediction.waves import Waves

_BLOCK_VALUES, _MOST_WIDENING = 4_000_000, 3.0


def joint_draws(
    model: FrozenModel, draws: Draws, spacing: float, seed: int, plots: tuple[Array, Sequence[Observed]] | None
) -> tuple[Draws, Waves]:
    """The surfaces, and the draws with those taken off. `plots` holds the sites and outcomes, if they are known."""
    waves = Waves(model, draws, spacing, seed)
    if model.process.has_white_residual and plots is not None:
        draws, waves.scale = _absorbing(model, draws, waves, *plots)
    pairs = zip(draws.processes, waves(model.knot_points, np.float64), strict=True)
    processes = [replace(each, knot_values=each.knot_values - own.T) for each, own in pairs]
    return replace(draws, processes=processes), waves


def _absorbing(
    model: FrozenModel, draws: Draws, waves: Waves, sites: Array, outcomes: Sequence[Observed]
) -> tuple[Draws, float]:
    """The modified process takes the plots' residuals r for white noise, so its estimate absorbs their local mean.

    Where plots are dense, that cancels much of a zone's own residual. With the estimate's gain G = P⁻¹ H' W at one
    central draw, the spread that white r would cause, G V G', is taken out of the draws, and -G r put in. The fit
    saw only what was not absorbed, so r is scaled up until a pixel has the map's variance. That scale is returned too.
    """
    centre, at_knots, energy = _central(draws), waves(model.knot_points, np.float64), 0.0
    root, kernels = draws.roots[centre], np.array([each.kernel[centre] for each in draws.processes])
    effects = np.hstack([draws.knot_layers.reshape(len(draws), -1), draws.beta])
    plots: OutcomePlots | CountPlots
    if model.family.gaussian:
        plots, curvature = OutcomePlots.of(sites, outcomes, model.loading), None
    else:
        likelihoods = [likelihood_of(model.family, each.values, each.trials) for each in outcomes]
        plots = CountPlots.of(sites, outcomes, likelihoods, model.loading)
        whole = Projection.of(model, plots, root, kernels)
        means = plots.offset + whole.columns.means(whole.unknowns(effects.mean(axis=0)))
        curvature = plots.likelihood(means, whole.residual_variances, draws.dispersion[centre]).curvature
    size, count = effects.shape[1], len(plots.multipliers)
    precision, white, pull = np.zeros((size, size)), np.zeros((size, size)), np.zeros((size, len(draws)))
    step = max(_BLOCK_VALUES // (count * size + len(root) * len(draws)), 256)
    for part in (slice(start, start + step) for start in range(0, sites.shape[1], step)):
        multipliers = np.broadcast_to(plots.multipliers, (count, len(root), sites.shape[1]))[..., part]
        block = replace(plots, sites=sites[:, part], columns=plots.columns[:, part], multipliers=multipliers)
        projection = Projection.of(model, block, root, kernels)
        columns, residual = projection.columns, projection.residual
        assert residual is not None
        if curvature is None:
            seen = np.array([each.seen[part] for each in outcomes])
            weights = _inverse(residual + (draws.nugget[centre] @ draws.nugget[centre].T)[..., None], seen)
        else:
            weights = curvature[..., part]
        missed = waves(block.sites).astype(np.float64)
        for values, basis, own, known in zip(missed, projection.bases, columns.parts, at_knots, strict=False):
            values -= columns.values[own].T @ (basis.inverse @ known)
        missed = np.einsum("jln,lnd->jnd", multipliers, draws.mixed(missed))
        design = columns.values * np.repeat(columns.mixing, columns.sizes, axis=1)
        weighted = product(weights, design)
        energy += float(np.einsum("and,abn,bnd->", missed, weights, missed, optimize=True)) / len(draws)
        for j, scattered in enumerate(product(residual, weighted)):
            precision += weighted[j] @ design[j].T
            white += weighted[j] @ scattered.T
            pull += weighted[j] @ missed[j]
    knots, told = projection.knot_count, precision.copy()
    precision[:knots, :knots] += np.eye(knots)
    precision[knots:, knots:] += prior_rows(plots, model.coefficient_priors).matrix[:-1, :-1]
    factor = blas.cholesky(precision)
    inverse, unknowns = blas.invert_lower(factor), np.transpose([projection.unknowns(each) for each in effects])
    shares, axes = np.linalg.eigh(inverse @ white @ inverse.T)
    scores = axes.T @ factor.T @ (unknowns - unknowns.mean(axis=1, keepdims=True))
    absorbed, own = inverse.T @ inverse @ pull, shares.sum()
    # Weighted sums over the plots, of the squared error at new sites like them.
    simulated = energy + 2 * own + np.sum(absorbed * (told @ absorbed - 2 * pull)) / len(draws)
    mapped = energy + np.sum(inverse @ told @ inverse.T * (axes * shares @ axes.T))
    scale = float(np.sqrt(np.clip(mapped / max(simulated, 1e-300), 1, _MOST_WIDENING)))
    moves = inverse.T @ (axes * (np.sqrt(np.clip(1 - shares, 0, 1)) - 1)) @ scores - scale * absorbed
    effects = effects + projection.changes(moves).T
    values = np.linalg.solve(draws.whole_mixing, effects[:, :knots].reshape(len(draws), len(root), -1))
    processes = [replace(each, knot_values=values[:, k]) for k, each in enumerate(draws.processes)]
    return replace(draws, beta=effects[:, knots:], processes=processes), scale


def _central(draws: Draws) -> int:
    points = np.column_stack([part for each in draws.processes for part in (each.kernel, np.log(each.sigma2))])
    return int(np.square((points - np.median(points, axis=0)) / (points.std(axis=0) + 1e-300)).sum(axis=1).argmin())


def _inverse(covariances: Array, seen: Array) -> Array:
    """Of each plot's (q, q, n) covariance between the outcomes that it has, and zero for the rest."""
    both = (seen[:, None] & seen).T
    return (np.linalg.inv(np.where(both, covariances.T, np.eye(len(seen)))) * both).T
