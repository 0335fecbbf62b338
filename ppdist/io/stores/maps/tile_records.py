"""The record that each finished tile leaves in a map store.

A record is the file `progress/tiles/NUMBER_COUNT_COUNT_...`. The tile's counts of pixels are in the name, so that one
listing gives the totals of a million tiles. The file holds the number of values in each band, to check the tile by.
"""

import re
from collections.abc import Collection, Mapping
from typing import NamedTuple

import numpy as np

from ppdist.core.jit import Array
from ppdist.io.stores.store import Store

# For each variable, the number of pixels with a value in each of its bands.
ValueCounts = dict[str, list[int]]

_FOLDER = "tiles"
_RECORD_NAME = re.compile(r"\d+(_\d+)+")
# The stored keys of the counts, in the order in which a record's name gives them. A new one goes at the end.
_KEYS_IN_NAME = (
    "mapped_pixels",
    "undefined_pixels",
    "extrapolated_pixels",
    "underived_pixels",
    "outside_pixels",
    "absurd_pixels",
    "inapplicable_pixels",
)
# Every release names a record by this many counts. Later ones are left out when zero, so each record has one name.
_ALWAYS_NAMED = 5


class TileCounts(NamedTuple):
    """How many pixels of a tile were mapped, and how many call for a warning."""

    mapped_pixels: int = 0
    undefined_pixels: int = 0  # not mapped, because of an unseen category or an undefined transform
    extrapolated_pixels: int = 0  # with a covariate far outside the plots' range
    underived_pixels: int = 0  # mapped, but with a derived outcome that is not defined there
    outside_pixels: int = 0  # with a covariate at all outside the plots' range
    absurd_pixels: int = 0  # with a mean far beyond any plot's value, or outside its own interval
    inapplicable_pixels: int = 0  # outside the area of applicability, if the map has that


def encode_counts(counts: TileCounts) -> dict[str, int]:
    """The counts under their stored keys, which are also the names of their totals in a map's attributes."""
    return {
        "mapped_pixels": counts.mapped_pixels,
        "undefined_pixels": counts.undefined_pixels,
        "extrapolated_pixels": counts.extrapolated_pixels,
        "underived_pixels": counts.underived_pixels,
        "outside_pixels": counts.outside_pixels,
        "absurd_pixels": counts.absurd_pixels,
        "inapplicable_pixels": counts.inapplicable_pixels,
    }


def decode_counts(stored: Mapping[str, int]) -> TileCounts:
    """The inverse of `encode_counts`."""
    return TileCounts(
        mapped_pixels=stored["mapped_pixels"],
        undefined_pixels=stored["undefined_pixels"],
        extrapolated_pixels=stored["extrapolated_pixels"],
        underived_pixels=stored["underived_pixels"],
        outside_pixels=stored["outside_pixels"],
        absurd_pixels=stored["absurd_pixels"],
        inapplicable_pixels=stored["inapplicable_pixels"],
    )


def total_counts(tiles: Collection[TileCounts]) -> TileCounts:
    """The sum of each count over the tiles."""
    sums = [sum(column) for column in zip(*tiles, strict=True)]
    return TileCounts(*sums)


def record_key(number: int, counts: TileCounts) -> str:
    """The key of the record of the tile with this number and these counts."""
    stored = encode_counts(counts)
    named = [stored[key] for key in _KEYS_IN_NAME]
    while len(named) > _ALWAYS_NAMED and named[-1] == 0:
        named.pop()
    return f"{_FOLDER}/{number}_{'_'.join(map(str, named))}"


def finished_tiles(store: Store) -> dict[int, TileCounts]:
    """The counts of every tile that has a record, by the tile's number."""
    tiles = {}
    for name in filter(_RECORD_NAME.fullmatch, store.record_names(_FOLDER)):
        number, *named = map(int, name.split("_"))
        omitted = [0] * (len(_KEYS_IN_NAME) - len(named))
        tiles[number] = decode_counts(dict(zip(_KEYS_IN_NAME, named + omitted, strict=True)))
    return tiles


def count_values(layers: Mapping[str, Array]) -> ValueCounts:
    """Count the values in a tile, from each variable's array of shape (..., rows, columns)."""
    counts = {}
    for name, layer in layers.items():
        rows, columns = layer.shape[-2:]
        has_value = np.isfinite(layer).reshape(-1, rows, columns)
        counts[name] = [int(np.count_nonzero(band)) for band in has_value]
    return counts
