"""What ppdist asks of a model's variation. A model has at most one kind."""

from collections.abc import Mapping, Sequence
from typing import TYPE_CHECKING, Any, ClassVar, NamedTuple, Self

from ppdist.axes.clock import Clock
from ppdist.axes.space import Space
from ppdist.axes.steps import Steps
from ppdist.core.jit import Array
from ppdist.errors import InputError, listing
from ppdist.model.families.family import Family
from ppdist.model.kernels.spatial import Kernel
from ppdist.model.knots.request import DEFAULT_KNOTS
from ppdist.model.loading import GROUP_LIMIT, Loading
from ppdist.model.process import PROCESSES, Process
from ppdist.model.terms.design import Design
from ppdist.model.variables import Dimensions, Variable
from ppdist.model.variation.evolution import Evolution

if TYPE_CHECKING:
    from ppdist.model.frozen import FrozenModel
    from ppdist.model.variation.adaptive_knots import AdaptiveKnots

FEWER_KNOTS = 64  # the default where each knot costs more than in a plain model: as many as an 8 × 8 lattice has


class DefaultPrior(NamedTuple):
    parameter: str
    label: str | None  # which of the parameter's entries, if it has several
    prior: str  # as a user would write it


class SizeLimits(NamedTuple):
    """The largest model that one task takes, where it holds a dense basis and the factor of a joint precision."""

    unknowns: int  # knot values and coefficients
    basis: int  # unknowns times plots


class Variation:
    """No variation: the model has no time, fixed knots and one covariance. Each kind overrides what it changes."""

    name: ClassVar[str | None] = None  # what messages call the kind

    # What it combines with.
    processes: ClassVar[tuple[str, ...]] = tuple(PROCESSES)
    takes_regions: ClassVar[bool] = True
    takes_two_ranges: ClassVar[bool] = True
    takes_penalised_terms: ClassVar[bool] = True
    takes_any_family: ClassVar[bool] = True  # or else only a conjugate one
    takes_groups: ClassVar[bool] = True  # which also needs `takes_any_family`
    takes_several_formulas: ClassVar[bool] = True
    takes_varying: ClassVar[bool] = True
    _advice_on_method: ClassVar[str] = ""  # anything to add to the error for a method that it cannot use

    # Its size.
    most_formulas: ClassVar[int] = GROUP_LIMIT
    default_knots: ClassVar[int] = DEFAULT_KNOTS
    size_limits: ClassVar[SizeLimits] = SizeLimits(unknowns=6000, basis=250_000_000)  # as float64, 0.3 GB and 2 GB
    holds_basis: ClassVar[bool] = False  # whether those limits hold even for one Gaussian outcome with white noise

    # Whether the covariance of two plots follows from their separation in space alone, as a variogram assumes.
    has_spatial_variogram: ClassVar[bool] = True

    # What samplers and predictors read of the kinds.
    is_dynamic: ClassVar[bool] = False
    local_covariance: ClassVar[bool] = False
    factors: int | None = None
    clock: Clock | None = None
    evolution: Evolution = Evolution()

    @property
    def steps(self) -> Steps | None:
        """The discrete steps of a dynamic model."""
        return self.clock.steps if self.clock else None

    @property
    def knot_clock(self) -> Clock | None:
        """The clock, if each knot has a time as well as a place."""
        return None

    @property
    def adaptive(self) -> "AdaptiveKnots | None":
        """The settings of the knots, if their places are sampled."""
        return None

    @property
    def moves_knots(self) -> bool:
        """Whether each draw has knots of its own."""
        return False

    @property
    def needs_mcmc(self) -> bool:
        """Whether the Laplace method cannot fit it."""
        return False

    # The columns that it reads.

    @property
    def time_column(self) -> str | None:
        """The column of times, by which a covariate's band is chosen from a series of rasters."""
        return None

    @property
    def locating_columns(self) -> tuple[str, ...]:
        """The columns that locate a site besides its coordinates. Each adds a row to the site's point."""
        return ()

    def dates_in(self, data: Mapping[str, Array]) -> dict[str, Array]:
        """Those of the plots' columns that were read from dates, turned back into dates."""
        return {}

    # How it is described.

    def description(self, kernel: Kernel) -> str:
        """A line for the summary of a fit, or an empty string."""
        return ""

    def arguments(self, kernel: Kernel) -> dict[str, Any]:
        """The values of all `choice.OPTIONS` that ask for it again, together with its `knots_argument`."""
        return {
            "time": None,
            "time_kernel": None,
            "time_knots": None,
            "dynamic": False,
            "step": None,
            "evolving": None,
            "adaptive": None,
            "freeze": False,
            "local_covariance": False,
            "factors": None,
        }

    def knots_argument(self, model: "FrozenModel") -> Any:
        """The `knots` of a `Model` that is to be fitted to other plots. By default, their (m, 2) coordinates."""
        return model.knots.T

    # What it combines with.

    def check_method(self, method: str) -> None:
        """Refuse a method of fitting that it cannot use."""
        if method != "mcmc" and self.needs_mcmc:
            raise InputError(f"For {self.name}, `method=` must be 'mcmc'.{self._advice_on_method}")

    def check(self, family: Family, process: Process, kernel: Kernel, loading: Loading, outcomes: int) -> None:
        """Refuse the first of the other parts that it does not combine with."""
        for part, conflicts in self._conflicts(family, process, kernel, loading, outcomes).items():
            if conflicts:
                raise InputError(f"{str(self.name).capitalize()} cannot go with {part}.{self._advice(process, kernel)}")

    def _conflicts(
        self, family: Family, process: Process, kernel: Kernel, loading: Loading, outcomes: int
    ) -> dict[str, bool]:
        """Each way to complete "... cannot go with", and whether this model has that conflict."""
        return {
            f"the process {process.name!r}. Choose from {listing(self.processes)}": process.name not in self.processes,
            "regions": kernel.region_column is not None and not self.takes_regions,
            "two ranges": kernel.two_ranges and not self.takes_two_ranges,
            f"the family {family.name!r}": not family.is_conjugate and not self.takes_any_family,
            "several formulas": outcomes > 1 and not self.takes_several_formulas,
            "varying coefficients": bool(loading.varying) and not self.takes_varying,
        }

    def _advice(self, process: Process, kernel: Kernel) -> str:
        """Anything to add to the error for a conflict."""
        return ""

    def check_priors(self, names: list[str]) -> None:
        """Refuse any of the names under which a user has given priors."""
        return

    def family_for(self, family: Family) -> Family:
        """The form of the family in which it is fitted."""
        return family

    def loading_for(self, loading: Loading) -> Loading:
        """How its processes enter the linear predictors, given how they would without it."""
        return loading

    def extend(self, kernel: Kernel, time_kernel: str | None) -> Kernel:
        """The kernel of its processes, given the spatial one and the form over time that the user named, if any."""
        return kernel

    # What the plots decide.

    def fitted_to(self, clock: Clock | None, design: Design, matrix: Array) -> Self:
        """Fill in what follows from the fitted clock, and from the first outcome's design and its matrix."""
        return self

    def with_knots(self, space: Space, sites: Array, knots: Array) -> Self:
        """Fill in what follows from the plots' sites and the knots, which are (axes, n) in the embedding space."""
        return self

    # Its parameters and draws.

    @property
    def parameters(self) -> tuple[str, ...]:
        """The names of the parameters that it adds, besides any of the kernel."""
        return ()

    def parameter_dimensions(self, loading: Loading) -> dict[str, Dimensions]:
        """The dimensions of each of its `parameters`."""
        return {name: {} for name in self.parameters}

    def default_priors(self, loading: Loading, residual_variances: Array, longest_range: float) -> list[DefaultPrior]:
        """The defaults for its parameters, but for `time_range`, which goes with each layer's spatial range.

        `residual_variances` are those of each outcome's least-squares fit. `longest_range` ends the default prior of
        the spatial range.
        """
        return []

    @property
    def step_dimensions(self) -> Dimensions:
        """The dimension over which a draw has several sets of knot values, if there is one."""
        return {}

    def stored_variables(self, model: "FrozenModel") -> list[Variable]:
        """The arrays that a store holds for it, besides those of its `parameters`."""
        return []

    def knot_draws(self, stored: Mapping[Any, Any]) -> Array | None:
        """From a store's arrays by name, each draw's knots as (draws, m, 2) in the CRS. None if they do not move."""
        return None

    # What a user should know of its results.

    @property
    def notes_on_poor_mixing(self) -> list[str]:
        """What to add to the notes of a fit whose chains have not converged."""
        return []

    @property
    def leave_one_out_bias(self) -> str | None:
        """The reason why leaving a plot out of the posterior does not remove its influence, if there is one."""
        return None

    def warn_of_prediction(self, designs: Sequence[Design]) -> None:
        """Warn of whatever may mislead in a prediction of these designs' outcomes."""
        return

    # Its size.

    def check_knot_count(self, knots: int) -> None:
        """Refuse more knots than it can take."""
        return

    def added_unknowns(self, loading: Loading, knots: int) -> int:
        """The number of values that it has at the knots, besides the layers'."""
        return 0
