"""Knots whose places are sampled, as a point pattern with an intensity of its own (Guhaniyogi 2012, chapter 2)."""

from collections.abc import Mapping
from dataclasses import dataclass, replace
from typing import TYPE_CHECKING, Any, Self

import numpy as np

from ppdist.axes.space import Extent, Space
from ppdist.core.jit import Array
from ppdist.errors import InputError, flag, require_choice
from ppdist.model.kernels.spatial import Kernel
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
    _advice_on_method = " With `freeze=True`, any will do."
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

    def description(self, kernel: Kernel) -> str:
        frozen = ", frozen after warm-up" if self.freeze else ""
        return f"adaptive knots under a {self.intensity} intensity{frozen}"

    def arguments(self, kernel: Kernel) -> dict[str, Any]:
        return super().arguments(kernel) | {"adaptive": self.intensity, "freeze": self.freeze}

    def knots_argument(self, model: "FrozenModel") -> int:
        """Only their number. They start afresh, because frozen ones have seen the response."""
        return int(model.knots.shape[1])

    def with_knots(self, space: Space, sites: Array, knots: Array) -> Self:
        return replace(self, area=StudyArea.of(space, Extent.of(sites), sites, knots).size)

    def stored_variables(self, model: "FrozenModel") -> list[Variable]:
        if self.freeze:
            return []
        return [Variable("latent", "knot_draws", model.knot_dimensions | {"axis": model.coords})]

    def knot_draws(self, stored: Mapping[Any, Any]) -> Array | None:
        if self.freeze:
            return None
        knots = np.asarray(stored["knot_draws"])
        return knots.reshape(-1, *knots.shape[-2:])

    @property
    def notes_on_poor_mixing(self) -> list[str]:
        if self.freeze:
            return []
        return [
            "Some groups of knots help only together, and a chain seldom finds or leaves one, so it may take many more "
            "draws. Predictions average over the chains: check them with 'ppdist validate'."
        ]

    @property
    def leave_one_out_bias(self) -> str | None:
        if not self.freeze:
            return None
        return "its frozen knots were chosen with every plot's response, which makes its elpd_loo too high"

    def check_knot_count(self, knots: int) -> None:
        if knots > _KNOT_LIMIT:
            raise InputError(f"{knots:,} adaptive knots are more than the limit of {_KNOT_LIMIT}.")
