"""A dynamic model: the knot values are autoregressive over discrete steps of time, and coefficients may evolve."""

from dataclasses import dataclass, replace
from typing import TYPE_CHECKING, Any, Self

from ppdist.axes.clock import Clock
from ppdist.core.jit import Array
from ppdist.errors import InputError
from ppdist.model.kernels.spatial import Kernel
from ppdist.model.loading import Loading
from ppdist.model.process import Process
from ppdist.model.terms.design import Design
from ppdist.model.variables import Dimensions, Variable
from ppdist.model.variation.base import DefaultPrior
from ppdist.model.variation.evolution import Evolution
from ppdist.model.variation.space_time import SpaceTime
from ppdist.model.variation.timed import Timed

if TYPE_CHECKING:
    from ppdist.model.frozen import FrozenModel

_FILTER_LIMIT = 100_000_000  # steps times knots²; a matrix over the knots for each step is then 0.8 GB
_DRIFT_DIVISOR = 200  # as in the default prior of the nugget, the scale starts this far below the residual variance


@dataclass(frozen=True)
class Dynamic(Timed):
    evolution: Evolution

    name = "a dynamic model"
    processes = ("modified", "plain", "nearest")
    takes_any_family = False
    takes_several_formulas = False
    takes_varying = False
    holds_basis = True
    is_dynamic = True

    @property
    def needs_mcmc(self) -> bool:
        return True

    def description(self, kernel: Kernel) -> str:
        return self._describe("dynamic")

    def arguments(self, kernel: Kernel) -> dict[str, Any]:
        assert self.steps is not None
        return super().arguments(kernel) | {
            "time": self.clock.column,
            "dynamic": True,
            "step": str(self.steps) if self.clock.dated else self.steps.size,
            "evolving": self.evolution.names or None,
        }

    def _advice(self, process: Process, kernel: Kernel) -> str:
        space_time_can = process.name in SpaceTime.processes and not (kernel.region_column or kernel.two_ranges)
        return " Without `dynamic=True`, time can." if space_time_can else ""

    def fitted_to(self, clock: Clock | None, design: Design, matrix: Array) -> Self:
        assert clock is not None
        return replace(self, clock=clock, evolution=self.evolution.fitted_to(design, matrix))

    @property
    def parameters(self) -> tuple[str, ...]:
        return ("time_range", "drift") if self.evolution.names else ("time_range",)

    def parameter_dimensions(self, loading: Loading) -> dict[str, Dimensions]:
        dimensions: dict[str, Dimensions] = {"time_range": {}, "drift": {"evolving": self.evolution.names}}
        return {name: dimensions[name] for name in self.parameters}

    def default_priors(self, loading: Loading, residual_variances: Array, longest_range: float) -> list[DefaultPrior]:
        """Each walk's prior is scaled by what it adds to the predictor's variance over all steps."""
        assert self.steps is not None
        priors = []
        for coefficient, mean_square in zip(self.evolution.names, self.evolution.mean_squares, strict=True):
            scale = residual_variances[0] / _DRIFT_DIVISOR / mean_square / self.steps.count
            priors.append(DefaultPrior("drift", coefficient, f"IG(0.5,{scale:.12g})"))
        return priors

    @property
    def step_dimensions(self) -> Dimensions:
        assert self.steps is not None
        starts = self.steps.start(range(self.steps.count))
        return {"time": tuple(self.clock.labels(starts))}

    def stored_variables(self, model: "FrozenModel") -> list[Variable]:
        if not self.evolution.names:
            return []
        return [Variable("posterior", "beta_by_step", self.step_dimensions | model.coefficient_dimensions)]

    def check_knot_count(self, knots: int) -> None:
        assert self.steps is not None
        steps = self.steps.count
        if steps * knots**2 > _FILTER_LIMIT:
            raise InputError(
                f"With {steps:,} steps, the limit is {int((_FILTER_LIMIT / steps) ** 0.5):,} knots, and there are "
                f"{knots:,}. Use fewer, or a longer `step=`."
            )
