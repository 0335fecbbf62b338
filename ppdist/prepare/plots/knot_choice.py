"""A fit's knots: the user's own, those of a design, or for the full process the plots themselves."""

from dataclasses import replace
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from ppdist.axes.clock import Clock
from ppdist.axes.space import Extent, Space, convert
from ppdist.core.jit import Array
from ppdist.errors import InputError
from ppdist.io.tables.sources import read_table
from ppdist.io.tables.table import Table
from ppdist.io.tables.times import times_for
from ppdist.model.knots.geometry import KNOT_LIMIT, check_knots
from ppdist.model.knots.placing import Placer
from ppdist.model.knots.request import KnotRequest
from ppdist.model.process import Process
from ppdist.model.spec import Model
from ppdist.model.variation import Variation
from ppdist.prepare.plots.plot_rows import PlotRows

_DEFAULT_TIME_KNOTS = 6  # a round number, which with the default places gives 384 knots


class Knots(NamedTuple):
    coordinates: Array  # (2, m), in the CRS
    times: tuple[float, ...] = ()  # the time of each knot, in a space-time model
    given: object = None  # what stands for them in the store's digest: the user's coordinates, or a design and its size


def choose_knots(model: Model, process: Process, variation: Variation, placer: Placer, rows: PlotRows) -> Knots:
    """Read or place the knots that the model asks for. A model without a spatial process has none."""
    clock = variation.knot_clock
    if not process.spatial:
        return Knots(np.empty((2, 0)))
    if process.is_dense:
        return _at_plots(placer.space, clock, rows)
    request = KnotRequest.of(model.knots)
    if request is None:
        knots = _from_table(_knot_table(model.knots, rows.table.coords), placer, clock, model.time_knots)
    else:
        knots = _from_design(request, placer, process.default_knots(variation.default_knots))
    if clock is None or knots.times:
        return knots
    return _repeated_over_time(knots, np.unique(rows.data[clock.column]), model.time_knots)


def _at_plots(space: Space, clock: Clock | None, rows: PlotRows) -> Knots:
    """A knot at each distinct site of the plots."""
    xy = np.array([rows.data[name] for name in rows.table.coords])
    if clock is None:
        _, first = np.unique(space.embed(xy), axis=1, return_index=True)
        return Knots(xy[:, first])
    times = rows.data[clock.column]
    _, first = np.unique(np.vstack([space.embed(xy), times]), axis=1, return_index=True)
    return Knots(xy[:, first], tuple(times[first].tolist()))


def _from_design(request: KnotRequest, placer: Placer, default_count: int) -> Knots:
    if request.design == "auto":
        return Knots(placer(request), given=[request.design, request.tolerance])
    if request.count is None:
        request = replace(request, count=min(default_count, placer.sites.shape[1]))
    coordinates = placer(request)
    return Knots(coordinates, given=[request.design, coordinates.shape[1]])


def _knot_table(knots: Any, coords: tuple[str, str]) -> Table:
    if isinstance(knots, np.ndarray | list | tuple):
        if np.ndim(np.array(knots, dtype=object)) != 2 or np.shape(knots)[1] != 2:
            raise InputError("An array of knots must have the shape (m, 2): one row of x and y for each knot.")
        knots = pd.DataFrame(knots, columns=list(coords))
    return read_table(knots, "knots", usual=coords)


def _from_table(table: Table, placer: Placer, clock: Clock | None, time_knots: int | None) -> Knots:
    """A user's own knots, checked and in the plots' CRS. They have times if the table has the clock's column."""
    space = placer.space
    coordinates = table.coordinates()
    times = times_for(clock, table) if clock and table.has(clock.column) else None
    missing = np.isnan(coordinates[0]) | np.isnan(coordinates[1])
    if times is not None:
        missing |= np.isnan(times)
    if missing.any():
        raise InputError(f"{table.where(missing)}: a knot has no coordinates{'' if times is None else ' or no time'}.")
    coordinates = convert(coordinates, table.crs, space.crs)
    space.check(coordinates, table.label)
    check_knots(space.embed(coordinates), Extent.of(placer.sites), table.label, times)
    if times is None:
        return Knots(coordinates, given=coordinates)
    if time_knots is not None:
        raise InputError(f"{table.label} gives each knot's time, so it goes with no `time_knots=`.")
    return Knots(coordinates, tuple(times.tolist()), given=coordinates)


def _repeated_over_time(knots: Knots, distinct_times: Array, time_knots: int | None) -> Knots:
    """Give each place a knot at several times."""
    times = _knot_times(distinct_times, time_knots)
    places = knots.coordinates.shape[1]
    if len(times) * places > KNOT_LIMIT:
        raise InputError(
            f"{places:,} places at {len(times):,} times are more than the limit of {KNOT_LIMIT:,} knots. Use "
            "fewer, or `dynamic=True`."
        )
    return Knots(np.tile(knots.coordinates, len(times)), tuple(np.repeat(times, places).tolist()), knots.given)


def _knot_times(distinct_times: Array, count: int | None) -> Array:
    """The middles of `count` equal runs of the plots' distinct times. With as many runs as times, they are those."""
    available = len(distinct_times)
    if count is None:
        count = min(_DEFAULT_TIME_KNOTS, available)
    if count > available:
        raise InputError(f"`time_knots=` is {count:,}, but the plots have only {available:,} distinct times.")
    ranks = (np.arange(count) + 0.5) * available / count - 0.5
    return np.interp(ranks, np.arange(available), distinct_times)
