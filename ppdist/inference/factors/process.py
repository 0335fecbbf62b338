"""One factor's Gaussian process at the knots and the plots, as the unknowns of a latent `Problem`.

What the knots miss cannot be integrated out plot by plot, because all outcomes share it. So it is always among the
unknowns, whether it is white noise or a nearest-neighbour process.
"""

import functools
from dataclasses import dataclass, replace

import numpy as np

from ppdist.core.jit import Array
from ppdist.core.linalg.gram import Gram
from ppdist.inference.latent.clusters import ClusterResiduals
from ppdist.inference.latent.local import SiteResiduals
from ppdist.inference.latent.sparse import SparseProblem, SparseUnknowns
from ppdist.inference.targets.coordinates import Shape
from ppdist.model.families.likelihood import Expander
from ppdist.model.frozen import FrozenModel
from ppdist.solver.linear_gaussian import unexplained
from ppdist.solver.plots import LatentPlots
from ppdist.solver.projection import Projection

_LEAST_MISSED = 1e-10  # the share of the variance that the knots miss at a plot which is on a knot


@dataclass(frozen=True)
class FactorSites:
    """Where a factor is drawn: at each plot if its residual is white, and else at each distinct site."""

    model: FrozenModel  # with one process and no trend
    plots: LatentPlots
    distinct: Array  # (axes, sites)
    of_plots: Array  # the number of each plot's site

    @classmethod
    def of(cls, model: FrozenModel, plots: LatentPlots) -> "FactorSites":
        if not model.process.is_local:
            return cls(model.with_lone_process(), plots, plots.sites, np.arange(plots.count))
        distinct, numbers = np.unique(plots.sites, axis=1, return_inverse=True)
        return cls(model.with_lone_process(), plots, distinct, numbers.ravel())

    @property
    def count(self) -> int:
        return self.distinct.shape[1]


def regression_plots(plots: LatentPlots, columns: Array, offset: Array, likelihood: Expander) -> LatentPlots:
    """The plots of a conditional problem, whose predictors each have the same number of these (c, n) columns."""
    size = len(columns)
    return replace(
        plots,
        columns=columns,
        least_squares=np.zeros(size),
        rotation=np.eye(size),
        widths=[size // len(offset)] * len(offset),
        multipliers=np.ones((1, 1, 1)),
        offset=offset,
        likelihood=likelihood,
    )


@dataclass(frozen=True)
class _PlotResiduals(ClusterResiduals):
    """Each plot is a cluster of its own, and its effect is the whole process there."""

    projection: Projection

    def effects(self, unknowns: Array, whitened_knots: Array) -> Array:
        return np.asarray(self._projected(whitened_knots) + self.slots.multipliers[0] * unknowns)

    def unknowns(self, effects: Array, whitened_knots: Array) -> Array:
        return np.asarray((effects - self._projected(whitened_knots)) / self.slots.multipliers[0])

    def _projected(self, whitened_knots: Array) -> Array:
        return np.asarray(
            self.projection.root.item() * whitened_knots @ self.projection.columns.values[: len(whitened_knots)]
        )


@dataclass(frozen=True)
class FactorProcess:
    """A factor's prior at one variance and kernel. Its *values* are those at the knots, and then at the sites."""

    projection: Projection  # also has any further columns, whose coefficients come between the two in a problem
    residuals: SparseUnknowns
    missed_variances: Array  # at the plots
    log_jacobian: float  # of the map from the values to the unknowns

    @classmethod
    def of(cls, sites: FactorSites, shape: Shape, columns: Array | None) -> "FactorProcess":
        count = sites.plots.count
        columns = np.empty((0, count)) if columns is None else columns
        plots = regression_plots(sites.plots, columns, np.zeros((1, count)), sites.plots.likelihood)
        sd = np.exp(shape.log_ratio / 2)
        projection = Projection.of(sites.model, plots, np.array([[sd]]), shape.kernel[None])
        (basis,) = projection.bases
        shares = projection.missed
        if shares is None:
            shares = unexplained(projection.columns.values[: projection.knot_count])[None]
        variances = sd**2 * np.maximum(shares, _LEAST_MISSED)
        projection = replace(projection, missed=None)
        log_jacobian = -float(np.log(sd * basis.factor.diagonal()).sum())
        if sites.model.process.is_local:
            linked = SiteResiduals.of(sites.model, sites.distinct, sites.of_plots, projection)
            return cls(projection, linked, variances[0], log_jacobian)
        white = _PlotResiduals(sites.of_plots, variances, projection)
        return cls(projection, white, variances[0], log_jacobian - float(np.log(variances).sum()) / 2)

    def problem(self, likelihood: Expander, prior: Gram, parameters: Array) -> SparseProblem:
        """The problem with this likelihood of the factor plus its further columns, which have this prior."""
        plots = self.projection.plots
        assert isinstance(plots, LatentPlots)
        return SparseProblem(
            replace(plots, likelihood=likelihood), prior, self.projection, parameters, [self.residuals]
        )

    def unknowns(self, values: Array) -> Array:
        """The problem's unknowns for these values, with coefficients of zero."""
        at_knots, at_sites = np.split(values, [self.projection.knot_count])
        low_rank = self.projection.unknowns(np.append(at_knots, self._no_coefficients))
        return np.append(low_rank, self.residuals.unknowns(at_sites, low_rank[: len(at_knots)]))

    def split(self, effects: Array) -> tuple[Array, Array]:
        """The values and the further coefficients, from the problem's effects."""
        at_knots, coefficients, at_sites = np.split(effects, [self.projection.knot_count, self.projection.size])
        return np.append(at_knots, at_sites), coefficients

    def log_density(self, values: Array) -> float:
        """The log prior density of the values, up to a constant."""
        low_rank, sparse = np.split(self.unknowns(values), [self.projection.size])
        return self.log_jacobian + self.residuals.prior_at(sparse)[0] - float(low_rank @ low_rank) / 2

    @functools.cached_property
    def _no_coefficients(self) -> Array:
        return np.zeros(self.projection.size - self.projection.knot_count)
