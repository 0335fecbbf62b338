"""The map, from a posterior and rasters to a complete store or GeoTIFF."""

import math
from collections.abc import Mapping, Sequence
from dataclasses import replace
from functools import partial
from typing import Any

import xarray as xr
from distributed import Client

from ppdist import defaults
from ppdist.cluster import runner
from ppdist.cluster.clients import connect
from ppdist.cluster.preflight import check_cluster
from ppdist.errors import InputError, warn
from ppdist.io import provenance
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
from ppdist.jobs.batches import run_tiles
from ppdist.jobs.destination import destination
from ppdist.jobs.mapping.aggregation_bias import warn_of_aggregation_bias
from ppdist.jobs.mapping.plan import METHOD, MapPlan, plan_map
from ppdist.jobs.mapping.recipe import Recipe, with_applicability
from ppdist.jobs.mapping.tiles import TileMapping
from ppdist.jobs.self_checks import checked
from ppdist.model.terms.design import FAR_OUTSIDE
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
    applicability: bool = False,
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
    posterior
        What `fit` returned, or the path or URL of its store.
    rasters
        Paths, URLs, folders or xarray objects: one, a list, or a dictionary by covariate. A band is matched to a
        covariate by its key or ``NAME=``, then by its description, then by its file's or array's name. With a
        name, a number or a label is a constant, as in ``{"year": 2007}``, and polygons give their column of that name.
        A group effect whose column is not given is noise at each pixel.
    store
        A Zarr store, a name ending in ``.tif`` for a Cloud-Optimized GeoTIFF, or one ending in ``.vrt`` for a mosaic of
        those, which the workers write. By default it is a temporary store. If the same inputs started it, it is
        finished, and damaged tiles are mapped again.
    grid
        A raster whose grid the map takes. By default that is the first raster that is used. The others are resampled to
        it.
    resolution
        The side of a pixel, in the units of the map's CRS. It makes a new grid, over the `bounds` or else the first
        raster.
    crs
        The CRS of the map, such as ``"EPSG:32633"``. One that differs from the first raster's makes a new grid.
    bounds
        Left, bottom, right and top, in the map's CRS. The map is cut to the pixels whose centres are inside.
    mask
        Polygons (a file, a GeoDataFrame or a Shapely geometry), or a raster that is zero or nodata where no map is
        wanted.
    nodata
        Numbers that mark gaps in the rasters without being declared there, besides those that the fit was given: one, a
        list, or a dictionary by covariate, or by ``"mask"`` or ``"zones"``.
    times
        For a model with time: a list of numbers or dates, which may lie beyond the plots'. ``"2010..2020"`` stands for
        all steps between. By default, all of the plots' times. A covariate that changes has a band for each.
    change
        Two times, in place of `times`. The result is the difference from the first to the second, draw by draw.
    quantity
        What to predict in place of the default. ``"rate"`` is a count model's expected count in one unit of exposure,
        and ``"count"`` a binomial model's successes. A count needs the exposure or the trials, if the plots had a
        column of them. ``"mean"`` is a Gaussian response without its nugget, ``"effect"`` the spatial process alone,
        and ``"coefficients"`` those that vary in space. ``"correlation"`` is that of a local covariance, and
        ``"loadings"`` the entries of its matrix A(s). ``"knots"`` is the density of adaptive knots.
    derived
        Functions of the outcomes, such as ``{"total": "oak + pine"}``. Each is taken draw by draw, as one more outcome.
    quantiles
        Levels such as ``[0.05, 0.95]``, whose quantiles are added to the median and the 95% interval.
    exceed
        Thresholds. Each adds a variable such as `p_above_20`, the probability of exceeding it.
    keep_draws
        How many raw draws to keep, as the variable `draws`. Within one, sites have independent noise, so use
        `predict_totals` for sums.
    outside
        Whether to add the variable `outside`: the number of covariates that are outside the plots' range.
    applicability
        Whether to add `dissimilarity`, which says how unlike the most similar plot's the covariates are together, and
        `applicable`, which is 1 where that is within what cross-validation has tested (Meyer and Pebesma 2021).
    draws
        The number of posterior draws to use, in total. They are spread evenly over the chains.
    tile
        The side of the squares of pixels that are read, predicted and stored at a time. It does not change the result.
    exact
        Whether to use the direct formula for every site and draw. The default is within 0.01 predictive SDs of it.
    seed
        The seed of the predictive noise, where there is any: in kept draws, derived outcomes, changes and models with a
        local covariance. All else is integrated over the draws, and does not depend on it.
    overwrite
        Whether to replace a map that was made from other inputs, or a damaged GeoTIFF.
    client
        The Dask client to work on. By default the active one, or else this machine's cores.

    Returns
    -------
    xarray.Dataset
        `mean`, `sd`, `q2.5`, `q50` and `q97.5` over `y` and `x`, read lazily from the store. Invalid pixels are NaN.
        Several outcomes add the dimension `outcome`, coefficients `coefficient`, correlations `pair`, and times `time`.
        Classes add the dimension `class`, and the variables `most_likely` and `entropy`.

    Examples
    --------
    >>> import numpy as np, pandas as pd, ppdist
    >>> rng = np.random.default_rng(0)
    >>> plots = pd.DataFrame(rng.uniform(0, 1000, (40, 3)), columns=["x", "y", "elev"])
    >>> plots["height"] = 10 + plots["elev"] / 100 + 2 * np.sin(plots["x"] / 100) + rng.normal(0, 0.5, 40)
    >>> model = ppdist.Model("height ~ elev", knots=25)
    >>> posterior = ppdist.fit(model, plots, crs="EPSG:32633", method="laplace", draws=100)
    >>> import xarray as xr
    >>> centres = np.arange(25.0, 1000, 50)
    >>> axes = {"y": centres[::-1], "x": centres}
    >>> elev = xr.DataArray(rng.uniform(200, 800, (20, 20)), axes, attrs={"crs": "EPSG:32633"})
    >>> heights = ppdist.predict_raster(posterior, {"elev": elev}, store="heights.tif")
    >>> heights["mean"].shape
    (20, 20)
    """
    fit = stored_fit(posterior)
    plan = plan_map(
        fit.model,
        rasters,
        output=destination(store, "map.zarr"),
        grid=grid,
        resolution=resolution,
        crs=crs,
        bounds=bounds,
        mask=mask,
        nodata=nodata,
        times=times,
        change=change,
        quantity=quantity,
        derived=derived,
        quantiles=quantiles,
        exceed=exceed,
        keep_draws=keep_draws,
        outside=outside,
        applicability=applicability,
        draws=draws,
        tile=tile,
        exact=exact,
        seed=seed,
    )
    return run_map(plan, fit, Replace.asked(overwrite), client)


def run_map(plan: MapPlan, fit: StoredFit, replacing: Replace, client: Client | None) -> xr.Dataset:
    """Make, finish or repair the map, unless it is there and whole, and open it."""
    with_applicability(plan.request, fit)  # so that a refusal comes before any work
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
                recipe = Recipe.of(fit, plan.request, plan.draws, plan.seed)
                recipe = replace(recipe, exact=plan.exact, plausibility=plausibility)
                _complete(plan, fit, recipe, store, replacing, client)
    result = cog.open_cog(plan.output, plan.layout) if plan.as_tiff else open_map(plan.store)
    _warn_of_gaps(result.attrs)
    return result


def _facts(plan: MapPlan, fit: StoredFit) -> dict[str, Any]:
    """The attributes that tell a reader of the map what it holds."""
    request = plan.request
    model = request.model
    facts: dict[str, Any] = {
        "formula": "; ".join(model.formulas),
        "quantity": request.quantity,
        "derived": request.derived_texts,
        "covariates": {name: band.label for name, band in plan.stack.at(0).bands.items() if name in request.columns},
    }
    if model.clock and request.change:
        facts["change"] = " to ".join(model.clock.labels(request.times))
    if request.extras.applicability:
        facts |= {"applicability_threshold": fit.applicability.threshold, "importance": fit.applicability.importance}
    return facts | {"tiles": len(plan.wanted), provenance.ATTRIBUTE: plan.arguments}


def _complete(
    plan: MapPlan, fit: StoredFit, recipe: Recipe, store: Store, replacing: Replace, client: Client | None
) -> None:
    """Map the tiles that the held `store` lacks, and turn it into a GeoTIFF if that was asked for."""
    plan.versions.require_unchanged()
    writer = MapWriter(store, plan.stack.grid.part(plan.window), plan.tiling, plan.layout)
    if plan.as_tiff:
        cog.warn_of_little_space(store.location, len(plan.wanted) * math.prod(plan.tiling.chunks), plan.layout)
    with connect(client) as cluster:
        check_cluster(cluster, store, [partial(fit.store.open, POSTERIOR), *plan.stack.probes()])
        attributes = writer.begin(plan.claim(fit.fingerprint, replacing), _facts(plan, fit))
        _map_tiles(cluster, plan, replace(recipe, is_sampled=METHOD not in attributes["inputs"]), writer)
        if plan.output.suffix == cog.MOSAIC_SUFFIX:
            _write_mosaic(cluster, cog.Mosaic(writer, plan.output))
    if plan.output.suffix in cog.TIFF_SUFFIXES:
        with meter("Writing the GeoTIFF", cog.steps(writer)) as advance:
            cog.write_cog(writer, plan.output, advance)
    if plan.as_tiff:
        store.delete(KIND)


def _write_mosaic(client: Client, mosaic: cog.Mosaic) -> None:
    """Let the workers write the parts that have no record yet, and then write the file that joins them."""
    left = mosaic.begin()
    with meter("Writing GeoTIFFs", len(left)) as advance:
        for _ in runner.run(runner.Cluster(client), (partial(cog.write_part, mosaic, part) for part in left)):
            advance(1)
    mosaic.finish()


def _map_tiles(client: Client, plan: MapPlan, recipe: Recipe, writer: MapWriter) -> None:
    """Map each tile that has no record yet, and then mark the map as finished."""
    done = finished_tiles(writer.store)
    left = [number for number in plan.wanted if number not in done]
    with meter("Mapping tiles", len(plan.wanted), len(done)) as advance:
        for results in run_tiles(client, plan, left, TileMapping(recipe, plan.stack, writer), "map_tile"):
            advance(len(results))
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
