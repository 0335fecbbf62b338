"""What a Laplace fit asks of an approximation to the posterior of the covariance parameters.

There are four: a `Surface` through grids, a `VariationalGaussian`, an `ImportanceSample` around that, and the
`FewPoints` of a quick design. `design.explore` makes them, and `jobs.fitting.laplace` draws from any of them.
"""

import abc
from typing import ClassVar

import numpy as np

from ppdist.core.jit import Array
from ppdist.inference.modes import Mode
from ppdist.inference.stages import Stages
from ppdist.inference.targets.target import Density


class Approximation(abc.ABC):
    """A posterior of positions that can be drawn from, and that knows roughly where the effects are at each."""

    # Whether its error is judged by comparing its log density with the marginal's at the anchors. In many dimensions,
    # a few anchors say less than `own_error` does.
    is_judged_at_anchors: ClassVar[bool] = False

    @property
    @abc.abstractmethod
    def modes(self) -> list[Mode]:
        """Its modes, with the highest first."""

    @property
    @abc.abstractmethod
    def centre(self) -> Array:
        """The centre of the effects at the highest mode."""

    @property
    @abc.abstractmethod
    def log_mass(self) -> float:
        """The log marginal likelihood."""

    @property
    @abc.abstractmethod
    def own_error(self) -> float:
        """The error that it knows of without further evaluations, in posterior SDs. It may be infinite."""

    @abc.abstractmethod
    def log_density(self, positions: Array) -> Array:
        """The unnormalised log density at (n, d) positions."""

    @abc.abstractmethod
    def centres(self, positions: Array) -> Array:
        """The centre of the effects at (n, d) positions, of shape (n, effects)."""

    @abc.abstractmethod
    def anchors(self, count: int, rng: np.random.Generator) -> Array:
        """Draw about `count` positions, at which the effects will be drawn."""

    @abc.abstractmethod
    def draw_near(self, anchors: Array, rng: np.random.Generator) -> tuple[int, Array]:
        """Draw a position. Returns the number of an anchor that is close enough to lend it effects, and it."""

    def improved(self, stages: Stages, density: Density, seed: int, *, cheap: bool) -> tuple["Approximation", int]:
        """A closer approximation if one is worth its cost, or else this one; and the evaluations that it took."""
        return self, 0
