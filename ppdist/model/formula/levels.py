"""The levels of a category or the classes of a response, as text."""

import functools
import re
from collections.abc import Callable, Sequence

import numpy as np
import pandas as pd

from ppdist.core.jit import Array
from ppdist.errors import warn
from ppdist.model.formula.spelling import DIFFERENCE, appearance, outline

_LARGEST_CODE = 65_534  # a GeoTIFF's colour table goes one further, which is left for nodata


@functools.lru_cache(maxsize=4096)
def level_number(level: str) -> float | None:
    """The number that a level stands for, if it stands for one, to the digits that a float32 raster keeps."""
    try:
        number = float({"true": "1", "false": "0"}.get(level.lower(), level))
    except ValueError:
        return None
    if not np.isfinite(number) or "_" in level:
        return None
    return number if number.is_integer() else float(f"{number:.7g}")


def _label(value: object) -> str:
    """A level's text. "3.0" is "3", because one gap turns a column of codes into floats; "1.10" is not "1.1"."""
    return re.sub(r"^(-?\d+)\.0+$", r"\1", str(value))


def position_of(value: object, levels: Sequence[str]) -> int:
    """The position of the level that a value means, or -1 if there is no one such level.

    The exact text decides. Failing that, a number means the level with the same number, as a raster's 3 means "03".
    A word means the level that looks the same, or else the one that differs only in its spelling.
    """
    return _Index(levels).position(value)


class _Index:
    """Finds values among levels, of which there may be thousands, as `position_of` describes."""

    def __init__(self, levels: Sequence[str]) -> None:
        self._levels = levels
        self._by_key: dict[Callable[[str], object], dict[object, int]] = {}

    def position(self, value: object) -> int:
        label = _label(value)
        for key in (str, appearance, outline) if level_number(label) is None else (str, level_number):
            position = self._positions(key).get(key(label), -1)
            if position >= 0:
                return position
        return -1

    def _positions(self, key: Callable[[str], object]) -> dict[object, int]:
        """The position of the level with each value of the key, or -1 if several have it."""
        if key not in self._by_key:
            positions: dict[object, int] = {}
            for position, found in enumerate(map(key, self._levels)):
                positions[found] = -1 if found in positions else position
            self._by_key[key] = positions
        return self._by_key[key]


def positions_of(values: Array, levels: Sequence[str], column: str | None = None) -> Array:
    """The position of each value among the levels, or -1. A word that is taken for another spelling gets a warning."""
    codes, distinct = pd.factorize(values, use_na_sentinel=False)
    index = _Index(levels)
    positions = [-1 if pd.isna(value) else index.position(value) for value in distinct]
    respelt = [
        f"{value!r} is taken as {levels[position]!r}"
        for value, position in zip(distinct, positions, strict=True)
        if position >= 0 and _is_respelt(_label(value), levels[position])
    ]
    if respelt:
        place = f"In {column!r}, " if column else ""
        warn(f"{place}{' and '.join(respelt[:4])}, as the plots have it. The spellings differ {DIFFERENCE}.")
    return np.array(positions, dtype=int)[codes]


def canonical_labels(values: Array, levels: Sequence[str], column: str | None = None) -> list[str]:
    """The level that each value means, or else its own text."""
    positions = positions_of(values, levels, column).tolist()
    return [levels[at] if at >= 0 else _label(value) for value, at in zip(values, positions, strict=True)]


def _is_respelt(label: str, level: str) -> bool:
    """Whether a word was matched to a level that is visibly spelt otherwise."""
    return label != level and level_number(label) is None and appearance(label) != appearance(level)


def levels_of(values: Array) -> list[str]:
    """The distinct values as text: numbers in numerical order, and then words in sorted order."""
    return sorted({_label(value) for value in pd.unique(values)}, key=_level_order)


def _level_order(level: str) -> tuple[bool, float, str]:
    number = level_number(level)
    return number is None, number or 0.0, level


def codes_of(levels: Sequence[str]) -> list[int]:
    """The number of each level in a raster: the level itself if all are codes already, and else from 1 up."""
    numbers = [level_number(level) for level in levels]
    codes = [int(n) for n in numbers if n is not None and n.is_integer() and 0 <= n <= _LARGEST_CODE]
    return codes if len(set(codes)) == len(levels) else list(range(1, len(levels) + 1))
