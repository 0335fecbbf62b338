"""The record that each finished tile leaves in a map store."""

import re
from collections.abc import Mapping
from typing import NamedTuple

import numpy as np

from ppdist.core.jit import Array
from ppdist.io.stores.store import Store

# For each variable, the number of pixels with a value in each of its bands.
ValueCounts = dict[str, list[int]]
# Every release names a record by this many counts. Later ones are left out when zero, so each record has one name.
_ALWAYS_NAMED = 5


class TileCounts(NamedTuple):
    mapped_pixels: int = 0
    undefined_pixels: int = 0  # valid, but with an unseen category or an undefined transform
    extrapolated_pixels: int = 0  # with a covariate far outside the plots' range
    underived_pixels: int = 0  # mapped, but for a derived outcome that is not defined there
    outside_pixels: int = 0  # with a covariate at all outside the plots' range
    absurd_pixels: int = 0  # with a mean far beyond any plot's value, or outside its own interval


def record_key(number: int, counts: TileCounts) -> str:
    """The counts are in the name, so that one listing gives the totals of a million tiles."""
    named = list(counts)
    while len(named) > _ALWAYS_NAMED and not named[-1]:
        named.pop()
    return "tiles/" + "_".join(map(str, (number, *named)))


def finished_tiles(store: Store) -> dict[int, TileCounts]:
    names = (name for name in store.record_names("tiles") if re.fullmatch(r"\d+(_\d+)+", name))
    records = (map(int, name.split("_")) for name in names)
    return {number: TileCounts(*counts) for number, *counts in records}


def count_values(layers: Mapping[str, Array]) -> ValueCounts:
    """Count the values in a tile, from each variable's array of shape (..., rows, columns)."""
    bands = {name: np.isfinite(layer).reshape(-1, *layer.shape[-2:]) for name, layer in layers.items()}
    return {name: [int(np.count_nonzero(band)) for band in own] for name, own in bands.items()}
