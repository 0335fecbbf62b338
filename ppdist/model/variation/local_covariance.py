"""A covariance between outcomes that changes across the map (Guhaniyogi 2012, chapter 3).

Each entry of the lower triangle of A(s) varies by a predictive process of its own, on the same knots as the layers.
"""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import TYPE_CHECKING, Any

import numpy as np

from ppdist.core.jit import Array
from ppdist.errors import listing, warn
from ppdist.model.families.family import Family
from ppdist.model.kernels.spatial import Kernel
from ppdist.model.loading import Loading
from ppdist.model.process import Process
from ppdist.model.terms.design import Design
from ppdist.model.variables import Dimensions, Variable
from ppdist.model.variation.base import FEWER_KNOTS, DefaultPrior, SizeLimits, Variation

if TYPE_CHECKING:
    from ppdist.model.frozen import FrozenModel

_SHORTEST_RANGE_SHARE = 0.05  # of the longest range, and so a tenth of the plots' diameter: A(s) changes slowly


@dataclass(frozen=True)
class LocalCovariance(Variation):
    name = "a local covariance"
    processes = ("modified",)
    takes_regions = False
    takes_two_ranges = False
    takes_any_family = False
    takes_penalised_terms = False
    takes_varying = False
    default_knots = FEWER_KNOTS
    size_limits = SizeLimits(unknowns=3000, basis=30_000_000)  # round numbers, lower because its sampler costs more
    has_spatial_variogram = False
    local_covariance = True

    @property
    def needs_mcmc(self) -> bool:
        return True

    def description(self, kernel: Kernel) -> str:
        return "the outcomes' covariance changes across the map, around K"

    def arguments(self, kernel: Kernel) -> dict[str, Any]:
        return super().arguments(kernel) | {"local_covariance": True}

    def _conflicts(
        self, family: Family, process: Process, kernel: Kernel, loading: Loading, outcomes: int
    ) -> dict[str, bool]:
        return super()._conflicts(family, process, kernel, loading, outcomes) | {
            "one formula: it ties several outcomes together": outcomes == 1,
            "independent outcomes": loading.independent,
            "an anisotropic kernel": kernel.anisotropic,
            "an estimated smoothness. Fix it with `smoothness=`": kernel.estimates_smoothness,
        }

    @property
    def parameters(self) -> tuple[str, ...]:
        return "local_range", "local_variance"

    def parameter_dimensions(self, loading: Loading) -> dict[str, Dimensions]:
        return {"local_range": {}, "local_variance": {"entry": loading.entries}}

    def default_priors(self, loading: Loading, residual_variances: Array, longest_range: float) -> list[DefaultPrior]:
        """Half-normal priors on the entries' SDs let A(s) stay constant, if the data say so."""
        shortest_range = longest_range * _SHORTEST_RANGE_SHARE
        priors = [DefaultPrior("local_range", None, f"LogU({shortest_range:.12g},{longest_range:.12g})")]
        rows, columns = np.tril_indices(len(residual_variances))
        for label, row, column in zip(loading.entries, rows, columns, strict=True):
            # An entry on the diagonal varies without units, and one below it in those of its row's outcome.
            rate = 0.5 if row == column else 0.5 / residual_variances[row]
            priors.append(DefaultPrior("local_variance", label, f"Gamma(0.5,{rate:.12g})"))
        return priors

    def stored_variables(self, model: "FrozenModel") -> list[Variable]:
        return [Variable("latent", "entry_values", {"entry": model.loading.entries} | model.knot_dimensions)]

    def warn_of_prediction(self, designs: Sequence[Design]) -> None:
        logged = [design.formula.outcome for design in designs if design.formula.response_transform.is_exponential]
        if logged:
            warn(
                "With a local covariance, the tails of a log response are too heavy for a mean. For "
                f"{listing(logged)}, read the quantiles, and not the mean or the SD; or fit sqrt() in place of the log."
            )

    def added_unknowns(self, loading: Loading, knots: int) -> int:
        return len(loading.entries) * knots
