"""A fit's knots: the user's own, those of a design, or for the full process the plots themselves."""

from dataclasses import replace
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from ppdist.axes.space import Extent, convert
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

_FEWER_PLACES, _TIMES = 64, 6  # the defaults where each knot costs more


class Knots(NamedTuple):
    places: Array  # (2, m) coordinates
    times: tuple[float, ...]  # for a space-time kernel
    given: object  # what the user gave for them


def choose_knots(model: Model, process: Process, variation: Variation, placer: Placer, rows: PlotRows) -> Knots:
    space, coords, clock = placer.space, rows.table.coords, None if variation.is_dynamic else variation.clock
    times = np.empty((0, len(rows.table.frame))) if clock is None else rows.data[clock.column][None]
    if not process.spatial:
        return Knots(np.empty((2, 0)), (), None)
    if process.is_dense:
        xy = np.array([rows.data[name] for name in coords])
        first = np.unique(np.vstack([space.embed(xy), times]), axis=1, return_index=True)[1]
        return Knots(xy[:, first], tuple(times[:, first].ravel().tolist()), None)
    if (request := KnotRequest.of(model.knots)) is not None:
        if variation.name and request.count is None and request.design != "auto":
            request = replace(request, count=min(_FEWER_PLACES, placer.sites.shape[1]))
        places = placer(request)
        given: object = [request.design, request.tolerance if request.design == "auto" else places.shape[1]]
    else:
        table = _knot_table(model.knots, coords)
        places, own = table.coordinates(), times_for(clock, table) if clock and table.has(clock.column) else None
        if (missing := np.isnan(places[0] + places[1] + (0 if own is None else own))).any():
            raise InputError(
                f"{table.where(missing)}: a knot has no coordinates{'' if own is None else ' or no time'}."
            )
        given = places = convert(places, table.crs, space.crs)
        space.check(places, table.label)
        check_knots(space.embed(places), Extent.of(placer.sites), table.label, own)
        if own is not None and model.time_knots is not None:
            raise InputError(f"{table.label} gives each knot's time, so it goes with no time_knots.")
        if own is not None:
            return Knots(places, tuple(own.tolist()), given)
    if clock is None:
        return Knots(places, (), given)
    layers = _spread(np.unique(times), model.time_knots)
    if len(layers) * places.shape[1] > KNOT_LIMIT:
        raise InputError(
            f"{places.shape[1]:,} places at {len(layers):,} times are more than the limit of {KNOT_LIMIT:,} knots. Use "
            "fewer, or --dynamic."
        )
    return Knots(np.tile(places, len(layers)), tuple(np.repeat(layers, places.shape[1]).tolist()), given)


def _spread(times: Array, count: int | None) -> Array:
    """The distinct times themselves, or else the middles of equal runs of them."""
    if (count or 0) > len(times):
        raise InputError(f"time_knots is {count:,}, but the plots have only {len(times):,} distinct times.")
    count = count or min(_TIMES, len(times))
    return np.interp((np.arange(count) + 0.5) * len(times) / count - 0.5, np.arange(len(times)), times)


def _knot_table(knots: Any, coords: tuple[str, str]) -> Table:
    if isinstance(knots, np.ndarray | list | tuple):
        if np.ndim(np.array(knots, dtype=object)) != 2 or np.shape(knots)[1] != 2:
            raise InputError("An array of knots must have the shape (m, 2): one row of x and y for each knot.")
        knots = pd.DataFrame(knots, columns=list(coords))
    return read_table(knots, "knots", usual=coords)
