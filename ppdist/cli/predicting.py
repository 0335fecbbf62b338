"""The commands that predict: at sites, at pixels, and for zones."""

from typing import Annotated, Any

from typer import Argument, Option

import ppdist
from ppdist import defaults
from ppdist.cli.options import (
    Bounds,
    Change,
    Coords,
    Derive,
    Draws,
    Exact,
    Exceed,
    Fit,
    Grid,
    KeepDraws,
    MapCrs,
    Mask,
    Nodata,
    Outside,
    Overwrite,
    Quantiles,
    Quantity,
    Raster,
    Rasters,
    Resolution,
    Scheduler,
    Seed,
    SiteCrs,
    Tile,
    Times,
    Workers,
    derived_of,
    joined,
    number_or_name,
)
from ppdist.cli.terminal import terminal


def _wanted(
    quantity: str | None,
    derived: list[str] | None,
    quantiles: list[str] | None,
    exceed: list[str] | None,
    kept: int,
    **more: Any,
) -> dict[str, Any]:
    lists = {"derived": derived_of(derived or []), "quantiles": joined(quantiles), "exceed": joined(exceed)}
    return {"quantity": quantity, "keep_draws": kept, **lists, **more}


def predict(
    store: Fit,
    sites: Annotated[str, Argument(metavar="SITES", help="A table with coordinates and covariates.")],
    out: Annotated[str, Option(metavar="PRED.csv", help="The sites' columns, then the predictions.")],
    raster: Raster = None,
    coords: Coords = None,
    crs: SiteCrs = None,
    nodata: Nodata = None,
    quantity: Quantity = None,
    derived: Derive = None,
    quantiles: Quantiles = None,
    exceed: Exceed = None,
    keep_draws: KeepDraws = 0,
    outside: Outside = False,
    draws: Draws = defaults.SITE_DRAWS,
    exact: Exact = False,
    seed: Seed = defaults.SEED,
    overwrite: Overwrite = False,
) -> None:
    """Predict at the sites of a table."""
    with terminal("ppdist.jobs.predict"):
        from ppdist.io.files.results import predictions_file
        from ppdist.io.tables.predictions import write_predictions

        location = predictions_file(out, [sites], overwrite=overwrite)
        options = _wanted(quantity, derived, quantiles, exceed, keep_draws, outside=outside, exact=exact, nodata=nodata)
        found = ppdist.predict(store, sites, rasters=raster, coords=coords, crs=crs, draws=draws, seed=seed, **options)
        write_predictions(found, location)
        print(f"Predicted {int(found['mean'].count('site').max()):,} of {found.sizes['site']:,} sites: {location}")


def map_(
    store: Fit,
    out: Annotated[str, Option(metavar="MAP.zarr|MAP.tif", help="The store or GeoTIFF to write, or to finish.")],
    rasters: Rasters = None,
    times: Times = None,
    change: Change = None,
    quantity: Quantity = None,
    derived: Derive = None,
    quantiles: Quantiles = None,
    exceed: Exceed = None,
    keep_draws: KeepDraws = 0,
    outside: Outside = False,
    draws: Draws = defaults.MAP_DRAWS,
    exact: Exact = False,
    grid: Grid = None,
    resolution: Resolution = None,
    crs: MapCrs = None,
    bounds: Bounds = None,
    mask: Mask = None,
    nodata: Nodata = None,
    tile: Tile = defaults.TILE,
    seed: Seed = defaults.SEED,
    workers: Workers = None,
    scheduler: Scheduler = None,
    overwrite: Overwrite = False,
) -> None:
    """Predict at every valid pixel of the covariate rasters."""
    with terminal("ppdist.jobs.map"):
        from ppdist.cli.output import map_text
        from ppdist.cluster.clients import running_on

        options = _wanted(quantity, derived, quantiles, exceed, keep_draws, outside=outside, exact=exact, nodata=nodata)
        options |= {"times": joined(times), "change": change}
        options |= {"grid": grid, "resolution": resolution, "crs": crs, "bounds": bounds, "mask": mask, "tile": tile}
        with running_on(workers, scheduler):
            result = ppdist.predict_raster(
                store, rasters, store=out, draws=draws, seed=seed, overwrite=overwrite, **options
            )
        print(map_text(result, out))


def totals(
    store: Fit,
    rasters: Rasters = None,
    zones: Annotated[
        str | None, Option(metavar="FILE", help="Polygons, or a raster of codes. Else the whole map.")
    ] = None,
    by: Annotated[str | None, Option(metavar="COL", help="The polygons' column that names the zones.")] = None,
    per: Annotated[str, Option(metavar="UNIT", help="The response is per ha, m2, km2, acre, or this many m2.")] = "ha",
    out: Annotated[str | None, Option(metavar="TOTALS.csv", help="Also write all columns here.")] = None,
    times: Times = None,
    change: Change = None,
    quantity: Quantity = None,
    derived: Derive = None,
    quantiles: Quantiles = None,
    exceed: Exceed = None,
    keep_draws: KeepDraws = 0,
    draws: Draws = defaults.MAP_DRAWS,
    grid: Grid = None,
    resolution: Resolution = None,
    crs: MapCrs = None,
    bounds: Bounds = None,
    mask: Mask = None,
    nodata: Nodata = None,
    tile: Tile = defaults.TILE,
    seed: Seed = defaults.SEED,
    workers: Workers = None,
    scheduler: Scheduler = None,
    overwrite: Overwrite = False,
) -> None:
    """Sum the map over zones, draw by draw: totals, means, and the area of each class."""
    with terminal("ppdist.jobs.totals"):
        from ppdist.cli.tables import totals_text
        from ppdist.cluster.clients import running_on
        from ppdist.io.files.results import totals_file
        from ppdist.io.tables.delimited import write_delimited

        location = None if out is None else totals_file(out, [zones], overwrite=overwrite)
        options = _wanted(
            quantity, derived, quantiles, exceed, keep_draws, zones=zones, by=by, times=joined(times), change=change
        )
        options |= {"grid": grid, "resolution": resolution, "crs": crs, "bounds": bounds, "mask": mask, "tile": tile}
        with running_on(workers, scheduler):
            table = ppdist.predict_totals(
                store, rasters, nodata=nodata, per=number_or_name(per), draws=draws, seed=seed, **options
            )
        if location is not None:
            write_delimited(table, location)
        print(totals_text(table, location))
