"""Exact leave-one-out densities of Gaussian outcomes, given the covariance parameters, for each kind of process."""

import functools
from dataclasses import dataclass, replace

import numpy as np

from ppdist.assess.leave_one_out.integration import LeftOut, kernel_parameters, loading_root
from ppdist.assess.leave_one_out.precision import PlotPrecisions, Unknowns
from ppdist.core.jit import Array
from ppdist.core.linalg import blas
from ppdist.core.linalg.gram import Gram
from ppdist.core.linalg.vecchia import Vecchia
from ppdist.inference.targets.outcomes import OutcomesTarget
from ppdist.model.frozen import FrozenModel
from ppdist.model.kernels.spatial import correlation_matrix
from ppdist.prediction.draws import Draws
from ppdist.solver.columns import Columns, whitened_gram
from ppdist.solver.plots import GaussianPlots, whole_prior
from ppdist.solver.projection import Projection
from ppdist.solver.residuals.network import network_of
from ppdist.solver.residuals.pair_covariances import PairCovariances

_BASIS_VALUES = 2**24  # held at a time, which is 128 MiB


@dataclass(frozen=True)
class GaussianIntegration:
    """What the integrations of Gaussian outcomes share."""

    model: FrozenModel
    plots: GaussianPlots

    @property
    def operations(self) -> float:
        """The work is that of the likelihood with its gradient, which needs the same parts of the precision."""
        return OutcomesTarget(self.model, self.plots).operations

    def prior(self, draws: Draws, draw: int) -> Gram:
        return whole_prior(self.model, self.plots, draws.term_variances[draw])

    @property
    def rows(self) -> Array:
        """(q, n): the row of each outcome at each plot, or -1 where it was not seen."""
        return self.plots.rows.numbers

    def row_loads(self, draws: Draws, draw: int) -> Array:
        """(processes, rows): how much of each process enters each row."""
        return loading_root(draws, draw).T @ self.plots.row_multipliers


@dataclass(frozen=True)
class LowRank(GaussianIntegration):
    """For the plain and the modified process, and for none."""

    knots: Array | None = None  # (draws, m, 2) in the CRS, if they move from draw to draw

    def __call__(self, draws: Draws, draw: int) -> LeftOut:
        model = self.model if self.knots is None else replace(self.model, knots=self.knots[draw].T.copy())
        root = loading_root(draws, draw)
        nugget = (draws.nugget[draw] @ draws.nugget[draw].T)[..., None]

        @functools.lru_cache(maxsize=1)  # a lone batch is computed once for both passes
        def reduced(batch: int) -> tuple[Columns, Gram, Array]:
            plots = self._batches[batch]
            projection = Projection.of(model, plots, root, kernel_parameters(draws, draw))
            residual = projection.residual
            noise = nugget if residual is None else nugget + residual
            return projection.columns, *whitened_gram(projection.columns, noise, plots.seen, plots.residuals)

        gram = functools.reduce(Gram.__add__, (reduced(batch)[1] for batch in range(len(self._batches))))
        unknowns = Unknowns.of(gram, self.prior(draws, draw))
        densities = []
        for batch, plots in enumerate(self._batches):
            columns, _, weights = reduced(batch)
            precisions = PlotPrecisions.with_white_noise(columns, weights, plots.residuals, unknowns)
            densities.append(precisions.log_densities(plots.seen))
        return LeftOut(np.concatenate(densities))

    @functools.cached_property
    def _batches(self) -> list[GaussianPlots]:
        """The plots in parts, so that a large fit never has its whole basis in memory."""
        plots = self.plots
        count = plots.sites.shape[1]
        size = _BASIS_VALUES // max(self.model.unknowns, 1)
        names = ["sites", "columns", "residuals", "seen"] + ["multipliers"] * (plots.multipliers.shape[2] > 1)
        return [
            replace(plots, **{name: getattr(plots, name)[..., start : start + size].copy() for name in names})
            for start in range(0, count, size)
        ]


class Local(GaussianIntegration):
    """For the nearest-neighbour and the tapered process, whose residual has a sparse factor."""

    def __call__(self, draws: Draws, draw: int) -> LeftOut:
        model, plots = self.model, self.plots
        network = network_of(model, plots.sites, plots.seen)
        links = network.links
        bases = [process.basis(model, draw) for process in draws.processes]
        loads = np.ascontiguousarray(self.row_loads(draws, draw)[:, network.order])
        nugget = draws.nugget[draw] @ draws.nugget[draw].T
        residual = PairCovariances.of(links, bases, loads, nugget, plots.rows.columns[:, network.order])
        if network.sets is None:
            factor = network.pattern.factorise(residual.covariances)
            weighted = factor.solve(factor.solve(residual.columns), transpose=True)
            at_pairs = factor.inverse()
        else:
            vecchia = Vecchia.of(network.sets, residual.covariances)
            whitener = vecchia.whitener
            weighted = whitener.T @ (whitener @ residual.columns)
            at_pairs = vecchia.precisions()

        places = np.nonzero(plots.seen)[1][network.order[links.pairs.first[links.together]]]
        first, second = links.outcomes
        known = np.zeros((len(plots.seen), *plots.seen.shape))
        known[first, second, places] = known[second, first, places] = at_pairs[links.together]
        rows = np.where(plots.seen, np.argsort(network.order)[self.rows], -1)
        precisions = PlotPrecisions.with_correlated_noise(
            residual.columns, weighted, known, rows, self.prior(draws, draw)
        )
        return LeftOut(precisions.log_densities(plots.seen))


class Full(GaussianIntegration):
    """For the full process, whose covariance is inverted whole."""

    def __call__(self, draws: Draws, draw: int) -> LeftOut:
        plots = self.plots
        outcomes, places = np.nonzero(plots.seen)
        nugget = draws.nugget[draw] @ draws.nugget[draw].T
        covariance = nugget[np.ix_(outcomes, outcomes)] * (places[:, None] == places)
        for parameters, loads in zip(kernel_parameters(draws, draw), self.row_loads(draws, draw), strict=True):
            term = correlation_matrix(self.model.kernel, plots.sites.take(places, axis=1), parameters)
            term *= loads
            term *= loads[:, None]
            covariance += term
        inverse = blas.invert_from_factor(blas.cholesky(covariance))
        known = inverse[self.rows[:, None], self.rows] * (plots.seen[:, None] & plots.seen)
        columns = plots.rows.columns.T
        precisions = PlotPrecisions.with_correlated_noise(
            columns, inverse @ columns, known, self.rows, self.prior(draws, draw)
        )
        return LeftOut(precisions.log_densities(plots.seen))
