"""How far a store has come."""

from typing import Any

from ppdist.errors import InputError
from ppdist.io.claim import require_known_format
from ppdist.io.files.location import Location
from ppdist.io.files.retries import RefusedError
from ppdist.io.stores import lease
from ppdist.io.stores.maps import cog, map_store
from ppdist.io.stores.maps.cog_check import require_whole_cog
from ppdist.io.stores.maps.map_check import require_whole_map
from ppdist.io.stores.maps.tile_records import finished_tiles
from ppdist.io.stores.posterior_layout import last_checkpoint, part_stores
from ppdist.io.stores.posterior_store import StoredFit
from ppdist.io.stores.store import Store


def status(location: Location) -> dict[str, Any]:
    """`done` of `total` counts a posterior's draws or a map's tiles. `job` is whoever is working on it now.

    A result that claims to be complete is read in full, and raises if it is damaged.
    """
    as_tiff = location.suffix in cog.SUFFIXES
    store = Store(cog.working_store(location) if as_tiff else location)
    found = _tiles_so_far(store) if as_tiff else store.attributes()
    gathering = as_tiff and found is not None
    if as_tiff and found is None:
        found = cog.cog_attributes(location)
    if found is None:
        raise InputError(f"{location} {cog.why_no_map(location) if as_tiff else store.why_not('store')}.")
    require_known_format(location, found)
    complete = found["complete"] and not gathering
    if complete:
        _require_whole(location, found)
    if found["kind"] == map_store.KIND:
        unit, total = "tiles", found.get("tiles", 0)
        done = total if found["complete"] else len(finished_tiles(store))
    else:
        unit, total = "draws", found.get("chains", 0) * found.get("draws", 0)
        done = total if complete else _stored_draws(store, found)
    return {
        "kind": found["kind"],
        "complete": complete,
        "done": min(done, total),
        "total": total,
        "unit": unit,
        "job": _job(store),
    }


def _tiles_so_far(store: Store) -> dict[str, Any] | None:
    """The attributes of a GeoTIFF's working store, if one can be seen. A server may offer only the file."""
    try:
        return store.attributes()
    except RefusedError:
        return None


def _job(store: Store) -> str | None:
    try:
        return lease.living_owner(store.location, silence=2.5 * lease.BEAT_SECONDS)
    except RefusedError:  # the server gives no listings
        return None


def _stored_draws(store: Store, attributes: dict[str, Any]) -> int:
    parts = part_stores(store, attributes.get("parts", 1))
    chains = range(attributes.get("chains", 0))
    return sum(last_checkpoint(part, chain) for part in parts for chain in chains) // len(parts)


def _require_whole(location: Location, attributes: dict[str, Any]) -> None:
    if location.suffix in cog.SUFFIXES:
        require_whole_cog(location, attributes)
    elif attributes["kind"] == map_store.KIND:
        require_whole_map(Store(location), attributes)
    else:
        StoredFit.open(Store(location)).require_plots()
