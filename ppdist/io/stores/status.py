"""The progress of a fit or a map, as `ppdist status` reports it."""

from typing import Any

from ppdist.errors import InputError
from ppdist.io.claim import require_known_format
from ppdist.io.files.location import Location
from ppdist.io.files.retries import RefusedError
from ppdist.io.stores import lease, totals_store
from ppdist.io.stores.maps import cog, map_store
from ppdist.io.stores.maps.map_check import require_whole_map
from ppdist.io.stores.maps.tile_records import finished_tiles
from ppdist.io.stores.posterior_layout import SUBMODELS, last_checkpoint, part_stores
from ppdist.io.stores.posterior_store import StoredFit
from ppdist.io.stores.store import Store, working_store
from ppdist.io.stores.working import TASKS, VALIDATION

# How many heartbeats' time is spent watching for a job. That is enough to see two beats, and keeps the answer quick.
_BEATS_WATCHED = 2.5


def status(location: Location) -> dict[str, Any]:
    """The state of the fit or the map at a location.

    The answer has its `kind`, whether it is `complete`, and the `job` that is working on it now, if any. `done` of
    `total` counts a fit's draws or a map's tiles, as `unit` says. A result that claims to be complete is read in full,
    and raises if it is damaged.
    """
    if location.suffix in cog.SUFFIXES:
        store = Store(working_store(location))
        attributes, is_written = _geotiff_attributes(location, store)
    else:
        store = Store(location)
        attributes = _store_attributes(store)
        is_written = True
    require_known_format(location, attributes)
    complete = attributes["complete"] and is_written
    if complete:
        _require_whole(location, attributes)
    if attributes["kind"] == map_store.KIND:
        unit = "tiles"
        total = attributes.get("tiles", 0)
        done = total if attributes["complete"] else len(finished_tiles(store))
    elif attributes["kind"] == totals_store.KIND:
        unit = "tiles"
        total = attributes.get("tiles", 0)
        done = totals_store.finished_count(store, attributes.get("slices", 0))
    elif attributes["kind"] == VALIDATION:
        unit = TASKS
        total = attributes.get(TASKS, 0)
        done = len(store.record_names(TASKS))
    else:
        unit = "draws"
        total = attributes.get("chains", 0) * attributes.get("draws", 0)
        done = total if complete else _stored_draws(store, attributes)
    return {
        "kind": attributes["kind"],
        "complete": complete,
        "done": min(done, total),
        "total": total,
        "unit": unit,
        "job": _running_job(store),
    }


def _store_attributes(store: Store) -> dict[str, Any]:
    attributes = store.attributes()
    if attributes is None:
        raise InputError(f"{store.location} {store.why_not('store')}.")
    return attributes


def _geotiff_attributes(tiff: Location, working: Store) -> tuple[dict[str, Any], bool]:
    """The attributes of a map that is to be a GeoTIFF, and whether the file has been written.

    While its working store exists, the map is unfinished, and any file at `tiff` may be an earlier map.
    """
    try:
        attributes = working.attributes()
    except RefusedError:  # a server may offer only the file
        attributes = None
    if attributes is not None:
        return attributes, False
    attributes = cog.cog_attributes(tiff)
    if attributes is None:
        raise InputError(f"{tiff} {cog.why_no_map(tiff)}.")
    return attributes, True


def _running_job(store: Store) -> str | None:
    """The name of the process that is working on a store, or None if none can be seen."""
    try:
        return lease.living_owner(store.location, silence=_BEATS_WATCHED * lease.BEAT_SECONDS)
    except RefusedError:  # the server gives no listings
        return None


def _stored_draws(store: Store, attributes: dict[str, Any]) -> int:
    """The draws of all chains that an unfinished fit has stored, averaged over its independent parts."""
    parts = [*map(store.inside, attributes.get(SUBMODELS, []))] or part_stores(store, attributes.get("parts", 1))
    chains = range(attributes.get("chains", 0))
    return sum(last_checkpoint(part, chain) for part in parts for chain in chains) // len(parts)


def _require_whole(location: Location, attributes: dict[str, Any]) -> None:
    """Read all of a complete result, and raise if it is damaged."""
    if location.suffix in cog.SUFFIXES:
        cog.require_whole(location, attributes)
    elif attributes["kind"] == map_store.KIND:
        require_whole_map(Store(location), attributes)
    else:
        StoredFit.open(Store(location)).require_plots()
