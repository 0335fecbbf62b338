"""The variables that a prediction holds, and their order as flat bands."""

import functools
import itertools
import math
from dataclasses import dataclass
from typing import Any

from ppdist.core.columns import slices_of
from ppdist.core.jit import Array
from ppdist.model.family import indexed
from ppdist.model.levels import codes_of

MOST_LIKELY, OUTSIDE = "most_likely", "outside"


@dataclass(frozen=True)
class Variable:
    name: str
    meaning: str
    labelled: bool = False  # it has the layout's dimension
    draws: int = 0  # the length of its dimension `draw`, if it has that


@dataclass(frozen=True)
class Layout:
    variables: tuple[Variable, ...]
    dimension: str | None = None  # "class", "outcome" or "coefficient"
    labels: tuple[str, ...] = ()

    @property
    def classes(self) -> tuple[str, ...]:
        return self.labels if self.dimension == "class" else ()

    @property
    def coordinates(self) -> dict[str, list[Any]]:
        return {name: labels for variable in self.variables for name, labels in self.dimensions_of(variable).items()}

    def dimensions_of(self, variable: Variable) -> dict[str, list[Any]]:
        """With their labels."""
        found: dict[str, list[Any]] = {"draw": list(range(variable.draws))} if variable.draws else {}
        return found | ({str(self.dimension): list(self.labels)} if variable.labelled else {})

    def shape_of(self, variable: Variable) -> list[int]:
        return [len(labels) for labels in self.dimensions_of(variable).values()]

    @functools.cached_property
    def bands(self) -> list[str]:
        """`mean`, `mean[oak]` or `draws[0,oak]`: one for each variable and label."""
        places = ((v.name, itertools.product(*self.dimensions_of(v).values())) for v in self.variables)
        return [indexed(name, *map(str, labels)) for name, each in places for labels in each]

    @functools.cached_property
    def codes(self) -> list[int]:
        return codes_of(self.classes)

    def split(self, bands: Array) -> list[tuple[Variable, Array]]:
        """Each variable with its part of (bands, ...), which has an axis for each of its dimensions."""
        shapes = [self.shape_of(variable) for variable in self.variables]
        parts = zip(self.variables, shapes, slices_of([math.prod(shape) for shape in shapes]), strict=True)
        return [(variable, bands[own].reshape(*shape, *bands.shape[1:])) for variable, shape, own in parts]
