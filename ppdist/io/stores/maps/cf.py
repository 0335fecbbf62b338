"""A map's coordinates and metadata in the Climate and Forecast (CF) conventions, as xarray and rioxarray read them."""

from typing import Any

import numpy as np

from ppdist.core.jit import Array
from ppdist.io.rasters.grid import Grid
from ppdist.prediction.outputs.layout import MOST_LIKELY, Layout, Variable

# The name of the scalar coordinate whose attributes hold the CRS and the transform.
GRID_MAPPING = "spatial_ref"

# The values of a coordinate, and its attributes.
Coordinate = tuple[Array, dict[str, Any]]


def axes(grid: Grid) -> dict[str, Coordinate]:
    """The `x` and `y` coordinates of the pixel centres. A rotated grid has neither, only its transform."""
    if grid.transform.b or grid.transform.d:
        return {}
    columns = np.arange(grid.width)
    rows = np.arange(grid.height)
    x, _ = grid.centres(np.zeros_like(columns), columns)
    _, y = grid.centres(rows, np.zeros_like(rows))
    crs_axes = {} if grid.crs is None else {axis.get("axis"): axis for axis in grid.crs.cs_to_cf()}
    return {
        "x": (x, {"axis": "X", **crs_axes.get("X", {})}),
        "y": (y, {"axis": "Y", **crs_axes.get("Y", {})}),
    }


def encoded(labels: list[Any]) -> Coordinate:
    """A coordinate other than `x` and `y`, in the form in which it is stored. Dates become seconds since 1970."""
    values = np.array(labels, dtype=object if isinstance(labels[0], str) else None)
    if values.dtype.kind != "M":
        return values, {}
    attributes = {"units": "seconds since 1970-01-01", "calendar": "proleptic_gregorian", "axis": "T"}
    return values.astype(np.int64), attributes


def grid_mapping(grid: Grid) -> dict[str, Any]:
    """The attributes of the `GRID_MAPPING` coordinate: the CRS if there is one, and GDAL's form of the transform."""
    crs = {} if grid.crs is None else {**grid.crs.to_cf(), "spatial_ref": grid.crs.to_wkt()}
    return crs | {"GeoTransform": " ".join(repr(float(term)) for term in grid.transform.to_gdal())}


def description(layout: Layout, variable: Variable) -> dict[str, Any]:
    """The attributes that say what a variable means. Those of the most likely class also name each code."""
    if variable.name != MOST_LIKELY:
        return {"long_name": variable.meaning}
    words = ["_".join(label.split()) for label in layout.classes]
    return {"long_name": variable.meaning, "flag_values": layout.codes, "flag_meanings": " ".join(words)}
