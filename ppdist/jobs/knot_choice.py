"""A fit's knots: the user's own, those of a design, or for the full process the plots themselves."""

from typing import Any

import numpy as np
import pandas as pd

from ppdist.core.jit import Array
from ppdist.errors import InputError
from ppdist.io.table_sources import read_table
from ppdist.io.tables import Table
from ppdist.model.knot_designs.placing import Placer
from ppdist.model.knot_designs.request import Request
from ppdist.model.knots import check_knots
from ppdist.model.process import Process
from ppdist.model.space import Extent, convert


def choose_knots(
    given: Any, process: Process, placer: Placer, coords: tuple[str, str], xy: Array
) -> tuple[Array, object]:
    """Their coordinates, and what the user gave for them."""
    space = placer.space
    if not process.spatial:
        return np.empty((2, 0)), None
    if process.is_dense:
        return xy[:, np.unique(space.embed(xy), axis=1, return_index=True)[1]], None
    if (request := Request.of(given)) is not None:
        knots = placer(request)
        return knots, [request.design, request.tolerance if request.design == "auto" else knots.shape[1]]
    table = _knot_table(given, coords)
    knots = table.coordinates()
    if (missing := np.isnan(knots[0] + knots[1])).any():
        raise InputError(f"{table.where(missing)}: a knot has no coordinates.")
    knots = convert(knots, table.crs, space.crs)
    space.check(knots, table.label)
    check_knots(space.embed(knots), Extent.of(placer.sites), table.label)
    return knots, knots


def _knot_table(knots: Any, coords: tuple[str, str]) -> Table:
    if isinstance(knots, np.ndarray | list | tuple):
        if np.ndim(np.array(knots, dtype=object)) != 2 or np.shape(knots)[1] != 2:
            raise InputError("An array of knots must have the shape (m, 2): one row of x and y for each knot.")
        knots = pd.DataFrame(knots, columns=list(coords))
    return read_table(knots, "knots", usual=coords)
