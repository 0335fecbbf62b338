"""The grid of an xarray object, from its coordinates and from the CRS that it declares."""

import numpy as np
import pyproj
import xarray as xr
from affine import Affine

from ppdist.axes.space import parse_crs
from ppdist.errors import InputError
from ppdist.io.rasters.grid import Grid
from ppdist.io.rasters.readers import cf_coordinates

# Coordinates may stray from even spacing by less than this round share of a pixel, as rounded ones do.
_UNEVENNESS = 0.05


def array_grid(array: xr.DataArray, spatial: tuple[str, str], label: str) -> Grid:
    """Find the grid of an array whose `spatial` dimensions run north and east. `label` names it in messages."""
    y_dim, x_dim = spatial
    in_degrees = cf_coordinates.is_longitude(array[x_dim])
    if in_degrees and x_dim in array.coords:
        array = array.assign_coords({x_dim: cf_coordinates.unwrapped(array[x_dim])})
        array = array.rio.set_spatial_dims(x_dim, y_dim)
    transform = _transform(array, spatial, label)
    unit = cf_coordinates.declared_unit(array, spatial)
    crs = _declared_crs(array, unit)
    if crs is None and in_degrees:
        crs = parse_crs(4326)
    return Grid(transform, array.sizes[y_dim], array.sizes[x_dim], None, unit).in_crs(crs)


def _transform(array: xr.DataArray, spatial: tuple[str, str], label: str) -> Affine:
    """Derive the transform from the coordinates where possible, because a selection leaves a stored one stale."""
    stored = array.rio.transform()
    if stored.b == stored.d == 0:
        for dim in spatial:
            _require_even_spacing(array, dim, label)
        return array.rio.transform(recalc=True)
    if {"xc", "yc"} <= set(array.coords) and min(array.sizes[dim] for dim in spatial) > 1:
        return _rotated_transform(array, spatial)
    return stored


def _require_even_spacing(array: xr.DataArray, dim: str, label: str) -> None:
    if dim not in array.coords:
        raise InputError(f"Of {label}, the dimension {dim!r} has no coordinates, so its place is unknown.")
    steps = np.diff(array[dim].to_numpy().astype(np.float64))
    if len(steps) and np.abs(np.cumsum(steps - steps.mean())).max() >= _UNEVENNESS * abs(steps.mean()):
        raise InputError(f"Of {label}, the coordinate {dim!r} is not evenly spaced. Resample it to a grid.")


def _rotated_transform(array: xr.DataArray, spatial: tuple[str, str]) -> Affine:
    """Derive a rotated grid's transform from `xc` and `yc`, the coordinates that rioxarray gives for every pixel."""
    centres = np.array([array[name].transpose(*spatial)[:2, :2] for name in ("xc", "yc")])  # (x or y, row, column)
    first = centres[:, 0, 0]
    across = centres[:, 0, 1] - first
    down = centres[:, 1, 0] - first
    corner = first - (across + down) / 2
    coefficients = np.column_stack([across, down, corner]).ravel().tolist()
    return Affine(*coefficients)


def _declared_crs(array: xr.DataArray, unit: float | None) -> pyproj.CRS | None:
    """The CRS of the array's grid mapping, or else that of the attribute which GDAL's Zarr driver writes."""
    crs = cf_coordinates.crs_with_scaled_origin(array, unit)
    if crs is None and array.rio.crs:
        crs = parse_crs(array.rio.crs.to_wkt(version="WKT2_2019"))
    from_gdal = array.attrs.get("_CRS")
    if crs is None and isinstance(from_gdal, dict):
        crs = parse_crs(from_gdal.get("wkt"))
    return crs
