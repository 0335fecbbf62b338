"""What a map will cover, opened and checked before any tile is computed. It needs the model, but not its draws."""

import math
from collections.abc import Mapping
from dataclasses import dataclass, replace
from typing import Any

from ppdist import defaults
from ppdist.errors import InputError, flag, whole_number
from ppdist.io import provenance
from ppdist.io.claim import Claim, Replace
from ppdist.io.files.fingerprint import digest, settings
from ppdist.io.files.location import Location
from ppdist.io.stores.integrity import DamagedError
from ppdist.io.stores.maps import cog
from ppdist.io.stores.maps.map_check import require_whole_map
from ppdist.io.stores.maps.map_store import KIND
from ppdist.io.stores.store import Store, working_store
from ppdist.io.tables.times import chosen_times
from ppdist.model.frozen import FrozenModel
from ppdist.options import functions
from ppdist.prediction.outputs.extras import Extras
from ppdist.prediction.outputs.layout import Layout
from ppdist.prediction.request import PredictionRequest
from ppdist.prepare.pixels.area import Area, plan_area

METHOD = "method"  # the input that a map lacks if it was begun by a release that sampled every pixel
_TILE_BYTES = 2**30  # the most that the float32 bands of one tile may take: a round share of a worker's memory


@dataclass(frozen=True)
class MapPlan(Area):
    """The pixels of a map, with what is predicted there and where it is written."""

    output: Location
    request: PredictionRequest
    layout: Layout
    draws: int
    seed: int
    exact: bool
    fingerprint: str  # of the rasters
    arguments: dict[str, Any]  # as `provenance` records them

    @property
    def as_tiff(self) -> bool:
        """Whether the output is one GeoTIFF or a mosaic of them."""
        return self.output.suffix in cog.SUFFIXES

    @property
    def store(self) -> Store:
        """Where the tiles go: the output itself, or a working store from which a GeoTIFF is written."""
        return Store(working_store(self.output) if self.as_tiff else self.output)

    def claim(self, posterior: str, replacing: Replace) -> Claim:
        """The claim on the store, with all that decides the map's values. `posterior` is the fit's fingerprint."""
        inputs = {
            "posterior": posterior,
            "rasters": self.fingerprint,
            "draws": self.draws,
            "seed": self.seed,
            "quantity": self.request.quantity,
            "derived": [list(pair) for pair in self.request.derived_texts.items()],
            "variables": digest(settings(self.request.extras.options)),
            "times": [list(self.request.times), self.request.change],
            "exact": self.exact,
            "bounds": [[part.start, part.stop] for part in self.window],
            "tile size": list(self.tiling.chunks),
            METHOD: "integrated",
        }
        # Tiles that wait to become a GeoTIFF are unfinished work, even if all are there.
        if self.as_tiff and replacing is Replace.FINISHED:
            replacing = Replace.OTHERS
        return Claim(KIND, inputs, replacing, added_inputs=frozenset([METHOD]))

    def is_done(self, posterior: str, replacing: Replace) -> bool:
        """Whether this very map is there and is to be kept. Raises if something is in the way."""
        claim = self.claim(posterior, replacing)
        if self.as_tiff and cog.holds(self.output, self.layout, replace(claim, replace=replacing)):
            return True
        return claim.is_met(self.store.inspect(claim)) and not self.as_tiff

    def is_whole(self, posterior: str, replacing: Replace) -> bool:
        """Whether the map is done, and all of it can be read back.

        A damaged store is to be repaired. A damaged GeoTIFF raises, unless it may be replaced: it could be one that
        its owner has edited.
        """
        if not self.is_done(posterior, replacing):
            return False
        try:
            if self.as_tiff:
                for file in cog.files_of(self.output, self.layout):
                    cog.require_whole(file, cog.cog_attributes(file) or {})
            else:
                require_whole_map(self.store, self.store.open(KIND))
        except DamagedError:
            if self.as_tiff and replacing is Replace.NOTHING:
                raise
            return False
        return True


def plan_map(
    model: FrozenModel,
    rasters: Any = None,
    *,
    output: Location,
    times: Any = None,
    change: Any = None,
    quantity: str | None = None,
    derived: Mapping[str, str] | None = None,
    quantiles: Any = None,
    exceed: Any = None,
    keep_draws: int = 0,
    outside: bool = False,
    applicability: bool = False,
    draws: int = defaults.MAP_DRAWS,
    exact: bool = False,
    seed: int = defaults.SEED,
    **area_options: Any,
) -> MapPlan:
    """Check the arguments of `predict_raster`, and open its rasters. `area_options` go to `plan_area`."""
    draws = whole_number("draws", draws, 2, defaults.MOST_DRAWS)
    seed = whole_number("seed", seed, 0)
    extras = Extras.chosen(draws, quantiles, exceed, keep_draws, outside, applicability)
    request = PredictionRequest.of(model, quantity, derived, extras).at(*chosen_times(model.clock, times, change))
    request, area = plan_area(request, rasters, **area_options)
    layout = request.layout
    _check_output(output, layout, area)
    given = area_options | {"rasters": rasters, "times": times, "change": change, "quantity": quantity}
    given |= {"derived": derived, "quantiles": quantiles, "exceed": exceed, "keep_draws": keep_draws, "exact": exact}
    given |= {"outside": outside, "applicability": applicability, "draws": draws, "seed": seed}
    return MapPlan(
        **vars(area),
        output=output,
        request=request,
        layout=layout,
        draws=draws,
        seed=seed,
        exact=flag("exact", exact),
        fingerprint=area.stack.fingerprint(),
        arguments=provenance.recorded(functions.MAP, given),
    )


def _check_output(output: Location, layout: Layout, area: Area) -> None:
    """Refuse an unknown format, the name of an input, and tiles that would not fit in memory."""
    if output.suffix not in ("", ".zarr", *cog.SUFFIXES):
        raise InputError(f"A map is written as Zarr or GeoTIFF, so {output.name} should end in .zarr, .tif or .vrt.")
    for written in cog.files_of(output, layout):
        if any(written.same_as(file) for file in area.stack.files):
            raise InputError(f"{written} is one of the input rasters. Choose another name for the map.")
    if 4 * len(layout.bands) * math.prod(area.tiling.chunks) > _TILE_BYTES:
        raise InputError(
            f"A tile with {len(layout.bands):,} bands would take more than {_TILE_BYTES >> 30} GiB, the limit. Use "
            f"`tile={int((_TILE_BYTES / 4 / len(layout.bands)) ** 0.5)}` or less, or fewer times or kept draws."
        )
