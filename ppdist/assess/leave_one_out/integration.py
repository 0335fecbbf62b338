"""What every way of integrating out the knot values and coefficients provides."""

from dataclasses import dataclass
from typing import Protocol

import numpy as np

from ppdist.core.jit import Array
from ppdist.prediction.draws import Draws


@dataclass(frozen=True)
class LeftOut:
    """Each plot's terms at one draw of the covariance parameters θ. Both are NaN where they cannot be computed."""

    log_density: Array  # (plots,): log p(y_i | the other plots, θ)
    # The log of the factor by which the plot changed the posterior of θ, if that is not `log_density` too.
    log_influence: Array | None = None


class Integration(Protocol):
    @property
    def operations(self) -> float:
        """The rough number of floating-point operations for one draw."""

    def __call__(self, draws: Draws, draw: int) -> LeftOut:
        """Raises one of `NUMERICAL_ERRORS` if nothing can be computed at this draw."""


def loading_root(draws: Draws, draw: int) -> Array:
    """The matrix A of one draw, (layers, processes). It is empty without a spatial process."""
    return draws.take(np.array([draw])).roots[0] if draws.processes else np.empty((0, 0))


def kernel_parameters(draws: Draws, draw: int) -> Array:
    """The kernel's parameters at one draw, with a row for each process."""
    return np.array([process.kernel[draw] for process in draws.processes])
