"""Knots whose places are sampled, as a point pattern with an intensity of its own (Guhaniyogi 2012, chapter 2)."""

from dataclasses import dataclass, replace
from typing import TYPE_CHECKING, Any, Self

from ppdist.axes.space import Extent, Space
from ppdist.core.jit import Array
from ppdist.errors import InputError, flag, require_choice
from ppdist.model.knots.study_area import StudyArea
from ppdist.model.variables import Variable
from ppdist.model.variation.base import FEWER_KNOTS, Variation

if TYPE_CHECKING:
    from ppdist.model.frozen import FrozenModel

INTENSITIES = ("uniform", "mixture", "log-gaussian")
_KNOT_LIMIT = 500  # a round number; every move of a knot updates the basis at all plots


@dataclass(frozen=True)
class AdaptiveKnots(Variation):
    intensity: str  # one of the INTENSITIES
    freeze: bool = False  # whether the knots stay where warm-up leaves them
    area: float = 0.0  # the size of the study area in squared map units, once the plots are known

    name = "adaptive knots"
    processes = ("modified", "plain")
    takes_regions = False
    takes_any_family = False
    takes_several_formulas = False
    takes_varying = False
    default_knots = FEWER_KNOTS
    holds_basis = True

    @classmethod
    def from_options(cls, intensity: Any, freeze: Any) -> Self:
        """Check a user's arguments, and make the variation."""
        if isinstance(intensity, str):
            intensity = intensity.lower().replace("_", "-")
        require_choice("intensity of adaptive knots", intensity, INTENSITIES)
        return cls(intensity, flag("freeze", freeze))

    @property
    def adaptive(self) -> Self:
        return self

    @property
    def moves_knots(self) -> bool:
        return not self.freeze

    @property
    def needs_mcmc(self) -> bool:
        return self.moves_knots

    def with_knots(self, space: Space, sites: Array, knots: Array) -> Self:
        return replace(self, area=StudyArea.of(space, Extent.of(sites), sites, knots).size)

    def stored_variables(self, model: "FrozenModel") -> list[Variable]:
        if self.freeze:
            return []
        return [Variable("latent", "knot_draws", model.knot_dimensions | {"axis": model.coords})]

    def check_knot_count(self, knots: int) -> None:
        if knots > _KNOT_LIMIT:
            raise InputError(f"{knots:,} adaptive knots are more than the limit of {_KNOT_LIMIT}.")
