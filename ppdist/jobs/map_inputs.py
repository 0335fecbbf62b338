"""Opening the rasters of a map, and checking them against the fit before any tile is computed."""

from dataclasses import replace
from typing import Any

import numpy as np

from ppdist.errors import InputError, listing, warn
from ppdist.io.grid import Grid
from ppdist.io.rasters import RasterStack, open_stack
from ppdist.model.frozen import FrozenModel
from ppdist.model.levels import level_number
from ppdist.model.space import Space, convert
from ppdist.model.subject import Subject


def covariate_stack(subject: Subject, rasters: Any) -> RasterStack:
    model = subject.model
    for name, levels in subject.label_columns.items():
        if all(level_number(level) is None for level in levels):
            raise InputError(
                f"The category {name!r} was fitted with the labels {listing(levels, most=4)}, but a raster holds "
                f"numbers. Give the plots the raster's codes, and fit again"
                + (f" with C({name})." if name in subject.covariates else ".")
            )
    purposes = {name: subject.purpose(name) for name in subject.columns if name not in subject.covariates}
    stack = open_stack(rasters, subject.columns, optional=model.coords, purposes=purposes)
    label = next(iter(stack.bands.values())).label
    if stack.grid.crs is None and model.space.crs is not None:
        warn(f"{label} has no CRS, and is taken to be in that of the plots, {model.space.crs.name}.")
        stack = replace(stack, grid=replace(stack.grid, crs=model.space.crs))
    model.space.require_convertible(stack.grid.crs, label)
    _refuse_far(model, stack.grid, label)
    return stack


def _refuse_far(model: FrozenModel, grid: Grid, label: str) -> None:
    centre = model.space.coordinates(np.array(model.extent.centre)[:, None])
    seen = convert(centre, model.space.crs, grid.crs)
    if Space(grid.crs).geographic:  # the raster may count longitude from 0 or from -180
        seen = seen + np.array([[0, -360, 360], [0, 0, 0]])
    rows, columns = np.clip(grid.pixels(seen), 0, [[grid.height - 1], [grid.width - 1]])
    nearest = model.space.embed(convert(grid.centres(rows, columns), grid.crs, model.space.crs))
    inside = (np.abs(grid.pixels(seen) - [rows, columns]) <= 0.5).all(axis=0)
    if model.extent.is_far(nearest).all() and not inside.any():
        gap = np.fmin.reduce(model.extent.gap(nearest))
        distance = f"{gap:,.0f} map units" if np.isfinite(gap) else "outside the CRS"
        raise InputError(
            f"{label} is far from the plots ({distance}). The plots are around ({centre[0, 0]:.8g}, "
            f"{centre[1, 0]:.8g}), and the raster has {grid}. Check both CRSs and the order of the coordinates."
        )
