"""One outcome at the plots where it was measured."""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from ppdist.core.jit import Array


@dataclass(frozen=True)
class Observed:
    """One outcome, at the plots where it was seen."""

    seen: Array  # (n,)
    design: Array  # (seen, p)
    offset: Array
    values: Array
    trials: Array
    coefficients: Sequence[str]

    def everywhere(self, values: Array) -> Array:
        """(..., n) from (..., seen), with zeros between."""
        filled = np.zeros((*values.shape[:-1], len(self.seen)))
        filled[..., self.seen] = values
        return filled
