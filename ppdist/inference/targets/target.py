"""What ppdist asks of a posterior: a log density, its gradient where it has one, and the draws that go with a point.

A *position* is a vector of unbounded numbers. Most targets keep only the covariance parameters in it, and integrate the
knot values and the coefficients out. Code outside `inference` gets a target from `registry.target_of`, and never asks
which one it is.
"""

import abc
import functools
import math
from collections.abc import Callable
from dataclasses import dataclass
from typing import TYPE_CHECKING, Any, ClassVar, NamedTuple, Protocol

import numpy as np

from ppdist.core.jit import Array
from ppdist.core.linalg.gram import Gram
from ppdist.errors import InputError
from ppdist.inference.timing_probe import TimingProbe
from ppdist.model.frozen import FrozenModel
from ppdist.solver.plots import RotatedPlots, penalty_rows, prior_rows
from ppdist.solver.residuals.registry import residual_of
from ppdist.solver.residuals.residual import Residual, RowSum

if TYPE_CHECKING:
    from ppdist.inference.targets.marginal import MarginalTarget

# What is raised at a position so far out that rounding takes over. Such a position counts as having no mass.
NUMERICAL_ERRORS = (np.linalg.LinAlgError, ArithmeticError)
NOT_COMPUTABLE = "The likelihood cannot be computed where the priors put the parameters. Check their units."


class Start(NamedTuple):
    """A rough guess from which a search or a chain can start, whatever the target."""

    share: float  # of the variance that is spatial
    relative_range: float  # in diameters of the plots


# Round numbers that are spread over what is plausible, so that different modes are found.
STARTS = (Start(0.8, 0.3), Start(0.2, 0.03), Start(0.8, 0.01), Start(0.3, 1.0))


def no_gradient() -> Array:
    raise FloatingPointError("there is no gradient here")


@dataclass(frozen=True)
class Evaluation:
    """A density at one position. Its functions reuse the factorisation that gave the density."""

    position: Array
    log_density: float
    # Draws every stored variable given this position. Without a generator, a Gaussian target gives their means.
    draw: Callable[[np.random.Generator | None], dict[str, Any]]
    gradient: Callable[[], Array] = no_gradient  # raises one of `NUMERICAL_ERRORS` where there is none

    @classmethod
    def without_mass(cls, position: Array) -> "Evaluation":
        return cls(position, -math.inf, lambda rng: {})


def finite_gradient(gradient: Callable[[], Array]) -> Array | None:
    """Compute a gradient, or return None if it cannot be computed."""
    try:
        with np.errstate(all="ignore"):
            values = gradient()
    except NUMERICAL_ERRORS:
        return None
    return values if np.isfinite(values).all() else None


class Density(Protocol):
    """All that a general sampler needs of a target."""

    def evaluate(self, position: Array) -> Evaluation: ...


@dataclass(frozen=True)
class Target(abc.ABC):
    """The posterior of one model, given its plots."""

    model: FrozenModel
    plots: RotatedPlots

    # How many numbers at the front of a position its `marginal` integrates out. Each is nearly standard normal.
    leading_scores: ClassVar[int] = 0

    @abc.abstractmethod
    def start(self, share: float, relative_range: float) -> Array:
        """The position that is closest to a `Start`."""

    @abc.abstractmethod
    def evaluate(self, position: Array) -> Evaluation:
        """The log density at a position, up to a constant, with the Jacobian of the coordinates included."""

    @property
    @abc.abstractmethod
    def marginal(self) -> "MarginalTarget":
        """The posterior of the covariance parameters alone, on which a Laplace fit and most tuning work."""

    def log_density(self, position: Array) -> float:
        return self.evaluate(position).log_density

    def tabulated(self, draw: Callable[[np.random.Generator], Array]) -> "Target":
        """The same target, made quicker where it can be for thousands of positions like those that `draw` gives."""
        return self

    def refuse_incomputable(self) -> None:
        """Refuse priors under which the density cannot be computed, before a fit replaces anything."""
        marginal = self.marginal
        if not np.isfinite(marginal(marginal.start(*STARTS[0]), None).log_density):
            raise InputError(NOT_COMPUTABLE)

    @property
    def residual(self) -> Residual:
        return residual_of(self.model.process)

    @functools.cached_property
    def coefficient_prior(self) -> Gram:
        """That of the coefficients which are not penalised."""
        return prior_rows(self.plots, self.model.coefficient_priors)

    def penalty(self, term_variances: Array) -> Gram:
        """The prior of the others, given the variance of each penalised term."""
        return penalty_rows(self.plots, self.model.penalties.precisions(term_variances))

    def prior_given(self, term_variances: Array) -> Gram:
        """The prior of all coefficients."""
        return self.coefficient_prior + self.penalty(term_variances) if len(term_variances) else self.coefficient_prior

    # Costs.

    @property
    @abc.abstractmethod
    def operations(self) -> float:
        """The rough cost of one evaluation, in the operations of a dense product that would take as long."""

    @property
    def tabulated_cost(self) -> float:
        """The rough share of its evaluations' cost that a fit by MCMC is left with once the target is `tabulated`."""
        return 1.0

    @property
    def working_bytes(self) -> int:
        """The rough memory of a task: copies of the plots, about ten matrices between the knots, and the residual."""
        knots = self.model.knots.shape[1]
        for_plots = 3 * (self.plots.sites.nbytes + self.plots.columns.nbytes)
        return for_plots + 8 * knots * (10 * knots + 500) + self.residual.working_bytes(self.model, self.plots.count)

    def timing_probe(self) -> TimingProbe | None:
        """Time a few draws, if the `marginal` cannot stand in for this target in an estimate of its cost."""
        return None

    # Many plots.

    @property
    def is_sum_over_plots(self) -> bool:
        """Whether each plot adds to one Gram matrix on its own. Only such a target is asked for the next two."""
        return False

    def with_row_sum(self, sum_rows: RowSum) -> "Target":
        """The same target, with the sum over its plots left to `sum_rows`, which may use a cluster."""
        raise NotImplementedError

    def with_plots(self, numbers: Array) -> "Target":
        """The target for only these plots, which is quicker to time."""
        raise NotImplementedError
