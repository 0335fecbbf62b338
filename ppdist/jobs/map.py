"""The map, from a posterior and rasters to a complete store or GeoTIFF."""

import math
from collections.abc import Mapping, Sequence
from functools import partial
from typing import Any

import xarray as xr
from distributed import Client

from ppdist import defaults
from ppdist.cluster import runner
from ppdist.cluster.clients import connect
from ppdist.cluster.preflight import check_cluster
from ppdist.errors import InputError, warn
from ppdist.io.claim import Replace
from ppdist.io.files.location import PathLike
from ppdist.io.files.writable import require_writable
from ppdist.io.posterior import Posterior, stored_fit
from ppdist.io.stores.maps import cog
from ppdist.io.stores.maps.map_store import KIND, MapWriter, open_map
from ppdist.io.stores.maps.tile_records import finished_tiles
from ppdist.io.stores.posterior_layout import KIND as POSTERIOR
from ppdist.io.stores.posterior_store import StoredFit
from ppdist.io.stores.store import Store
from ppdist.jobs.destination import destination
from ppdist.jobs.mapping.aggregation_bias import warn_of_aggregation_bias
from ppdist.jobs.mapping.plan import MapPlan, plan_map
from ppdist.jobs.mapping.tiles import Recipe, map_tile
from ppdist.jobs.self_checks import checked
from ppdist.model.formula.design import FAR_OUTSIDE
from ppdist.prediction.checks.plausibility import ABSURD
from ppdist.prediction.request import UNDEFINED, UNDERIVED
from ppdist.progress import log, meter


def predict_raster(
    posterior: Posterior | PathLike,
    rasters: Any = None,
    *,
    store: PathLike | None = None,
    grid: Any = None,
    resolution: float | None = None,
    crs: Any = None,
    bounds: Sequence[float] | str | None = None,
    mask: Any = None,
    nodata: Any = None,
    times: Any = None,
    change: Any = None,
    quantity: str | None = None,
    derived: Mapping[str, str] | None = None,
    quantiles: Sequence[float] | None = None,
    exceed: Sequence[float] | None = None,
    keep_draws: int = 0,
    outside: bool = False,
    draws: int = defaults.MAP_DRAWS,
    tile: int = defaults.TILE,
    exact: bool = False,
    seed: int = defaults.SEED,
    overwrite: bool = False,
    client: Client | None = None,
) -> xr.Dataset:
    """Map a new observation on the response's own scale; for presence and classes, its probability.

    Parameters
    ----------
    rasters
        Paths, URLs, folders or xarray objects: one, a list, or a dictionary by covariate. A band is matched
        to a covariate by its key or ``NAME=``, then by its description, then by its file's or array's name.
    store
        A Zarr store, or a name ending in ``.tif`` for a Cloud-Optimized GeoTIFF; a temporary store by default.
        If the same inputs started it, it is finished, and damaged tiles are mapped again. One from other inputs,
        or a damaged GeoTIFF, is replaced only with `overwrite`.
    grid, resolution, crs
        The map takes the grid of the first raster that is used, and the rest are resampled to it. `grid` names another
        raster for that. A `resolution` or a `crs` makes a new grid, over the `bounds` or else that first raster.
    bounds
        Left, bottom, right and top, in the map's CRS. The map is cut to the pixels whose centres are inside.
    mask
        Polygons (a file, a GeoDataFrame or a Shapely geometry), or a raster that is zero or nodata where
        no map is wanted.
    nodata
        Numbers that mark gaps in the rasters without being declared there, besides those that the fit was given: one, a
        list, or a dictionary by covariate, or by ``"mask"`` or ``"zones"``.
    times
        For a model with time: a list of numbers or dates, which may lie beyond the plots'. ``"2010..2020"`` stands for
        all steps between. By default, all of the plots' times. A covariate that changes has a band for each.
    change
        Two times, in place of `times`. The map is of the difference from the first to the second, draw by draw.
    quantity
        ``"rate"`` for a count model's expected count in one unit of exposure, or ``"count"`` for a binomial model's
        successes. A count needs a raster of the exposure or the trials, if the plots had a column of them.
        ``"mean"`` is a Gaussian response without its nugget, ``"effect"`` the spatial process alone, and
        ``"coefficients"`` those that vary in space. ``"correlation"`` is that of a local covariance, and ``"knots"``
        the density of adaptive ones.
    derived
        Functions of the outcomes, such as ``{"total": "oak + pine"}``. Each is taken draw by draw, as one more outcome.
    quantiles, exceed, keep_draws
        More variables: quantiles such as ``[0.05, 0.95]``, the probability of exceeding each threshold, and this many
        raw draws.
    outside
        Adds the number of covariates that are outside the plots' range.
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
    Several outcomes add the dimension `outcome`, coefficients `coefficient`, correlations `pair`, and times `time`.
    Classes add the dimension `class`, and the variables `most_likely` and `entropy`.
    """
    fit, output = stored_fit(posterior), destination(store, "map.zarr")
    where: dict[str, Any] = {
        "grid": grid,
        "resolution": resolution,
        "crs": crs,
        "bounds": bounds,
        "mask": mask,
        "nodata": nodata,
        "tile": tile,
    }
    what: dict[str, Any] = {
        "times": times,
        "change": change,
        "quantity": quantity,
        "derived": derived,
        "quantiles": quantiles,
        "exceed": exceed,
        "outside": outside,
    }
    plan = plan_map(
        fit.model, rasters, output=output, keep_draws=keep_draws, draws=draws, exact=exact, seed=seed, **what, **where
    )
    return run_map(plan, fit, Replace.asked(overwrite), client)


def run_map(plan: MapPlan, fit: StoredFit, replacing: Replace, client: Client | None) -> xr.Dataset:
    """Make, finish or repair the map, unless it is there and whole, and open it."""
    plausibility = checked(fit, plan.request)
    warn_of_aggregation_bias(plan, plan.request, fit.draws)
    if plan.is_whole(fit.fingerprint, replacing):
        log.info("%s already exists and holds this map.", plan.output)
        if plan.as_tiff:  # its job may have been stopped before it could delete the tiles
            plan.store.discard(plan.claim(fit.fingerprint, Replace.NOTHING))
    else:
        require_writable(plan.output, is_store=not plan.as_tiff, scratch=plan.as_tiff)
        was_done = plan.is_done(fit.fingerprint, replacing)  # and so is damaged
        with plan.store.hold() as store:
            if was_done or not plan.is_done(fit.fingerprint, replacing):  # another job may have finished it just now
                recipe = Recipe.of(
                    fit, plan.request, plan.draws, plan.seed, exact=plan.exact, plausibility=plausibility
                )
                _complete(plan, fit, recipe, store, replacing, client)
    result = cog.open_cog(plan.output, plan.layout) if plan.as_tiff else open_map(plan.store)
    _warn_of_gaps(result.attrs)
    return result


def _complete(
    plan: MapPlan, fit: StoredFit, recipe: Recipe, store: Store, replacing: Replace, client: Client | None
) -> None:
    plan.versions.require_unchanged()
    writer = MapWriter(store, plan.stack.grid.part(plan.window), plan.tiling, plan.layout)
    clock = fit.model.clock
    facts = {
        "formula": "; ".join(fit.model.formulas),
        "quantity": plan.request.quantity,
        "derived": plan.request.derived_texts,
        "covariates": {
            name: band.label for name, band in plan.stack.at(0).bands.items() if name in plan.request.columns
        },
        **({"change": " to ".join(clock.labels(plan.request.times))} if clock and plan.request.change else {}),
        "tiles": len(plan.wanted),
    }
    if plan.as_tiff:
        cog.warn_of_little_space(store.location, len(plan.wanted) * math.prod(plan.tiling.chunks), plan.layout)
    with connect(client) as cluster:
        check_cluster(cluster, store, [partial(fit.store.open, POSTERIOR), *plan.stack.probes()])
        writer.begin(plan.claim(fit.fingerprint, replacing), facts)
        _map_tiles(cluster, plan, recipe, writer)
    if plan.as_tiff:
        with meter("Writing the GeoTIFF", cog.steps(writer)) as advance:
            cog.write_cog(writer, plan.output, advance)
        store.delete(KIND)


def _map_tiles(client: Client, plan: MapPlan, recipe: Recipe, writer: MapWriter) -> None:
    done = finished_tiles(writer.store)
    left = plan.versions.while_unchanged(number for number in plan.wanted if number not in done)
    windows = ((number, plan.source_window(number)) for number in left)
    tasks = (partial(map_tile, recipe, plan.stack.crop(window), window, writer, number) for number, window in windows)
    with meter("Mapping tiles", len(plan.wanted), len(done)) as advance:
        for _ in runner.run(runner.Cluster(client), tasks):
            advance(1)
    try:
        plan.versions.require_unchanged()
    except InputError:  # nothing tells which of the tiles have read the new values
        writer.store.delete(KIND)
        raise
    writer.finish(plan.wanted)


def _warn_of_gaps(facts: dict[str, Any]) -> None:
    """Tell what the tiles found, from the attributes of the finished map."""
    for message in facts.get("warnings", "").splitlines():
        warn(message)
    if facts.get("absurd_pixels"):
        warn(f"{facts['absurd_pixels']:,} pixels have {ABSURD}")
    if facts["extrapolated_pixels"]:
        warn(f"{facts['extrapolated_pixels']:,} pixels {FAR_OUTSIDE}")
    if facts["underived_pixels"]:
        warn(f"{facts['underived_pixels']:,} pixels have {UNDERIVED}. It is nodata there.")
    if facts["undefined_pixels"]:
        warn(f"{facts['undefined_pixels']:,} pixels have {UNDEFINED}. They are nodata in the map.")
    elif not facts["mapped_pixels"]:
        warn("The map is empty: no pixel has a value in every raster.")
