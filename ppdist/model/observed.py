"""One outcome at the plots where it was measured."""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from ppdist.core.jit import Array


@dataclass(frozen=True)
class Observed:
    """An outcome's arrays. All but `seen` have a row only for each plot at which it was measured."""

    seen: Array  # (plots,): whether the plot has the outcome, and all that its formula needs
    design: Array  # (seen, coefficients): the design matrix
    offset: Array  # the sum of the formula's offsets
    values: Array  # the response as the likelihood takes it, which `Family.encode` gives
    trials: Array  # 1, in a family without trials
    coefficients: Sequence[str]  # the names of the design matrix's columns

    def at_all_plots(self, values: Array) -> Array:
        """Spread (..., seen) values out to (..., plots), with zeros where the outcome is missing."""
        filled = np.zeros((*values.shape[:-1], len(self.seen)))
        filled[..., self.seen] = values
        return filled
