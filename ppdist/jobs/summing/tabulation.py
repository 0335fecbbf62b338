"""What the table of totals needs to know of a plan, whether that sums pixels or cells."""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np
import pandas as pd

from ppdist.core.jit import Array
from ppdist.jobs.summing.findings import Findings, Sums
from ppdist.prediction.request import PredictionRequest

UNITS = {"ha": 1e4, "m2": 1.0, "km2": 1e6, "acre": 4046.8564224}  # in square metres


@dataclass(frozen=True)
class Tabulation:
    request: PredictionRequest
    names: pd.DataFrame | None  # the columns that name the zones, with a row for each key, if those are known ahead
    unit: float  # of area, in square metres
    draws: int
    seed: int

    def named_zones(self, by_slice: list[Findings]) -> tuple[Sequence[int], pd.DataFrame]:
        """The keys of the zones, and the columns that name them."""
        assert self.names is not None
        return range(len(self.names)), self.names

    def zone_sizes(self, sums: list[Sums]) -> Array:
        """The whole size of the zone of each of the sums, which are those of each zone at each time."""
        return np.array([each.all_pixels for each in sums])

    @property
    def expects_gaps(self) -> bool:
        """Whether it needs no warning that parts of a zone have no map."""
        return False
