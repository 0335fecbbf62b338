"""The family of a two-part model as a whole: a response that is zero, or else has a family of positive values.

Each part is fitted as a model of its own. So this family only says what the two together can predict.
"""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any, ClassVar, NoReturn

import numpy as np

from ppdist.core.jit import Array
from ppdist.errors import InputError
from ppdist.model.families.family import Family, ResponseTable
from ppdist.model.families.quantity import MEAN, OBSERVATION, Quantity
from ppdist.model.formula.parsing import Formula
from ppdist.model.formula.responses import Response
from ppdist.model.observed import Observed

PRESENCE = "presence"
POSITIVE = "positive"


@dataclass(frozen=True)
class TwoPart(Family):
    positive: Family

    name: ClassVar[str] = "two-part"
    local_processes: ClassVar[tuple[str, ...]] = ("nearest",)
    offered: ClassVar[tuple[str, ...]] = (OBSERVATION, MEAN, PRESENCE, POSITIVE)
    expectation: ClassVar[str] = MEAN

    @property
    def description(self) -> str:
        return f"two parts: presence by a logit, and positive values by {self.positive.description or 'gaussian'}"

    @property
    def chosen_as(self) -> dict[str, Any]:
        return self.positive.chosen_as

    def read_response(self, table: ResponseTable, name: str) -> Array:
        return table.numbers(name)

    def check_response(self, table: ResponseTable, name: str, values: Array, trials: Array) -> None:
        negative = values < 0
        if negative.any():
            raise InputError(
                f"{table.where(negative)}: {name!r} is {values[negative][0]:g}, but with `zeros=True` the response is "
                "0 or above. If that marks a gap, leave the cell empty."
            )
        self.positive.check_response(table.rows(values > 0), name, values[values > 0], trials[values > 0])

    def fitted_to(self, table: ResponseTable, formula: Formula, values: Array, trials: Array) -> "TwoPart":
        name = formula.outcome
        self.check_response(table, name, values, trials)
        if values.all():
            raise InputError(
                f"{table.label}: {name!r} is never 0, so there is no first part to fit. Leave `zeros=` out."
            )
        if not values.any():
            raise InputError(f"{table.label}: {name!r} is 0 at every plot. There is nothing to map.")
        return self

    def has_mass_at(self, values: Array) -> Array:
        return np.asarray((values == 0) | self.positive.has_mass_at(values))

    def ranges(self, values: Array, outcome: Observed) -> dict[str, Array]:
        return {"value": values}

    def inverse(self, formula: Formula) -> Response:
        return self.positive.inverse(formula)

    @property
    def quantities(self) -> Sequence[Quantity]:
        """They are made from those of the parts, and have no converter of their own."""
        meanings = {
            OBSERVATION: "a new observation",
            MEAN: "the mean surface",
            PRESENCE: "the probability of a value above zero",
            POSITIVE: "a new observation, given that it is above zero",
        }
        return [
            Quantity(name, meaning, self._of_the_parts, scale="" if name == PRESENCE else "value")
            for name, meaning in meanings.items()
        ]

    def _of_the_parts(self, *arguments: Any, **keywords: Any) -> NoReturn:
        raise NotImplementedError("Ask the family of one part.")

    roughly_linear = variance_prior = starting_variance = training_rows = _of_the_parts
