"""What the families of a response with classes share."""

import abc
from collections.abc import Sequence
from dataclasses import dataclass, field, replace
from typing import ClassVar, Self

import numpy as np

from ppdist.core.jit import Array
from ppdist.errors import InputError, listing, warn
from ppdist.model.families.binomial import PROBABILITY, uniforms
from ppdist.model.families.family import ResponseTable
from ppdist.model.families.link_family import LinkFamily
from ppdist.model.families.quantity import OBSERVATION, Converter, FamilyDraws, Quantity, Sample, SiteFacts
from ppdist.model.formula.levels import codes_of, level_number, positions_of
from ppdist.model.formula.parsing import Formula
from ppdist.model.observed import Observed


@dataclass(frozen=True)
class ClassFamily(LinkFamily):
    """An encoded response is the position of its class among `classes`."""

    labels: tuple[str, ...] = field(default=(), kw_only=True)  # of all classes, once the plots are known

    links: ClassVar[tuple[str, ...]] = ("logit",)
    is_continuous: ClassVar[bool] = False
    goes_with_other_outcomes: ClassVar[bool] = False
    offered: ClassVar[tuple[str, ...]] = (PROBABILITY,)
    expectation: ClassVar[str] = PROBABILITY

    @property
    def classes(self) -> tuple[str, ...]:
        return self.labels

    def with_classes(self, classes: Sequence[str]) -> Self:
        return replace(self, labels=tuple(classes))

    def read_response(self, table: ResponseTable, name: str) -> Array:
        return table.classes(name)

    def encode(self, formula: Formula, values: Array) -> Array:
        return positions_of(values, self.classes)

    def ranges(self, values: Array, outcome: Observed) -> dict[str, Array]:
        return {}

    @property
    def quantities(self) -> Sequence[Quantity]:
        return (
            Quantity(PROBABILITY, "the class's probability", self.probabilities, is_joint=True),
            Quantity(OBSERVATION, "the class's probability", self._memberships, same_mean_as=PROBABILITY),
        )

    @abc.abstractmethod
    def probabilities(self, draws: FamilyDraws) -> Converter:
        """The converter to the probabilities of all classes."""

    def _memberships(self, draws: FamilyDraws) -> Converter:
        return _Memberships(self.probabilities(draws), draws.seed)

    def summed_quantity(self, wanted: str | None, *, has_derived: bool) -> str:
        """A total is the area where each class is drawn."""
        return wanted or OBSERVATION

    def scored_forecasts(self, draws: Array) -> list[Array]:
        return [draws.mean(axis=2, dtype=np.float64).T]

    def observed_by_label(self, formula: Formula, values: Array) -> dict[str, Array]:
        """For each class, whether each plot is of it."""
        positions = self.encode(formula, values)
        return {label: 1.0 * (positions == position) for position, label in enumerate(self.classes)}


def check_classes(table: ResponseTable, name: str, classes: Sequence[str], limit: int) -> None:
    """Refuse a single class or more than `limit`, and warn of numbers that a map cannot keep as its codes."""
    if len(classes) == 1:
        raise InputError(f"{table.label}: {name!r} has a single class, {classes[0]!r}. At least two are needed.")
    if len(classes) > limit:
        raise InputError(
            f"{table.label}: {name!r} has {len(classes):,} classes ({listing(classes, most=5)}), and the limit is "
            f"{limit}. Merge some, or use another family if these are measurements."
        )
    codes = [level_number(label) for label in classes]
    if None not in codes and codes != codes_of(classes):
        warn(
            f"{table.label}: the classes {listing(classes)} are numbers, but not all are whole ones from 0 to 65,534. "
            "So a map numbers them 1, 2, 3 and so on. If one stands for a missing value, leave those cells empty."
        )


@dataclass(frozen=True)
class _Memberships:
    """Draws one class for each site and draw, which gets a 1 where the others get 0."""

    probabilities: Converter
    seed: int

    def __call__(self, linear: Array, sites: SiteFacts) -> Sample:
        values = self.probabilities(linear, sites).values
        chance = uniforms(values[0], sites.keys, self.seed, 0)
        below: Array | float = 0.0
        for j, probability in enumerate(values):
            above = np.inf if j == len(values) - 1 else below + probability
            probability[:] = (below <= chance) & (chance < above)
            below = above
        return Sample(values)
