"""Totals and means of zones, summed draw by draw across tiles."""

from collections.abc import Iterator, Mapping, Sequence
from contextlib import contextmanager
from dataclasses import replace
from functools import partial
from typing import Any

import numpy as np
import pandas as pd
from distributed import Client

from ppdist import defaults
from ppdist.axes.space import convert
from ppdist.cluster import runner
from ppdist.cluster.clients import connect
from ppdist.cluster.preflight import check_cluster
from ppdist.errors import InputError, warn
from ppdist.io.files.location import Location, PathLike
from ppdist.io.posterior import Posterior, stored_fit
from ppdist.io.rasters.grid import Grid
from ppdist.io.stores import totals_store
from ppdist.io.stores.posterior_layout import KIND
from ppdist.io.stores.posterior_store import StoredFit
from ppdist.io.stores.store import Store
from ppdist.io.stores.working import working_on
from ppdist.jobs.batches import run_tiles
from ppdist.jobs.fitting.stages import StoredStages
from ppdist.jobs.mapping.aggregation_bias import warn_of_aggregation_bias
from ppdist.jobs.mapping.recipe import Recipe
from ppdist.jobs.self_checks import checked
from ppdist.jobs.summing.cells import CellsPlan, sum_cells
from ppdist.jobs.summing.findings import Findings, stored_findings
from ppdist.jobs.summing.plan import TotalsPlan, plan_totals, refuse_too_many
from ppdist.jobs.summing.recipe import TotalsRecipe
from ppdist.jobs.summing.survey import Survey
from ppdist.jobs.summing.table import fit_id_of, totals_table
from ppdist.jobs.summing.zone_sums import TileSumming
from ppdist.model.frozen import FrozenModel
from ppdist.prediction.request import UNDEFINED
from ppdist.prediction.residuals import residual_type
from ppdist.progress import Advance, meter

_TOLERATED_DISTORTION = 0.02  # of a pixel's area: a round number, far above the distortion within a UTM zone


def predict_totals(
    posterior: Posterior | PathLike,
    rasters: Any = None,
    *,
    zones: Any = None,
    cells: Any = None,
    area: str | float | None = None,
    coords: Sequence[str] | None = None,
    by: str | None = None,
    per: str | float = "ha",
    design: bool = False,
    applicability: bool = True,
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
    draws: int = defaults.MAP_DRAWS,
    tile: int = defaults.TILE,
    seed: int = defaults.SEED,
    store: PathLike | None = None,
    client: Client | None = None,
) -> pd.DataFrame:
    """Estimate each zone's total and mean; for presence and classes, the area that they take and their share.

    Parameters
    ----------
    posterior
        What `fit` returned, or the path or URL of its store.
    rasters
        Paths, URLs, folders or xarray objects: one, a list, or a dictionary by covariate. A band is matched to a
        covariate by its key or ``NAME=``, then by its description, then by its file's or array's name. With a
        name, a number or a label is a constant, as in ``{"year": 2007}``, and polygons give their column of that name.
    zones
        Polygons (a file, a GeoDataFrame or a Shapely geometry), or a raster of codes. By default, the whole map is one
        zone.
    cells
        A table to sum in place of pixels, such as a survey's grid: a CSV, Excel, Parquet or GIS file, a DataFrame or a
        GeoDataFrame. It has the coordinates, and any covariates that `rasters` do not give. With a column of times,
        each time sums its own rows.
    area
        For `cells`: the column of their areas, or one number for all, in the unit of `per`.
    coords
        For `cells`: the columns of east and north coordinates, if they are not named as the plots' were.
    by
        The column of the polygons or the cells that names the zones. By default each polygon is one, and keeps all its
        columns, and all cells together are one.
    per
        The unit of area that the response is given for: ``"ha"``, ``"m2"``, ``"km2"``, ``"acre"``, or a number of
        square metres. Areas are reported in it.
    design
        Whether to add the survey's own estimates, and a row for all zones together. They follow the `sampling_weights`,
        `strata` and `cluster` that `fit` was given, or else take the plots as a simple random sample. The model is
        fitted five more times, for its cross-validated residuals.
    applicability
        Whether to add `inapplicable_share`, the share of each zone's mapped part that is outside the area of
        applicability. A confidential fit, or one without covariates, has none.
    grid
        A raster whose grid the map takes. By default that is the first raster that is used. The others are resampled to
        it.
    resolution
        The side of a pixel, in the units of the map's CRS. It makes a new grid, over the `bounds` or else the first
        raster.
    crs
        The CRS of the map, such as ``"EPSG:32633"``. One that differs from the first raster's makes a new grid. For
        `cells`, it is that of their coordinates, if not the plots'.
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
        What to sum in place of the default, such as ``"mean"`` for a Gaussian response without its nugget, or
        ``"effect"`` for the spatial process alone. `predict_raster` lists the choices, of which ``"loadings"`` has no
        total.
    derived
        Functions of the outcomes, such as ``{"total": "oak + pine"}``. Each is taken draw by draw, as one more outcome.
    quantiles
        Levels such as ``[0.05, 0.95]``, whose quantiles are added to the median and the 95% interval.
    exceed
        Thresholds for a zone's mean. Each adds a column such as `mean_p_above_20`, the probability of exceeding it.
    keep_draws
        How many draws of each total to keep. They are joint, so they may be added or compared between zones, but not
        between times: that is what `change` is for. Every pixel is then drawn, which takes many times longer.
    draws
        The number of posterior draws to use, in total. They are spread evenly over the chains.
    tile
        It has no effect here, because a total's sample of pixels is drawn in squares of 512 on any cluster.
    seed
        The seed of the predictive noise. The same seed and inputs give the same result.
    store
        A working store, in which each finished tile leaves its sums. If the call is interrupted, the same one goes on
        from there. The store is deleted when the totals are done.
    client
        The Dask client to work on. By default the active one, or else this machine's cores.

    Returns
    -------
    pandas.DataFrame
        A row for each zone, and for each time, outcome or class that there is. `area` is the part of the zone that is
        mapped, and `mapped_share` its share. `total` and `mean` come with columns such as `total_sd` and `mean_q2.5`.
        `outside_share` is the share of the zone with a covariate outside the plots' range. `unseen_share` and
        `undefined_share` are those left out, for a class that no plot had or a value that the formula forbids.
        `caution` says in words what is doubtful about a row, and `fit_id` names the fit.

        `design` adds the zone's number of `plots`, `direct_mean` and `direct_total` from those alone, and
        `assisted_mean` and `assisted_total` from the map and its residuals, each with an `_se`. They are empty for
        fewer than five plots or clusters. `relative_efficiency` is how many times as many plots the direct estimate
        would need to be as precise as the model's. `design` and `command` say how the table was made.

    Examples
    --------
    >>> import numpy as np, pandas as pd, ppdist
    >>> rng = np.random.default_rng(0)
    >>> plots = pd.DataFrame(rng.uniform(0, 1000, (40, 3)), columns=["x", "y", "elev"])
    >>> plots["height"] = 10 + plots["elev"] / 100 + 2 * np.sin(plots["x"] / 100) + rng.normal(0, 0.5, 40)
    >>> model = ppdist.Model("height ~ elev", knots=25)
    >>> posterior = ppdist.fit(model, plots, crs="EPSG:32633", method="laplace", draws=100)
    >>> import shapely, xarray as xr
    >>> centres = np.arange(25.0, 1000, 50)
    >>> axes = {"y": centres[::-1], "x": centres}
    >>> elev = xr.DataArray(rng.uniform(200, 800, (20, 20)), axes, attrs={"crs": "EPSG:32633"})
    >>> stand = shapely.box(200, 200, 700, 600)
    >>> totals = ppdist.predict_totals(posterior, {"elev": elev}, zones=stand)
    >>> totals[["area", "area_unit"]].round()
       area area_unit
    0  20.0        ha
    >>> bool(totals["mean_q2.5"][0] < totals["mean"][0] < totals["mean_q97.5"][0])
    True
    """
    fit = stored_fit(posterior)
    plan = plan_totals(
        fit.model,
        rasters,
        zones=zones,
        cells=cells,
        area=area,
        coords=coords,
        by=by,
        per=per,
        design=design,
        applicability=applicability,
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
        draws=draws,
        tile=tile,
        seed=seed,
    )
    return run_totals(plan, fit, None if store is None else Location.of(store), client)


def run_totals(
    plan: TotalsPlan | CellsPlan, fit: StoredFit, working: Location | None, client: Client | None
) -> pd.DataFrame:
    """Sum the planned zones, and warn of all that makes a total doubtful.

    Pixels are summed on a cluster, and the survey's folds are fitted there. A `working` store lets both resume.
    """
    if plan.design and fit.confidential:
        raise InputError("`design=True` needs the plots, and a fit with `confidential=True` keeps none.")
    if plan.applicability and not _has_applicability(fit):
        plan = replace(plan, applicability=False)
    if fit.model.process.spatial and not residual_type(fit.model).is_simulated:
        warn("This fit has no draws of what its knots miss, so the intervals of small zones will be too narrow.")
    plausibility = checked(fit, plan.request)
    if isinstance(plan, CellsPlan) and not plan.design:
        return totals_table(plan, _reported(sum_cells(plan, fit)), plausibility, fit_id_of(fit), None)
    with _held(plan, fit, working) as store, connect(client) as cluster:
        if isinstance(plan, CellsPlan):
            check_cluster(cluster, store)
            by_slice = sum_cells(plan, fit)
        else:
            by_slice = _sum_pixels(plan, fit, store, cluster)
        survey = None
        if plan.design and _has_area(by_slice):
            survey = Survey.of(plan, fit, cluster, StoredStages(runner.Cluster(cluster), store))
    return totals_table(plan, _reported(by_slice), plausibility, fit_id_of(fit), survey)


def _has_applicability(fit: StoredFit) -> bool:
    """A fit without its plots has none, and neither has one whose outcomes share too few of them."""
    try:
        return fit.applicability is not None
    except InputError:
        return False


def _has_area(by_slice: list[Findings]) -> bool:
    return any(sums.area for findings in by_slice for sums in findings.sums.values())


def _reported(by_slice: list[Findings]) -> list[Findings]:
    """Give the warnings that the sums have found, and refuse sums of nothing."""
    for message in sorted({message for findings in by_slice for message in findings.warnings}):
        warn(message)
    if not _has_area(by_slice):
        raise InputError(
            "No zone holds a pixel that can be mapped. Check the zones' CRS and the rasters' nodata, and that they do "
            f"not all have {UNDEFINED}."
        )
    return by_slice


def _sum_pixels(plan: TotalsPlan, fit: StoredFit, store: Store | None, client: Client) -> list[Findings]:
    area = plan.area
    slice_count = len(plan.request.slices)
    _warn_of_areas(area.stack.grid)
    warn_of_aggregation_bias(area, plan.request, fit.draws)
    check_cluster(client, store, [partial(fit.store.open, KIND), *area.stack.probes()])
    with meter("Summing tiles", len(area.wanted) * slice_count) as advance:
        return [_sum_slice(client, plan, fit, number, store, advance) for number in range(slice_count)]


@contextmanager
def _held(plan: TotalsPlan | CellsPlan, fit: StoredFit, working: Location | None) -> Iterator[Store | None]:
    """The working store, if there is to be one."""
    slices = len(plan.request.slices)
    facts = {"slices": slices, "tiles": slices * len(plan.area.wanted) if isinstance(plan, TotalsPlan) else 0}
    with working_on(working, partial(plan.claim, fit.fingerprint), facts) as store:
        try:
            yield store
        except InputError:
            # If a raster has changed, nothing tells which of the tiles have read the new values.
            if store is not None and isinstance(plan, TotalsPlan) and plan.area.versions.changed():
                store.delete(totals_store.KIND)
            raise


def _sum_slice(
    client: Client, plan: TotalsPlan, fit: StoredFit, number: int, store: Store | None, advance: Advance
) -> Findings:
    """Sum one slice: one of the times, or the change between two."""
    area = plan.area
    findings = Findings()
    done = set()
    if store is not None:
        store = totals_store.of_slice(store, number)
        for tile, of_tile in stored_findings(store):
            findings.add(of_tile)
            done.add(tile)
        advance(len(done))
    spacing = _spacing(fit.model, area.stack.grid)
    recipe = TotalsRecipe(Recipe.of(fit, plan.request, plan.draws, plan.seed), number, spacing, plan.applicability)
    work = TileSumming(recipe, area.stack.at(number), plan.zones, plan.unit, store)
    for of_tiles in run_tiles(client, area, [tile for tile in area.wanted if tile not in done], work, "sum_tile"):
        for of_tile in of_tiles:
            findings.add(of_tile)
        refuse_too_many(len(findings.sums), plan.request, plan.draws)
        advance(len(of_tiles))
    area.versions.require_unchanged()
    return findings


def _spacing(model: FrozenModel, grid: Grid) -> float:
    """The spacing of the pixels near the plots, in the embedding space. Bounds do not change it."""
    centre = model.space.coordinates(np.array(model.extent.centre)[:, None])
    pixel = np.clip(np.nan_to_num(grid.locate(centre, model.space.crs)), 0, [[grid.height - 1], [grid.width - 1]])
    rows, columns = pixel + np.eye(2)  # the pixels below it and beside it, which lie a diagonal apart
    ends = model.space.embed(convert(grid.centres(rows, columns), grid.crs, model.space.crs))
    return float(f"{np.linalg.norm(ends[:, 0] - ends[:, 1]) / 2**0.5:.3g}")


def _warn_of_areas(grid: Grid) -> None:
    """Warn if the pixels' areas may not be what the user expects."""
    if grid.crs is None:
        warn("The map has no CRS, so for areas its coordinates are taken to be metres.")
    elif not grid.crs.is_geographic:
        ratio = grid.areas(np.array([grid.height // 2]), np.array([grid.width // 2]))[0] / grid.pixel_metres**2
        if abs(ratio - 1) > _TOLERATED_DISTORTION:
            warn(
                f"In {grid.crs.name}, a pixel's true area is {ratio:.3g} times its nominal one. Totals use the true "
                "area, so make sure that this is the right CRS."
            )
