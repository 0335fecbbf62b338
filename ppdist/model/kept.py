"""The plots as predictions condition on them. A local process keeps them in its store."""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from ppdist.core.jit import Array
from ppdist.model.plots import Observed


@dataclass(frozen=True)
class KeptPlots:
    """In a family with a link, the process is drawn at the plots' distinct sites, so only those are kept."""

    coordinates: Array  # (n, 2), in the CRS
    region: Array | None = None  # its number
    response: Array | None = None  # (n, outcomes): transformed, less any offset, and NaN where it is missing
    design: Array | None = None  # (n, all coefficients)

    @classmethod
    def of(cls, xy: Array, sites: Array, outcomes: Sequence[Observed], *, regions: bool, gaussian: bool) -> "KeptPlots":
        rows = np.arange(xy.shape[1]) if gaussian else np.unique(sites, axis=1, return_index=True)[1]
        places = xy.T[rows], sites[-1, rows] if regions else None
        if not gaussian:
            return cls(*places)
        response = [np.where(each.seen, each.everywhere(each.values - each.offset), np.nan) for each in outcomes]
        return cls(*places, np.transpose(response), np.vstack([each.everywhere(each.design.T) for each in outcomes]).T)

    @property
    def seen(self) -> Array:
        """(outcomes, n)."""
        return np.ones((1, len(self.coordinates)), bool) if self.response is None else ~np.isnan(self.response.T)
