"""What a map will cover, opened and checked before any tile is computed. It needs the model, but not its draws."""

import itertools
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from ppdist import defaults
from ppdist.errors import InputError, whole_number
from ppdist.io import cog, masks
from ppdist.io.claim import Claim, Replace
from ppdist.io.grid import Tiling, Window, shifted
from ppdist.io.location import Location
from ppdist.io.map_store import KIND
from ppdist.io.rasters import RasterStack
from ppdist.io.store import Store
from ppdist.jobs.map_inputs import covariate_stack
from ppdist.model.frozen import FrozenModel
from ppdist.model.subject import Subject
from ppdist.prediction.layout import Layout
from ppdist.prediction.reducers import reducer_of

_TILE_LIMIT, _MOST_TILES = 4096, 5_000_000
_OTHER_FORMATS = (".nc", ".img", ".png", ".jpg", ".asc", ".vrt", ".gpkg", ".csv", ".h5", ".hdf", ".grd")


@dataclass(frozen=True)
class MapPlan:
    stack: RasterStack
    window: Window  # the part of the rasters that the map covers
    tiling: Tiling  # of that part
    wanted: Sequence[int]  # the tiles that a polygon mask leaves
    output: Location
    quantity: str
    derived: dict[str, str]
    layout: Layout
    draws: int
    seed: int
    exact: bool
    fingerprint: str

    @property
    def as_tiff(self) -> bool:
        return self.output.suffix in cog.SUFFIXES

    @property
    def store(self) -> Store:
        return Store(cog.working_store(self.output) if self.as_tiff else self.output)

    def source_window(self, number: int) -> Window:
        return shifted(self.tiling[number], self.window)

    def claim(self, posterior: str, replacing: Replace) -> Claim:
        """On the store. Tiles that wait to become a GeoTIFF are unfinished work, even if all are there."""
        inputs = {"posterior": posterior, "rasters": self.fingerprint, "draws": self.draws, "seed": self.seed}
        inputs |= {
            "quantity": self.quantity,
            "derived": [list(pair) for pair in self.derived.items()],
            "exact": self.exact,
            "bounds": [[part.start, part.stop] for part in self.window],
        }
        if self.as_tiff and replacing is Replace.FINISHED:
            replacing = Replace.OTHERS
        return Claim(KIND, inputs | {"tile size": list(self.tiling.chunks)}, replacing)

    def is_done(self, posterior: str, replacing: Replace) -> bool:
        """Whether this very map is there and is to be kept. Raises if something is in the way."""
        claim = self.claim(posterior, replacing)
        if self.as_tiff and cog.holds(self.output, self.layout, replace(claim, replace=replacing)):
            return True
        return claim.is_met(self.store.inspect(claim)) and not self.as_tiff


def plan_map(
    model: FrozenModel,
    rasters: Any,
    output: Location,
    *,
    bounds: Sequence[float] | str | None = None,
    mask: Any = None,
    quantity: str | None = None,
    derived: Mapping[str, str] | None = None,
    draws: int = defaults.MAP_DRAWS,
    tile: int = defaults.TILE,
    exact: bool = False,
    seed: int = defaults.SEED,
) -> MapPlan:
    draws, seed, tile = whole_number("draws", draws, 2), whole_number("seed", seed, 0), whole_number("tile", tile, 1)
    subject = Subject.of(model, quantity, derived)
    stack, layout = covariate_stack(subject, rasters), reducer_of(subject).layout
    if mask is not None:
        band = masks.open_mask(mask, stack.grid)
        stack = replace(stack, mask=band, files=[*stack.files, *band.files()])
    if output.suffix in _OTHER_FORMATS:
        raise InputError(f"A map is written as Zarr or GeoTIFF, so {output.name} should end in .zarr or .tif.")
    for written in cog.files_of(output, layout):
        if any(written.same_as(file) for file in stack.files):
            raise InputError(f"{written} is one of the input rasters. Choose another name for the map.")
    window = masks.window_of(stack.grid, bounds)
    tiling = Tiling(window[0].stop - window[0].start, window[1].stop - window[1].start, tile)
    if tiling.chunks[0] * tiling.chunks[1] > _TILE_LIMIT**2:
        raise InputError(f"A tile of {tile:,} pixels a side would not fit in memory. Use at most {_TILE_LIMIT}.")
    if len(tiling) > _MOST_TILES:
        raise InputError(
            f"The map would have {len(tiling):,} tiles, and the limit is {_MOST_TILES:,}. Use larger ones."
        )
    wanted: Sequence[int] = range(len(tiling))
    if isinstance(stack.mask, masks.PolygonBand):
        wanted = _touched(stack.mask, tiling, window)
    settings = subject.quantity, subject.derived_texts, layout, draws, seed, bool(exact)
    return MapPlan(stack, window, tiling, wanted, output, *settings, stack.fingerprint())


def _touched(mask: masks.PolygonBand, tiling: Tiling, window: Window) -> list[int]:
    windows, flags = (shifted(tiling[number], window) for number in range(len(tiling))), []
    while batch := list(itertools.islice(windows, 10_000)):
        flags.append(mask.touches(batch))
    touched = np.flatnonzero(np.concatenate(flags)).tolist()
    if not touched:
        raise InputError(f"{mask.label} covers no part of the map. Check its CRS. The rasters have {mask.grid}.")
    return touched
