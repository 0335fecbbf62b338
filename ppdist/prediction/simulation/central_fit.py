"""The solver's problem at one central draw, from which `absorption` takes the plots' weights W and variances V.

The plots of a cluster count as one, with the variance of their group effects as further noise. The effects of larger
groups count with the spatial effect, from which the plots can hardly tell them.
"""

from collections.abc import Sequence
from dataclasses import dataclass, replace

import numpy as np

from ppdist.core.jit import Array
from ppdist.model.frozen import FrozenModel
from ppdist.model.observed import Observed, PlotGroups
from ppdist.prediction.draws import Draws
from ppdist.solver.clusters import Clusters
from ppdist.solver.columns import weights_of
from ppdist.solver.plots import LatentPlots, joint_plots_of
from ppdist.solver.projection import Projection


@dataclass(frozen=True)
class _BlockAtPlots:
    """One block of group effects."""

    predictor: int
    groups: PlotGroups
    draws: Array  # (draws, groups, coefficients)

    def at(self, part: slice) -> Array:
        """Its (plots, draws) values at some of the plots."""
        return np.einsum("dnk,nk->nd", self.draws[:, self.groups.codes[part]], self.groups.multipliers[part])

    def variances(self, covariance: Array) -> Array:
        """Its prior variance at each plot."""
        return np.einsum("na,ab,nb->n", self.groups.multipliers, covariance, self.groups.multipliers)


def _blocks_at_plots(model: FrozenModel, plots: LatentPlots, draws: Draws) -> list[_BlockAtPlots]:
    effects = np.empty((len(draws), 0)) if draws.group_effects is None else draws.group_effects
    return [
        _BlockAtPlots(block.predictor, groups, effects[:, span].reshape(len(draws), -1, block.width))
        for block, span, groups in zip(model.groups.blocks, model.groups.spans, plots.groups, strict=True)
    ]


class CentralFit:
    """The solver's problem at the draw whose covariance parameters are nearest to their medians."""

    def __init__(
        self, model: FrozenModel, draws: Draws, effects: Array, points: Array, outcomes: Sequence[Observed]
    ) -> None:
        centre = central_draw(draws)
        self.model = model
        self.points = points
        self._root = draws.roots[centre]
        self._kernels = np.array([process.kernel[centre] for process in draws.processes])
        self._nugget = draws.nugget[centre] @ draws.nugget[centre].T
        self._seen = np.array([outcome.seen for outcome in outcomes])
        self._curvature: Array | None = None  # of the log likelihood, which gives the weights in a family with a link
        self._sharing = np.ones((len(model.loading.predictors), points.shape[1]))
        self._large_groups: list[_BlockAtPlots] = []
        self.plots = plots = joint_plots_of(model.family, model.loading, points, outcomes)
        if not isinstance(plots, LatentPlots):
            return
        projection = Projection.of(model, plots, self._root, self._kernels)
        means = plots.offset + projection.columns.means(projection.unknowns(effects.mean(axis=0)))
        blocks = _blocks_at_plots(model, plots, draws)
        for block in blocks:
            at_mean = replace(block, draws=block.draws.mean(axis=0, keepdims=True))
            means[block.predictor] += at_mean.at(slice(None))[:, 0]
        clusters = Clusters.of(model, plots)
        missed = projection.residual_variances
        assert missed is not None
        is_shared = clusters or model.loading.has_factors  # and so is not integrated out of each response alone
        self._curvature = plots.likelihood(means, None if is_shared else missed, draws.parameters[centre]).curvature
        self._large_groups = [block for k, block in enumerate(blocks) if not (clusters and k in clusters.blocks)]
        if clusters:
            variances = missed.copy()
            for k in clusters.blocks:
                variances[blocks[k].predictor] += blocks[k].variances(draws.group_covariances[k][centre])
            self._curvature, self._sharing = _clustered(self._curvature, variances, clusters.numbers)

    def shared(self, part: slice, residual: Array) -> Array:
        """V at some of the plots: their `residual`, times the number of plots that share it."""
        roots = np.sqrt(self._sharing[:, part])
        return np.asarray(residual * roots * roots[:, None])

    def add_group_effects(self, part: slice, effects: Array) -> None:
        """Add those of the groups that are no clusters to (predictors, plots, draws) `effects` at some of the plots."""
        for block in self._large_groups:
            effects[block.predictor] += block.at(part)

    def multipliers(self, part: slice) -> Array:
        """Z at some of the plots, as (predictors, layers, plots)."""
        shape = len(self.plots.multipliers), len(self._root), self.points.shape[1]
        return np.broadcast_to(self.plots.multipliers, shape)[..., part]

    def projection(self, part: slice) -> Projection:
        """The projection of some of the plots on the knots."""
        block = replace(
            self.plots,
            sites=self.points[:, part],
            columns=self.plots.columns[:, part],
            multipliers=self.multipliers(part),
        )
        return Projection.of(self.model, block, self._root, self._kernels)

    def weights(self, part: slice, residual: Array) -> Array:
        """W at some of the plots, whose `residual` has these covariances."""
        if self._curvature is None:
            return weights_of(residual + self._nugget[..., None], self._seen[:, part])[0]
        curvature = self._curvature[..., part]
        if not self.model.loading.has_factors:
            return curvature
        return np.linalg.solve(np.eye(len(curvature)) + curvature.T @ residual.T, curvature.T).T


def _clustered(curvature: Array, variances: Array, numbers: Array) -> tuple[Array, Array]:
    """The weights of plots that share a noise of these variances, and how many times each counts in its cluster."""
    own = np.einsum("jjn->jn", curvature)
    together = np.array([np.bincount(numbers, row)[numbers] for row in own])
    shrinkage = (1 + together * variances) ** -0.5
    return curvature * shrinkage * shrinkage[:, None], together / np.where(own > 0, own, np.inf)


def central_draw(draws: Draws) -> int:
    """The number of the draw whose covariance parameters are nearest to their medians."""
    return int(np.square(standardised_parameters(draws)).sum(axis=1).argmin())


def standardised_parameters(draws: Draws) -> Array:
    """The (draws, parameters) of the processes' covariance over space and time, in posterior SDs from their medians."""
    columns = [column for process in draws.processes for column in (process.kernel, np.sqrt(process.sigma2))]
    parameters = np.column_stack(columns + [own for own in (draws.time_range, draws.drift) if own is not None])
    return (parameters - np.median(parameters, axis=0)) / (parameters.std(axis=0) + 1e-300)
