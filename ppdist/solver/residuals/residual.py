"""What the solver asks of the *residual* process, which is the part of a spatial process that the knots miss.

The residual and the nugget together are the solver's noise, so a form of residual is a way to whiten the plots. The
solver's callers get the form from `registry.residual_of`. Prediction, size limits and leave-one-out each keep a table
of their own, by the form's name.
"""

import abc
import math
from collections.abc import Callable
from dataclasses import dataclass
from typing import ClassVar, NamedTuple

import numpy as np

from ppdist.core.jit import Array
from ppdist.core.linalg.gram import Gram
from ppdist.model.frozen import FrozenModel
from ppdist.solver.basis import KnotBasis
from ppdist.solver.plots import GaussianPlots, LatentPlots, SingleOutcomePlots

# Integrating a plot's likelihood over the residual counts as this many operations of a dense product. It is rough.
_QUADRATURE_OPERATIONS = 2e4

# Computes `diagonal.low_rank_gram` over all plots, wherever they are kept, from that function's first three arguments.
RowSum = Callable[[KnotBasis, float, float], Gram]


@dataclass(frozen=True)
class Reduction:
    """One Gaussian outcome reduced to a Gram matrix, with covariances in units of the nugget τ²."""

    gram: Gram
    # Takes a draw of the solver's z and γ, τ² and a generator, and draws the process at the knots. Without a
    # generator, it gives the mean.
    knot_values: Callable[[Array, Array, float, np.random.Generator | None], Array]

    @classmethod
    def on_knots(cls, gram: Gram, ratio: float, basis: Callable[[], KnotBasis]) -> "Reduction":
        """That of a process whose knot values are among the Gram matrix's unknowns. Only a draw calls `basis`."""
        return cls(gram, lambda z, *_: math.sqrt(ratio) * (basis().factor @ z))


@dataclass(frozen=True)
class Covariances:
    """The covariance parameters of q Gaussian outcomes and k processes."""

    root: Array  # A: (layers, k), which mixes the processes into the layers
    kernels: Array  # (k, parameters)
    nugget_root: Array  # (q, q): the Cholesky factor of the nugget's covariance

    @property
    def nugget(self) -> Array:
        return self.nugget_root @ self.nugget_root.T


class Derivatives(NamedTuple):
    """The derivatives of a log likelihood by the covariance parameters."""

    by_root: Array  # by A
    by_kernels: Array  # (k, parameters)
    by_noise: Array  # by the (q, q) covariance of the nugget; for other families, by the logs of their own parameters


@dataclass(frozen=True)
class Solution:
    """Gaussian outcomes at one value of the covariance parameters, with β and the knot values integrated out."""

    log_likelihood: float
    effects: Callable[[np.random.Generator | None], Array]  # draws the knot values and β, or gives their mean
    derivatives: Callable[[], Derivatives]


class Residual(abc.ABC):
    """One form of the residual's covariance between the plots."""

    # Whether it is independent between plots, so that the Gram matrix is a sum over them and a map does without them.
    is_white: ClassVar[bool] = False
    # Whether it ties each site to the plots near it. A map then conditions on the plots, and if the response is not
    # Gaussian, the residual at the plots joins the unknowns.
    links_plots: ClassVar[bool] = False
    # Whether `reduce` can leave the sum over the plots to a `RowSum`.
    takes_row_sum: ClassVar[bool] = False
    # Whether `reduce` gives a `Reduction.on_knots`, so that its Gram matrix is all that a draw needs of the plots.
    reduces_to_knots: ClassVar[bool] = False

    def variance(self, sigma2: float) -> float:
        """The residual's variance far from all knots, for a process of variance `sigma2`."""
        return sigma2

    @abc.abstractmethod
    def reduce(
        self, model: FrozenModel, plots: SingleOutcomePlots, ratio: float, parameters: Array, sum_rows: RowSum | None
    ) -> Reduction:
        """Reduce one outcome, given the ratio σ² / τ² and the kernel's parameters.

        A residual that `takes_row_sum` leaves the sum over the plots to `sum_rows`, if that is given. `solve` finds the
        same likelihood, but for one τ² only, where a `Reduction` serves them all.
        """

    @abc.abstractmethod
    def solve(self, model: FrozenModel, plots: GaussianPlots, covariances: Covariances, prior: Gram) -> Solution:
        """Solve the problem of any number of outcomes and processes. `prior` holds the coefficients' prior."""

    # Costs. They are rough, and count the operations of a dense product that would take as long. They set the size of
    # tasks and designs, so a change to one changes seeded results.

    def reduce_operations(self, model: FrozenModel, plots: SingleOutcomePlots) -> float:
        """The cost of `reduce`."""
        return 2.0 * plots.count * (model.knots.shape[1] + len(plots.columns)) ** 2

    @abc.abstractmethod
    def solve_operations(self, model: FrozenModel, plots: GaussianPlots) -> float:
        """The cost of `solve`, with its derivatives."""

    def latent_operations(self, model: FrozenModel, plots: LatentPlots) -> float:
        """The cost of a Laplace approximation to the unknowns: a few Gram matrices, and the likelihood's integrals."""
        return plots.count * (3.0 * model.unknowns**2 + _QUADRATURE_OPERATIONS * len(plots.offset))

    def working_bytes(self, model: FrozenModel, plots: int) -> int:
        """The memory that a task needs for the residual at this many plots, beyond that for the low-rank terms."""
        return 0
