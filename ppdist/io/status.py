"""How far a store has come."""

from typing import Any

from ppdist.errors import InputError
from ppdist.io import cog, lease, map_store
from ppdist.io.claim import require_known_format
from ppdist.io.location import Location
from ppdist.io.posterior_layout import last_checkpoint, part_stores
from ppdist.io.store import Store


def status(location: Location) -> dict[str, Any]:
    """`done` of `total` counts a posterior's draws or a map's tiles. `job` is whoever is working on it now."""
    as_tiff = location.suffix in cog.SUFFIXES
    store = Store(cog.working_store(location) if as_tiff else location)
    found = store.attributes()
    gathering = as_tiff and found is not None
    if as_tiff and found is None:
        found = cog.cog_attributes(location)
    if found is None:
        raise InputError(f"{location} {'is not a ppdist store' if location.exists() else 'does not exist'}.")
    require_known_format(location, found)
    if found["kind"] == map_store.KIND:
        unit, total = "tiles", found.get("tiles", 0)
        done = total if found["complete"] else len(map_store.finished_tiles(store))
    else:
        stores, chains = part_stores(store, found.get("parts", 1)), range(found.get("chains", 0))
        unit, total = "draws", len(chains) * found.get("draws", 0)
        done = sum(last_checkpoint(each, chain) for each in stores for chain in chains) // len(stores)
    return {
        "kind": found["kind"],
        "complete": found["complete"] and not gathering,
        "done": min(done, total),
        "total": total,
        "unit": unit,
        "job": lease.living_owner(store.location, silence=2.5 * lease.BEAT_SECONDS),
    }
