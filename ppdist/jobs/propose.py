"""Where to measure next."""

from collections.abc import Sequence
from functools import partial
from typing import Any

import numpy as np
import pandas as pd
from distributed import Client

from ppdist import defaults
from ppdist.axes.space import convert
from ppdist.cluster.clients import connect
from ppdist.cluster.preflight import check_cluster
from ppdist.core.jit import Array
from ppdist.errors import InputError, require_choice, whole_number
from ppdist.io.files.location import PathLike
from ppdist.io.posterior import Posterior, at_plots, stored_fit
from ppdist.io.stores.posterior_store import StoredFit
from ppdist.io.tables.table import distinct_names
from ppdist.jobs.pixel_sample import PixelSample
from ppdist.jobs.self_checks import checked
from ppdist.jobs.summing.plan import TotalsPlan, plan_totals
from ppdist.prediction.at_plots.fitted import at_plots_quietly
from ppdist.prediction.proposal.greedy import Goal, Search, best_candidates
from ppdist.prediction.proposal.linearised import latents

# These are round numbers.
_MOST_PLOTS = 1000
_CANDIDATES = 2000  # and as many targets
_DRAWS = 50  # over which a plot's information is averaged
_RANDOM_DESIGNS = 3


def propose(
    posterior: Posterior | PathLike,
    rasters: Any = None,
    *,
    count: int,
    zones: Any = None,
    by: str | None = None,
    goal: str | None = None,
    grid: Any = None,
    resolution: float | None = None,
    crs: Any = None,
    bounds: Sequence[float] | str | None = None,
    mask: Any = None,
    nodata: Any = None,
    times: Any = None,
    seed: int = defaults.SEED,
    client: Client | None = None,
) -> pd.DataFrame:
    """Suggest places for new plots that most reduce the uncertainty of the map, or of some zones' totals.

    Such plots are no probability sample. They serve the model, but not the survey's own estimates.

    Parameters
    ----------
    posterior
        What `fit` returned, or the path or URL of its store. It must have kept its plots.
    rasters
        The covariates, as for `predict_raster`.
    count
        The number of new plots.
    zones, by
        Polygons or a raster of codes, and the polygons' column of names, as for `predict_totals`. The new plots lie
        in those zones.
    goal
        ``"totals"`` for the sum of the variances of the zones' totals, or ``"map"`` for the mean variance of the mean
        surface. The default is the first if there are `zones`.
    grid, resolution, crs, bounds, mask, nodata
        Which pixels there are, as for `predict_raster`.
    times
        For a model with time, the one time of the new plots and of the goal. By default, that of the latest plots.
    seed
        The seed of the 2,000 pixels among which the plots are chosen.
    client
        The Dask client that reads the rasters. By default the active one, or else this machine's cores.

    Returns
    -------
    pandas.DataFrame
        A row for each plot, the most useful first, with its `rank`, its coordinates in the plots' CRS, and any zone.
        `gain` is the share of today's variance that it is expected to remove after those before it. `sd_left` is what
        then remains of the SD, and `sd_left_at_random` what as many plots at random would leave.

    Examples
    --------
    >>> import numpy as np, pandas as pd, ppdist
    >>> rng = np.random.default_rng(0)
    >>> plots = pd.DataFrame(rng.uniform(0, 1000, (40, 2)) * [0.5, 1], columns=["x", "y"])
    >>> plots["height"] = 10 + 2 * np.sin(plots["y"] / 150) + plots["x"] / 200 + rng.normal(0, 0.3, 40)
    >>> posterior = ppdist.fit(ppdist.Model("height ~ 1", knots=25), plots, method="laplace", draws=100)
    >>> new = ppdist.propose(posterior, count=3, bounds=[0, 0, 1000, 1000], resolution=20)
    >>> bool((new["x"] > 500).all())  # the east has no plot yet
    True
    """
    fit = stored_fit(posterior)
    model = fit.model
    count = whole_number("count", count, 1, _MOST_PLOTS)
    goal = goal or ("map" if zones is None else "totals")
    require_choice("goal", goal, ("map", "totals"))
    if model.variation.is_dynamic:
        raise InputError("Plots cannot be proposed for a dynamic model. Fit the same plots without `dynamic=True`.")
    parts = at_plots(fit, whole_number("seed", seed, 0), _DRAWS).parts
    if times is None and model.clock is not None:
        times = model.clock.labels([model.clock.span[1]])
    pixels = {"grid": grid, "resolution": resolution, "crs": crs, "bounds": bounds, "mask": mask, "nodata": nodata}
    plan = plan_totals(model, rasters, zones=zones, by=by, times=times, **pixels)
    assert isinstance(plan, TotalsPlan)
    if len(plan.request.times) > 1:
        raise InputError("Plots are proposed for one time. Give only that in `times=`.")
    checked(fit, plan.request)

    rng = np.random.default_rng(seed)
    with connect(client) as cluster:
        check_cluster(cluster, None, plan.area.stack.probes())
        sample = PixelSample.of(plan, 2 * _CANDIDATES, cluster, rng)
    plan.area.versions.require_unchanged()
    candidates = np.flatnonzero(sample.is_second_half)
    pixel_numbers = np.unique(sample.pixels[:, candidates], axis=1, return_inverse=True)[1].ravel()
    if pixel_numbers.max() < count - 1:
        raise InputError(f"Only {pixel_numbers.max() + 1:,} pixels were found to choose from. Lower `count=`.")
    map_grid = plan.area.stack.grid
    coordinates = convert(map_grid.centres(*sample.pixels), map_grid.crs, model.space.crs)

    with at_plots_quietly():
        found = latents(parts, model.space.embed(coordinates), sample.data, rng)
        start = partial(Search, found, _goal(sample, is_totals=goal == "totals"))
        chosen, gains = best_candidates(start(), count, pixel_numbers)
        chances = sample.areas[candidates] / sample.areas[candidates].sum()
        at_random = [
            [*map(start().add, rng.choice(len(candidates), count, replace=False, p=chances))]
            for _ in range(_RANDOM_DESIGNS)
        ]
    if not np.isfinite(gains).all():
        raise InputError("The fit's variances overflow at some pixels, so no gain can be found. Look at its map.")
    columns = {"gain": gains, "sd_left": _sd_left(gains), "sd_left_at_random": _sd_left(np.mean(at_random, axis=0))}
    keys = None if zones is None else sample.keys[candidates[chosen]]
    return _table(fit, plan, coordinates[:, candidates[chosen]], keys, columns)


def _goal(sample: PixelSample, *, is_totals: bool) -> Goal:
    areas = (np.unique(sample.keys)[:, None] == sample.keys) * sample.areas
    return Goal(areas[:, ~sample.is_second_half], areas[:, sample.is_second_half], is_totals)


def _sd_left(gains: Any) -> Array:
    return np.sqrt(np.maximum(1 - np.cumsum(gains), 0))


def _table(fit: StoredFit, plan: TotalsPlan, xy: Array, keys: Array | None, columns: dict[str, Any]) -> pd.DataFrame:
    table = pd.DataFrame({"rank": np.arange(xy.shape[1]) + 1, **dict(zip(fit.model.coords, xy, strict=True))})
    if keys is not None:
        names = pd.DataFrame({"zone": keys}) if plan.names is None else plan.names.iloc[keys].reset_index(drop=True)
        table = table.join(names.set_axis(distinct_names(names.columns, [*table.columns, *columns]), axis=1))
    return table.assign(**columns)
