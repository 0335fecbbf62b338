"""The variables that a prediction holds, and their order as flat bands."""

import functools
from dataclasses import dataclass

from ppdist.core.jit import Array
from ppdist.model.family import indexed
from ppdist.model.levels import codes_of

MOST_LIKELY = "most_likely"


@dataclass(frozen=True)
class Variable:
    name: str
    meaning: str
    labelled: bool = False  # it has the layout's dimension


@dataclass(frozen=True)
class Layout:
    variables: tuple[Variable, ...]
    dimension: str | None = None  # "class", "outcome" or "coefficient"
    labels: tuple[str, ...] = ()

    @property
    def classes(self) -> tuple[str, ...]:
        return self.labels if self.dimension == "class" else ()

    @property
    def coordinates(self) -> dict[str, list[str]]:
        return {} if self.dimension is None else {self.dimension: list(self.labels)}

    def dimensions_of(self, variable: Variable) -> tuple[str, ...]:
        return tuple(self.coordinates) if variable.labelled else ()

    @property
    def bands(self) -> list[str]:
        """`mean`, or `mean[oak]`: one for each variable and label."""
        return [indexed(v.name, label) for v in self.variables for label in (self.labels if v.labelled else [None])]

    @functools.cached_property
    def codes(self) -> list[int]:
        return codes_of(self.classes)

    def split(self, bands: Array) -> list[tuple[Variable, Array]]:
        """Each variable with its part of (bands, ...): with a leading axis only if it is labelled."""
        parts, start = [], 0
        for variable in self.variables:
            stop = start + (len(self.labels) if variable.labelled else 1)
            parts.append((variable, bands[start:stop] if variable.labelled else bands[start]))
            start = stop
        return parts
