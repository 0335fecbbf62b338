"""What the table of totals needs to know of a plan, whether that sums pixels or cells."""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd

from ppdist.core.jit import Array
from ppdist.io.claim import Claim, Replace
from ppdist.io.stores import totals_store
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
    applicability: bool  # whether each zone's share outside the area of applicability is wanted
    design: bool  # whether the survey's own estimates are
    arguments: dict[str, Any]  # as `provenance` records them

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

    @property
    def summed_inputs(self) -> dict[str, Any]:
        """Digests of what is summed, by the names that messages use."""
        raise NotImplementedError

    def claim(self, posterior: str) -> Claim:
        """The claim on a working store, with all that decides its records. `posterior` is the fit's fingerprint."""
        request = self.request
        inputs = {
            "posterior": posterior,
            "unit": self.unit,
            "draws": self.draws,
            "seed": self.seed,
            "quantity": request.quantity,
            "derived": [list(pair) for pair in request.derived_texts.items()],
            "every pixel": bool(request.extras.keep_draws),
            "times": [list(request.times), request.change],
            "applicability": self.applicability,
        }
        return Claim(totals_store.KIND, inputs | self.summed_inputs, Replace.OTHERS)
