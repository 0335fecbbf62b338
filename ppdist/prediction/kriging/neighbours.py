"""The plots nearest to a block of new sites, with those sites as further rows of the solver's sparse residual.

A *row* is one outcome at one plot, or one layer at one new site.
"""

from dataclasses import dataclass

import numpy as np
from scipy.spatial import KDTree

from ppdist.core.draws import noise
from ppdist.core.jit import Array
from ppdist.core.linalg.vecchia import Sets
from ppdist.model.frozen import FrozenModel
from ppdist.prediction.draws import Draws
from ppdist.prediction.kriging.plot_rows import PlotRows
from ppdist.prediction.simulation.surfaces import Surfaces
from ppdist.solver.residuals.pair_covariances import Links


@dataclass(frozen=True)
class Neighbourhood:
    """The rows that a block of new sites needs: first those of the plots near any of them, and then their own."""

    links: Links  # the pairs of rows whose covariance is needed
    sets: Sets  # for each new site, the rows of its neighbours, and then its own row for each layer
    multipliers: Array  # (layers, rows): Z
    observed: Array  # (the plots' rows, draws): Z w there, with the nugget if the family has one


class NeighbourIndex:
    """Finds the nearest of the plots that a fit has kept, for each outcome."""

    def __init__(self, model: FrozenModel, draws: Draws, surfaces: Surfaces | None) -> None:
        """With `surfaces`, what those would have shown at the plots is taken off what was observed there."""
        assert model.process.neighbours is not None
        self._model = model
        self._draws = draws
        self._surfaces = surfaces
        self.rows = PlotRows(model, draws)
        self._trees = [KDTree(self.rows.neighbour_points[flags]) for flags in self.rows.seen]
        self._counts = [min(model.process.neighbours, tree.n) for tree in self._trees]

    def around(self, points: Array, without: Array | None = None) -> Neighbourhood:
        """The neighbourhood of new sites. `without` numbers a plot for each, which is not one of its neighbours."""
        layers = len(self.rows.multipliers)
        count = points.shape[1]
        rows, neighbours = np.unique(self._nearest_rows(points, without), return_inverse=True)
        new_rows = len(rows) + np.arange(count * layers).reshape(count, layers)
        sets = Sets.of(np.hstack([neighbours.reshape(count, -1), new_rows]), len(rows) + count * layers)

        # A new row has no outcome, and so no nugget, unless a lone process has had the nugget folded in.
        new_outcome = 0 if self._draws.processes[0].tau2.any() else -1
        outcomes = np.append(self.rows.outcomes[rows], np.full(count * layers, new_outcome))
        plots = np.append(self.rows.plots[rows], -1 - np.repeat(np.arange(count), layers))
        row_points = np.hstack(
            [self.rows.points.take(self.rows.plots[rows], axis=1), np.repeat(points, layers, axis=1)]
        )
        links = Links.of(row_points, self._model.space.axes, plots, outcomes, sets.pairs, self._model.process.taper)

        multipliers = np.hstack([self.rows.multipliers[:, rows], np.tile(np.eye(layers), count)])
        observed = self.rows.observed(rows)
        if self._surfaces is not None:
            observed = observed - self._simulated(rows, self._surfaces)
        return Neighbourhood(links, sets, multipliers, observed)

    def _nearest_rows(self, points: Array, without: Array | None) -> Array:
        """The (sites, neighbours of all outcomes) rows that are nearest to each site."""
        nearest = []
        first_row = 0
        located = self._model.process.neighbour_points(points, self._model.space.axes)
        for tree, count in zip(self._trees, self._counts, strict=True):
            wanted = count if without is None else min(count + 1, tree.n)
            rows = first_row + tree.query(located, k=wanted)[1].reshape(points.shape[1], -1)
            if without is not None:  # drop that plot if it is among them, and else the farthest
                order = np.argsort(self.rows.plots[rows] == without[:, None], kind="stable")
                rows = np.take_along_axis(rows, order, 1)[:, :-1]
            nearest.append(rows)
            first_row += tree.n
        return np.hstack(nearest)

    def _simulated(self, rows: Array, surfaces: Surfaces) -> Array:
        """The (rows, draws) values that the surfaces would have shown, with a simulated nugget."""
        plots = self.rows.plots[rows]
        layers = self._draws.mixed(surfaces(self.rows.points[:, plots]))
        values = np.einsum("ln,lnd->nd", self.rows.multipliers[:, rows], layers, order="C")
        keys = ~plots.astype(np.uint64)  # counted down from the largest key, so that no pixel shares a plot's noise
        for j, column in enumerate(self._draws.nugget_at_plots.T):
            scales = np.ascontiguousarray(column[self.rows.outcomes[rows]])
            noise.add_noise(values, scales, keys, noise.stream_of(surfaces.seed, noise.NUGGET, j))
        return values
