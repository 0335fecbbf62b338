"""From the draws of a block of sites to the variables of a map."""

from dataclasses import dataclass
from typing import Protocol

import numpy as np

from ppdist.core.jit import Array
from ppdist.core.moments import summarise_sorted


class Reducer(Protocol):
    @property
    def variables(self) -> dict[str, str]:
        """Names, each with what it means."""

    def __call__(self, draws: Array) -> Array:
        """(variables, sites) from (sites, draws), which it may overwrite."""


@dataclass(frozen=True)
class Summary:
    percentiles: tuple[float, ...] = (2.5, 50, 97.5)

    @property
    def variables(self) -> dict[str, str]:
        quantiles = {f"q{level:g}": f"{level:g}% predictive quantile" for level in self.percentiles}
        return {"mean": "predictive mean", "sd": "predictive standard deviation", **quantiles}

    def __call__(self, draws: Array) -> Array:
        draws.sort(axis=1)  # NumPy's sort is vectorised, and Numba's is not
        return summarise_sorted(draws, np.array(self.percentiles) / 100)
