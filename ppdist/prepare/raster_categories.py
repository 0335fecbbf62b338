"""Matching the names that a raster gives to its codes with the levels of a fitted category."""

from collections.abc import Mapping, Sequence

import numpy as np
import pandas as pd

from ppdist.core.jit import Array
from ppdist.errors import InputError, listing
from ppdist.io.rasters.layers import Band
from ppdist.model.formula.levels import level_number, positions_of


def class_names(band: Band) -> dict[int, str]:
    """The names of a band's codes, without those that are just numbers."""
    return {code: name for code, name in band.categories().items() if level_number(name) is None}


def are_words(levels: Sequence[str]) -> bool:
    """Whether no level of a category is a number."""
    return all(level_number(level) is None for level in levels)


def words_of(band: Band, covariate: str, levels: Sequence[str]) -> dict[int, str]:
    """The level that each code of a band stands for, by its name. Codes whose names no plot had are left out."""
    names = class_names(band)
    positions = positions_of(np.array([*names.values()], dtype=object), levels, covariate)
    words = {code: levels[position] for code, position in zip(names, positions, strict=True) if position >= 0}
    if not words:
        holds = f"names its codes {listing(names.values(), most=4)}" if names else "has no names for its codes"
        raise InputError(
            f"The category {covariate!r} was fitted with the labels {listing(levels, most=4)}, but a raster holds "
            f"numbers, and {band.label} {holds}. Fit again, taking the codes from the raster, and with "
            f"C({covariate}) if it is in the formula."
        )
    return words


def in_words(codes: Array, words: Mapping[int, str]) -> Array:
    """The levels for a raster's codes. A code without one stays a number, and so is a level that no plot had."""
    positions, distinct = pd.factorize(codes)
    return np.array([*(words.get(code, f"{code:.10g}") for code in distinct), None], dtype=object)[positions]
