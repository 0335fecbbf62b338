"""The plots that a fit has kept, as the rows on which a sparse residual is conditioned."""

import numpy as np
from scipy.spatial import KDTree

from ppdist.core.jit import Array
from ppdist.model.frozen import FrozenModel
from ppdist.prediction.draws import Draws

# Round numbers: of the plots that count as outliers, and of the nearest ones that each plot is compared with.
_OUTLIERS = 3
_NEIGHBOURS = 6


class PlotRows:
    """A row is one outcome at one plot. Those of the first outcome come first."""

    def __init__(self, model: FrozenModel, draws: Draws) -> None:
        assert draws.plots is not None
        self._model = model
        self._draws = draws
        self._training = draws.plots
        self.seen = self._training.seen  # (outcomes, plots)
        self.places = model.space.embed(self._training.coordinates.T)
        self.regions = self._training.region
        self.regions_or_times = self._training.time if self.regions is None else self.regions
        self.points = self.places if self.regions_or_times is None else np.vstack([self.places, self.regions_or_times])
        self.neighbour_points = model.process.neighbour_points(self.points, model.space.axes)
        self.outcomes, self.plots = np.nonzero(self.seen)  # of each row

        self._design = np.empty((self.seen.shape[1], 0)) if self._training.design is None else self._training.design
        multipliers = model.loading.multipliers([self._design[:, span] for span in model.loading.coefficient_spans])
        self.multipliers = multipliers[self.outcomes, :, self.plots % multipliers.shape[2]].T  # Z, as (layers, rows)

    def observed(self, rows: Array, draws: slice = slice(None)) -> Array:
        """The (rows, draws) responses less their trend, or in a family with a link the process that was drawn there."""
        plots = self.plots[rows]
        if self._training.response is None:
            assert self._draws.site_values is not None
            return self._draws.site_values[draws, plots].T
        outcomes = self.outcomes[rows]
        design = self._design[plots]
        for outcome, span in enumerate(self._model.loading.coefficient_spans):
            design[outcomes != outcome, span] = 0
        return np.asarray(self._training.response[plots, outcomes][:, None] - design @ self._draws.beta[draws].T)

    def outliers(self) -> Array:
        """The numbers of a few plots that differ most from their neighbours, for each outcome in turn.

        The prediction at such a plot is the most sensitive to how far the kernel trusts it.
        """
        found = []
        for outcome in range(len(self.seen)):
            rows = np.flatnonzero(self.outcomes == outcome)
            values = self.observed(rows, slice(1))[:, 0]
            places = self.neighbour_points[self.plots[rows]]
            near = KDTree(places).query(places, k=np.arange(min(_NEIGHBOURS, len(rows))) + 1)[1]
            contrasts = np.abs(values - values[near].mean(axis=1))
            found.append(self.plots[rows[np.argsort(-contrasts)[: max(_OUTLIERS // len(self.seen), 1)]]])
        return np.concatenate(found)
