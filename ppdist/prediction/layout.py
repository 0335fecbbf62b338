"""The variables that a prediction holds, and their order as flat bands."""

from dataclasses import dataclass

from ppdist.core.jit import Array
from ppdist.model.family import indexed
from ppdist.model.levels import level_number

MOST_LIKELY = "most_likely"
_LARGEST_CODE = 65_534  # a GeoTIFF's colour table goes one further, which is left for nodata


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

    @property
    def codes(self) -> list[int]:
        """The classes' numbers in a raster: their own labels if those are codes already, and else from 1 up."""
        numbers = [level_number(label) for label in self.classes]
        codes = [int(n) for n in numbers if n is not None and n.is_integer() and 0 <= n <= _LARGEST_CODE]
        return codes if len(set(codes)) == len(numbers) else list(range(1, len(numbers) + 1))

    def split(self, bands: Array) -> list[tuple[Variable, Array]]:
        """Each variable with its part of (bands, ...): with a leading axis only if it is by class."""
        parts, start = [], 0
        for variable in self.variables:
            stop = start + (len(self.classes) if variable.by_class else 1)
            parts.append((variable, bands[start:stop] if variable.by_class else bands[start]))
            start = stop
        return parts
