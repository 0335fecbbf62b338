"""The variables that a prediction holds, and their order as flat bands."""

import functools
import itertools
import math
from dataclasses import dataclass
from typing import Any

import numpy as np

from ppdist.core.jit import Array
from ppdist.core.linalg.gram import slices_of
from ppdist.model.formula.levels import codes_of
from ppdist.model.naming import indexed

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
    dimension: str | None = None  # such as "class" or "outcome"
    labels: tuple[str, ...] = ()
    times: tuple[str, ...] = ()  # their labels, if it has that dimension
    time_values: tuple[Any, ...] = ()  # the same as numbers or dates

    @property
    def classes(self) -> tuple[str, ...]:
        """If it holds the most likely one."""
        return self.labels if any(variable.name == MOST_LIKELY for variable in self.variables) else ()

    @property
    def has_class_file(self) -> bool:
        """Beside a GeoTIFF. A colour table goes with only one band."""
        return bool(self.classes) and not self.times

    @property
    def coordinates(self) -> dict[str, list[Any]]:
        found = {name: labels for variable in self.variables for name, labels in self.dimensions_of(variable).items()}
        return found | ({"time": list(self.time_values)} if self.times else {})

    def dimensions_of(self, variable: Variable) -> dict[str, list[Any]]:
        """With their labels."""
        found: dict[str, list[Any]] = {"draw": list(range(variable.draws))} if variable.draws else {}
        found |= {"time": list(self.times)} if self.times else {}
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

    def bands_at(self, time: int) -> Array:
        """The numbers of those of one time, in the order that they have without that dimension."""
        parts = self.split(np.arange(len(self.bands)))
        return np.concatenate([own.take(time, axis=int(variable.draws > 0)).ravel() for variable, own in parts])
