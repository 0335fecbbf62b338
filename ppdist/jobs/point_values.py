"""What a map's rasters and zones hold at some scattered points, read on the cluster."""

from dataclasses import dataclass, replace

import numpy as np
from distributed import Client

from ppdist.core.jit import Array
from ppdist.io.rasters.grid import Window
from ppdist.io.rasters.stack import RasterStack
from ppdist.io.zones.shares import Zones
from ppdist.jobs.batches import run_tiles
from ppdist.prepare.pixels.area import Area


@dataclass(frozen=True)
class PointValues:
    """It has an entry for each pair of a point on a valid pixel and a zone that holds it."""

    points: Array  # the points' numbers
    keys: Array  # the zones'
    pixels: Array  # (2, pairs): rows and columns on the grid
    values: dict[str, Array]  # of each band

    def take(self, pairs: Array) -> "PointValues":
        values = {name: own[pairs] for name, own in self.values.items()}
        return PointValues(self.points[pairs], self.keys[pairs], self.pixels[:, pairs], values)


def read_at(client: Client, area: Area, stack: RasterStack, zones: Zones, positions: Array) -> PointValues:
    """Read one slice's `stack` at (2, n) fractional rows and columns. The pairs are in the order of the points."""
    corner, end = np.transpose([[span.start, span.stop] for span in area.window])[..., None]
    numbers = np.flatnonzero(((positions >= corner - 0.5) & (positions <= end - 0.5)).all(axis=0))
    pixels = np.minimum(np.floor(positions[:, numbers] + 0.5).astype(int), end - 1)
    tile_rows, tile_columns = (pixels - corner) // area.tiling.size
    tiles = np.intersect1d(tile_rows * -(-area.tiling.width // area.tiling.size) + tile_columns, area.wanted)
    work = _PointReading(stack, zones, numbers, positions[:, numbers], pixels)
    found = [_nothing(stack), *(own for task in run_tiles(client, area, tiles.tolist(), work, "read") for own in task)]
    joined = PointValues(
        np.concatenate([own.points for own in found]),
        np.concatenate([own.keys for own in found]),
        np.hstack([own.pixels for own in found]),
        {name: np.concatenate([own.values[name] for own in found]) for name in stack.bands},
    )
    return joined.take(np.lexsort([joined.keys, joined.points]))


def _nothing(stack: RasterStack) -> PointValues:
    return PointValues(
        np.empty(0, int), np.empty(0, int), np.empty((2, 0), int), dict.fromkeys(stack.bands, np.empty(0))
    )


@dataclass(frozen=True)
class _PointReading:
    """The `TileWork` that reads the points in a tile."""

    stack: RasterStack
    zones: Zones
    numbers: Array
    positions: Array
    pixels: Array

    def crop(self, window: Window) -> "_PointReading":
        inside = np.all(
            [(span.start <= at) & (at < span.stop) for span, at in zip(window, self.pixels, strict=True)], 0
        )
        points = {
            "numbers": self.numbers[inside],
            "positions": self.positions[:, inside],
            "pixels": self.pixels[:, inside],
        }
        return replace(self, stack=self.stack.crop(window), zones=self.zones.crop(window), **points)

    def __call__(self, number: int, window: Window) -> tuple[PointValues, bool]:
        own = self.crop(window)
        tile = self.stack.read(window, set())
        if tile is None:
            return _nothing(self.stack), False
        rows, columns = own.pixels - [[window[0].start], [window[1].start]]
        values = {name: tile[name].to_numpy()[rows, columns] for name in self.stack.bands}
        points, keys = own.zones.holding(window, own.positions)
        found = PointValues(own.numbers, own.numbers, own.pixels, values).take(points)
        return replace(found, keys=keys).take(np.isfinite(next(iter(found.values.values())))), True
