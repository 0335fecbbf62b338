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
    by_class: bool = False


@dataclass(frozen=True)
class Layout:
    variables: tuple[Variable, ...]
    classes: tuple[str, ...] = ()

    @property
    def bands(self) -> list[str]:
        """`mean`, or `mean[oak]`: one for each variable and class."""
        return [indexed(v.name, label) for v in self.variables for label in (self.classes if v.by_class else [None])]

    @functools.cached_property
    def codes(self) -> list[int]:
        return codes_of(self.classes)

    def split(self, bands: Array) -> list[tuple[Variable, Array]]:
        """Each variable with its part of (bands, ...): with a leading axis only if it is by class."""
        parts, start = [], 0
        for variable in self.variables:
            stop = start + (len(self.classes) if variable.by_class else 1)
            parts.append((variable, bands[start:stop] if variable.by_class else bands[start]))
            start = stop
        return parts
