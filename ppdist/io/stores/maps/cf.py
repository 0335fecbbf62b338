"""A grid in the CF conventions, as xarray and rioxarray read them."""

from typing import Any

import numpy as np

from ppdist.core.jit import Array
from ppdist.io.rasters.grid import Grid
from ppdist.prediction.outputs.layout import MOST_LIKELY, Layout, Variable

GRID_MAPPING = "spatial_ref"


def axes(grid: Grid) -> dict[str, tuple[Array, dict[str, Any]]]:
    """The coordinates of pixel centres, with their attributes. A rotated grid has none, only its transform."""
    if grid.transform.b or grid.transform.d:
        return {}
    columns, rows = np.arange(grid.width), np.arange(grid.height)
    centres = {"x": grid.centres(0 * columns, columns)[0], "y": grid.centres(rows, 0 * rows)[1]}
    described = {} if grid.crs is None else {axis.get("axis"): axis for axis in grid.crs.cs_to_cf()}
    return {
        name: (values, {"axis": name.upper(), **described.get(name.upper(), {})}) for name, values in centres.items()
    }


def encoded(labels: list[Any]) -> tuple[Array, dict[str, Any]]:
    """Any other coordinate, with its attributes."""
    values = np.array(labels, dtype=object if isinstance(labels[0], str) else None)
    if values.dtype.kind != "M":
        return values, {}
    return values.astype(np.int64), {
        "units": "seconds since 1970-01-01",
        "calendar": "proleptic_gregorian",
        "axis": "T",
    }


def grid_mapping(grid: Grid) -> dict[str, Any]:
    mapping = {} if grid.crs is None else {**grid.crs.to_cf(), "spatial_ref": grid.crs.to_wkt()}
    return mapping | {"GeoTransform": " ".join(repr(float(term)) for term in grid.transform.to_gdal())}


def description(layout: Layout, variable: Variable) -> dict[str, Any]:
    if variable.name != MOST_LIKELY:
        return {"long_name": variable.meaning}
    words = " ".join("_".join(label.split()) for label in layout.classes)
    return {"long_name": variable.meaning, "flag_values": layout.codes, "flag_meanings": words}
