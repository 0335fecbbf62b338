"""The map, from a posterior and rasters to a complete store or GeoTIFF."""

from functools import partial
from typing import Any

import xarray as xr
from distributed import Client

from ppdist.errors import InputError, warn, whole_number
from ppdist.io import cog
from ppdist.io.grid import Tiling
from ppdist.io.location import Location, PathLike
from ppdist.io.map_store import KIND, MapWriter, open_map
from ppdist.io.posterior import Posterior, stored_fit
from ppdist.io.rasters import RasterStack
from ppdist.io.store import Store, refuse_other_inputs
from ppdist.jobs import runner
from ppdist.jobs.cluster import connect
from ppdist.jobs.destination import destination
from ppdist.jobs.map_inputs import covariate_stack
from ppdist.jobs.progress import log, meter
from ppdist.jobs.tiles import Recipe, map_tile
from ppdist.prediction.reducers import Summary

_TILE_LIMIT = 4096


def predict_raster(
    posterior: Posterior | PathLike,
    rasters: Any,
    *,
    store: PathLike | None = None,
    draws: int = 500,
    tile: int = 512,
    exact: bool = False,
    seed: int = 0,
    overwrite: bool = False,
    client: Client | None = None,
) -> xr.Dataset:
    """Predict a new observation at every valid pixel, on the response's own scale.

    Parameters
    ----------
    rasters
        Paths, URLs or xarray objects on one grid: one, a list, or a dictionary by covariate. A band is matched
        to a covariate by its key or ``NAME=``, then by its description, then by its file's or array's name.
    store
        A Zarr store, or a name ending in ``.tif`` for a Cloud-Optimized GeoTIFF; a temporary store by default.
        If the same inputs started it, it is finished. One from other inputs is replaced only with `overwrite`.
    draws
        In total, spread evenly over the chains.
    tile
        The side of one task's square of pixels. It does not change the map.
    exact
        Use the direct formula for every pixel and draw. The default is within 0.001 predictive SDs of it.
    client
        By default the active Dask client, or else this machine's cores.

    Returns
    -------
    `mean`, `sd`, `q2.5`, `q50` and `q97.5`, read lazily from the store. Invalid pixels are NaN.
    """
    draws, seed, tile = whole_number("draws", draws, 2), whole_number("seed", seed, 0), whole_number("tile", tile, 1)
    fit = stored_fit(posterior)
    stack = covariate_stack(fit.model, rasters)
    tiling = Tiling(stack.grid.height, stack.grid.width, tile)
    if tiling.chunks[0] * tiling.chunks[1] > _TILE_LIMIT**2:
        raise InputError(f"A tile of {tile:,} pixels a side would not fit in memory. Use at most {_TILE_LIMIT}.")
    recipe = Recipe(fit.store, fit.fingerprint, Summary(), draws, seed, bool(exact))
    inputs = {
        "posterior": fit.fingerprint,
        "rasters": stack.fingerprint(),
        "draws": draws,
        "seed": seed,
        "exact": bool(exact),
    }
    facts = {
        "formula": fit.model.design.formula.text,
        "covariates": {name: band.label for name, band in stack.bands.items()},
    }
    output = destination(store, "map.zarr")
    as_tiff = output.suffix in cog.SUFFIXES
    if any(output.same_as(file) for file in stack.files):
        raise InputError(f"{output} is one of the input rasters. Choose another name for the map.")
    writer = MapWriter(
        Store(_working_store(output) if as_tiff else output), stack.grid, tiling, recipe.reducer.variables
    )
    if as_tiff and not overwrite and _holds(output, inputs):
        log.info("%s already exists and holds this map.", output)
    else:
        with connect(client) as cluster:
            if writer.begin(inputs, facts, overwrite=overwrite):
                _map_tiles(cluster, recipe, stack, writer)
            elif not as_tiff:
                log.info("%s already exists and holds this map.", output)
        if as_tiff:
            with meter("Writing the GeoTIFF", len(cog.blocks(writer)) + 1) as advance:
                cog.write_cog(writer, output, advance)
            writer.store.location.remove()
    result = cog.open_cog(output) if as_tiff else open_map(writer.store)
    _warn_of_gaps(result.attrs)
    return result


def _working_store(tiff: Location) -> Location:
    """Where the tiles of a GeoTIFF gather until all are done."""
    return Location(f"{tiff.url}.partial.zarr")


def _holds(tiff: Location, inputs: dict[str, Any]) -> bool:
    """Whether this very map is there. Raises if something else is."""
    if not tiff.exists():
        return False
    found = cog.cog_attributes(tiff)
    if found is None:
        raise InputError(f"{tiff} already exists, and is not a ppdist map. Choose another name, or use --overwrite.")
    found["inputs"].pop("tile size")  # a finished GeoTIFF keeps no trace of the tiles
    refuse_other_inputs(tiff, found, KIND, inputs)
    return True


def _map_tiles(client: Client, recipe: Recipe, stack: RasterStack, writer: MapWriter) -> None:
    done, tiling = writer.done(), writer.tiling
    missing = (number for number in range(len(tiling)) if number not in done)
    tasks = (partial(map_tile, recipe, stack.crop(tiling[number]), writer, number) for number in missing)
    with meter("Mapping tiles", len(tiling), len(done)) as advance:
        for _ in runner.run(runner.Cluster(client), tasks):
            advance(1)
    writer.finish()


def _warn_of_gaps(facts: dict[str, Any]) -> None:
    if facts["undefined_pixels"]:
        warn(
            f"{facts['undefined_pixels']:,} pixels have a category that no plot had, or a value that a transform "
            "does not allow. They are nodata in the map."
        )
    elif not facts["mapped_pixels"]:
        warn("The map is empty: no pixel has a value in every raster.")
