"""A few shared processes, the *factors*, that drive many outcomes or classes: a spatial factor model.

    η_j(s) = x_j(s)' β_j + Σ_k λ_jk w_k(s)

Each factor w_k has its own variance and kernel. The loadings λ_jk are independent and normal around zero, with the
variance of outcome j's least-squares residuals, or of 1 on the scale of a link. No loading is fixed, so the order of
the formulas does not matter. In return, a summary has only what does not depend on the factors' signs.
"""

from dataclasses import dataclass, fields, replace
from typing import TYPE_CHECKING, Any

from ppdist.core.jit import Array
from ppdist.errors import InputError
from ppdist.model.families.family import Family
from ppdist.model.kernels.spatial import Kernel
from ppdist.model.loading import GROUP_LIMIT, Layer, Loading
from ppdist.model.process import Process
from ppdist.model.variables import Dimensions, Variable
from ppdist.model.variation.base import Variation

if TYPE_CHECKING:
    from ppdist.model.frozen import FrozenModel

FACTOR_LIMIT = GROUP_LIMIT
LOADINGS = "loadings"  # the stored variable, which is for factors of unit variance
SPATIAL_VARIANCE = "spatial_variance"  # of each outcome or class, from all factors together
_OUTCOME_LIMIT = 500  # a round number, at which a map of 500 draws holds a megabyte for each pixel


@dataclass(frozen=True)
class FactorLoading(Loading):
    """Each linear predictor has one layer, which is a mix of all factors. So A has a column for each factor."""

    factors: int = 1

    layer_limit = _OUTCOME_LIMIT
    has_factors = True

    def fitted_to(self, *arguments: Any) -> Loading:
        fitted = super().fitted_to(*arguments)
        if len(fitted.predictors) < max(self.factors, 2):
            what = "classes besides the baseline" if fitted.classes else "outcomes"
            raise InputError(
                f"`factors={self.factors}` needs at least {max(self.factors, 2)} {what}, but there are only "
                f"{len(fitted.predictors)}."
            )
        return fitted

    @property
    def processes(self) -> list[Layer]:
        return [Layer(0, None, f"factor{number + 1}", None) for number in range(self.factors)]

    @property
    def process_dimensions(self) -> Dimensions:
        return {"factor": tuple(str(factor.name) for factor in self.processes)}

    @property
    def predictor_dimensions(self) -> Dimensions:
        return {"class": self.classes} if self.classes else {"outcome": self.outcomes}

    def variance_prior(self, process: int, family: Family, residual_variances: Array) -> str:
        """The loadings carry the outcomes' units. A half-normal SD lets a factor that is not needed fade away."""
        return "Gamma(0.5,0.5)"

    @property
    def correlated(self) -> bool:
        return False

    @property
    def simple(self) -> bool:
        return False


@dataclass(frozen=True)
class Factors(Variation):
    factors: int = 1

    name = "a factor model"
    processes = ("modified", "nearest")
    most_formulas = _OUTCOME_LIMIT
    default_knots = 100  # a round number, and fewer than usual because each factor has its own basis
    takes_groups = False
    takes_penalised_terms = False
    takes_varying = False
    has_spatial_variogram = False

    @property
    def needs_mcmc(self) -> bool:
        return True

    def description(self, kernel: Kernel) -> str:
        shared = "1 shared factor" if self.factors == 1 else f"{self.factors} shared factors, in order of their range"
        return f"the spatial effects come from {shared}"

    def arguments(self, kernel: Kernel) -> dict[str, Any]:
        return super().arguments(kernel) | {"factors": self.factors}

    def family_for(self, family: Family) -> Family:
        return family.in_latent_form()

    def loading_for(self, loading: Loading) -> Loading:
        shared = {field.name: getattr(loading, field.name) for field in fields(Loading)}
        return replace(FactorLoading(**shared), factors=self.factors)

    def _conflicts(
        self, family: Family, process: Process, kernel: Kernel, loading: Loading, outcomes: int
    ) -> dict[str, bool]:
        has_one_predictor = outcomes == 1 and "baseline" not in family.options
        return super()._conflicts(family, process, kernel, loading, outcomes) | {
            "one outcome. Give several, as in 'oak, pine, fir ~ elev', or classes": has_one_predictor,
            "independent outcomes": loading.independent,
            "separate logits": family.is_fitted_in_parts,
        }

    @property
    def parameters(self) -> tuple[str, ...]:
        return (SPATIAL_VARIANCE,)

    def parameter_dimensions(self, loading: Loading) -> dict[str, Dimensions]:
        assert isinstance(loading, FactorLoading)
        return {SPATIAL_VARIANCE: loading.predictor_dimensions}

    def stored_variables(self, model: "FrozenModel") -> list[Variable]:
        loading = model.loading
        assert isinstance(loading, FactorLoading)
        return [Variable("posterior", LOADINGS, loading.predictor_dimensions | loading.process_dimensions)]

    def check_priors(self, names: list[str]) -> None:
        for name in names:
            if "[factor" in name:
                raise InputError(
                    f"Factors have no fixed order, so one prior serves all. Give it for {name.partition('[')[0]}, and "
                    f"not for {name}."
                )

    @property
    def notes_on_poor_mixing(self) -> list[str]:
        return ["Chains mix slowly if there are more factors than the plots can tell apart. Try fewer `factors=`."]
