"""The plots nearest to a block of new sites, with those sites as further rows of a `Residual`."""

from dataclasses import dataclass

import numpy as np
from scipy.spatial import KDTree

from ppdist.core.draws import noise
from ppdist.core.jit import Array
from ppdist.core.linalg.vecchia import Sets
from ppdist.model.frozen import FrozenModel
from ppdist.prediction.draws import Draws
from ppdist.prediction.simulation.surfaces import Surfaces
from ppdist.solver.residuals.sparse import Links


@dataclass(frozen=True)
class Vicinity:
    """The plots' rows come first. Each new site has a set, which ends in a row for each of its layers."""

    links: Links
    sets: Sets
    multipliers: Array  # (layers, rows): Z
    known: Array  # (plots' rows, draws): Z w there, with the nugget if the family has one


class NeighbourIndex:
    """All plots that a fit has kept."""

    def __init__(self, model: FrozenModel, draws: Draws, waves: Surfaces | None) -> None:
        """With `waves`, they tell by how much the plots differ from what those surfaces would have shown."""
        assert draws.plots is not None and model.process.neighbours is not None
        self._model, self._draws, self._kept, loading = model, draws, draws.plots, model.loading
        self._waves = waves
        self.places, self.regions = model.space.embed(self._kept.coordinates.T), self._kept.region
        self._sites = self.places if self.regions is None else np.vstack([self.places, self.regions])
        self._outcomes, self._plots = np.nonzero(seen := self._kept.seen)
        self._trees = [KDTree(self.places.T[flags]) for flags in seen]
        self._counts = [min(model.process.neighbours, tree.n) for tree in self._trees]
        self._design = np.empty((seen.shape[1], 0)) if self._kept.design is None else self._kept.design
        multipliers = loading.multipliers([self._design[:, span] for span in loading.coefficient_spans])
        self._multipliers = multipliers[self._outcomes, :, self._plots % multipliers.shape[2]].T

    def around(self, sites: Array, without: Array | None = None) -> Vicinity:
        """`without` numbers a plot for each site that it is not told of."""
        model, (k, _), count, first, nearest = self._model, self._multipliers.shape, sites.shape[1], 0, []
        for tree, wanted in zip(self._trees, self._counts, strict=True):
            wanted = min(wanted + (without is not None), tree.n)
            near = first + tree.query(sites[: tree.m].T, k=wanted)[1].reshape(count, -1)
            if without is not None:
                near = np.take_along_axis(near, np.argsort(self._plots[near] == without[:, None], kind="stable"), 1)[
                    :, :-1
                ]
            nearest.append(near)
            first += tree.n
        rows, given = np.unique(np.hstack(nearest), return_inverse=True)
        own = len(rows) + np.arange(count * k).reshape(count, k)
        sets = Sets.of(np.hstack([given.reshape(count, -1), own]), len(rows) + count * k)
        # Only a lone process that has taken the nugget in gives one to its new rows.
        outcomes = np.append(self._outcomes[rows], np.full(count * k, 0 if self._draws.processes[0].tau2.any() else -1))
        plots = np.append(self._plots[rows], -1 - np.repeat(np.arange(count), k))
        points = np.hstack([self._sites.take(self._plots[rows], axis=1), np.repeat(sites, k, axis=1)])
        links = Links.of(points, model.space.axes, plots, outcomes, sets.pairs, model.process.taper)
        known = self._known(rows) if self._waves is None else self._known(rows) - self._simulated(rows, self._waves)
        return Vicinity(links, sets, np.hstack([self._multipliers[:, rows], np.tile(np.eye(k), count)]), known)

    def _simulated(self, rows: Array, waves: Surfaces) -> Array:
        draws, plots = self._draws, self._plots[rows]
        values = np.einsum(
            "ln,lnd->nd", self._multipliers[:, rows], draws.mixed(waves(self._sites[:, plots])), order="C"
        )
        keys = ~plots.astype(np.uint64)  # which no pixel has
        for j, column in enumerate(draws.nugget.T):
            scales = np.ascontiguousarray(column[self._outcomes[rows]])
            noise.add_noise(values, scales, keys, noise.stream_of(waves.seed, noise.NUGGET, j))
        return values

    def _known(self, rows: Array) -> Array:
        kept, draws, plots, outcomes = self._kept, self._draws, self._plots[rows], self._outcomes[rows]
        if kept.response is None:
            assert draws.site_values is not None
            return draws.site_values[:, plots].T
        known = np.repeat(kept.response[plots, outcomes][:, None], len(draws), axis=1)
        for outcome, span in enumerate(self._model.loading.coefficient_spans):
            known[outcomes == outcome] -= self._design[plots[outcomes == outcome], span] @ draws.beta[:, span].T
        return known
