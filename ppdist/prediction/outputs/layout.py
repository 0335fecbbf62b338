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

MOST_LIKELY = "most_likely"  # the one variable that holds the codes of classes, and not a measurement
DISSIMILARITY = "dissimilarity"
APPLICABLE = "applicable"


@dataclass(frozen=True)
class Description:
    """What a prediction's draws are of."""

    meaning: str  # completes "the mean of ..."
    dimension: str | None = None  # such as "class" or "outcome", if a site has several values
    labels: tuple[str, ...] = ()  # along that dimension
    holds_class_probabilities: bool = False

    @property
    def size(self) -> int:
        """The number of values at a site in one draw."""
        return len(self.labels) or 1


@dataclass(frozen=True)
class Variable:
    name: str
    meaning: str  # its long name in a file's metadata
    labelled: bool = False  # whether it has the layout's `dimension`
    draws: int = 0  # the length of its dimension `draw`, if it has that


@dataclass(frozen=True)
class Layout:
    """A prediction's variables. As bands they come in turn, each flattened over its draws, times and labels."""

    variables: tuple[Variable, ...]
    dimension: str | None = None  # such as "class" or "outcome"
    labels: tuple[str, ...] = ()  # along that dimension
    times: tuple[str, ...] = ()  # the labels of the times, if every variable has a dimension of them
    time_values: tuple[Any, ...] = ()  # the same times as numbers or dates

    @property
    def classes(self) -> tuple[str, ...]:
        """The labels of the classes, if a variable holds the most likely one."""
        return self.labels if any(variable.name == MOST_LIKELY for variable in self.variables) else ()

    @functools.cached_property
    def codes(self) -> list[int]:
        """The number that stands for each of the `classes` in a raster."""
        return codes_of(self.classes)

    @property
    def has_class_file(self) -> bool:
        """Whether a GeoTIFF comes with a second file of the most likely class. A colour table needs a lone band."""
        return bool(self.classes) and not self.times

    @property
    def coordinates(self) -> dict[str, list[Any]]:
        """The values along each dimension that any variable has, besides those of space."""
        coordinates: dict[str, list[Any]] = {}
        for variable in self.variables:
            coordinates |= self.dimensions_of(variable)
        if self.times:
            coordinates["time"] = list(self.time_values)
        return coordinates

    def dimensions_of(self, variable: Variable) -> dict[str, list[Any]]:
        """A variable's dimensions in order, besides those of space, each with its labels."""
        dimensions: dict[str, list[Any]] = {}
        if variable.draws:
            dimensions["draw"] = list(range(variable.draws))
        if self.times:
            dimensions["time"] = list(self.times)
        if variable.labelled:
            dimensions[str(self.dimension)] = list(self.labels)
        return dimensions

    def shape_of(self, variable: Variable) -> list[int]:
        return [len(labels) for labels in self.dimensions_of(variable).values()]

    @functools.cached_property
    def bands(self) -> list[str]:
        """The names of the bands, such as `mean`, `mean[oak]` or `draws[0,oak]`."""
        return [
            indexed(variable.name, *map(str, labels))
            for variable in self.variables
            for labels in itertools.product(*self.dimensions_of(variable).values())
        ]

    def split(self, bands: Array) -> list[tuple[Variable, Array]]:
        """Each variable with its part of a (bands, ...) array, reshaped to have an axis for each of its dimensions."""
        shapes = [self.shape_of(variable) for variable in self.variables]
        spans = slices_of([math.prod(shape) for shape in shapes])
        return [
            (variable, bands[span].reshape(*shape, *bands.shape[1:]))
            for variable, shape, span in zip(self.variables, shapes, spans, strict=True)
        ]

    def bands_at(self, time: int) -> Array:
        """The numbers of the bands at one of the times, in the order that they have in a layout without times."""
        parts = self.split(np.arange(len(self.bands)))
        at_time = [numbers.take(time, axis=1 if variable.draws else 0) for variable, numbers in parts]
        return np.concatenate([numbers.ravel() for numbers in at_time])
