"""The posterior draws that prediction composes."""

from dataclasses import dataclass

import numpy as np

from ppdist.core.jit import Array


@dataclass(frozen=True)
class Draws:
    """Chains are pooled. Without a spatial process there are no knots, and σ² is zero."""

    beta: Array  # (draws, p)
    knot_values: Array  # (draws, m)
    sigma2: Array
    tau2: Array
    phi: Array

    def __len__(self) -> int:
        return len(self.tau2)

    def take(self, indices: Array) -> "Draws":
        return Draws(**{name: values[indices] for name, values in vars(self).items()})

    def thin(self, count: int) -> "Draws":
        """`count` draws, evenly spread. If that is more than there are, they are used repeatedly."""
        return self.take(np.arange(count) * len(self) // count)
