"""What the CF conventions let a raster declare about its coordinates: their role, units, bounds and dates."""

import re
from contextlib import suppress
from typing import Any

import numpy as np
import pyproj
import rioxarray.exceptions
import xarray as xr

from ppdist.axes import calendar
from ppdist.core.jit import Array
from ppdist.errors import InputError, listing, warn

PERIOD = ("period start", "period end")  # the names of the coordinates that `with_bounds_applied` adds along time
_AXIS_NAMES = (("y", "x"), ("lat", "lon"), ("latitude", "longitude"), ("northing", "easting"))
_NORTH = r"degrees?_?n(orth)?"  # the units of latitude, in each of CF's spellings
_EAST = r"degrees?_?e(ast)?"  # the units of longitude
_METRES_IN = {r"m|met(er|re)s?": 1.0, r"km|kilomet(er|re)s?": 1000.0, r"ft|f(oo|ee)t": 0.3048}
_EARTH_METRES = 4.1e7  # the Earth's circumference, rounded up. No projected coordinate is larger.


def spatial_dimensions(source: xr.DataArray | xr.Dataset, label: str) -> tuple[str, str]:
    """The names of the dimensions that run north and east."""
    with suppress(rioxarray.exceptions.DimensionError):
        return source.rio.y_dim, source.rio.x_dim
    names = {str(dim).lower(): str(dim) for dim in source.dims}
    for north, east in _AXIS_NAMES:
        if north in names and east in names:
            return names[north], names[east]
    latitudes = [name for name in names.values() if re.fullmatch(_NORTH, _units(source[name]))]
    longitudes = [name for name in names.values() if is_longitude(source[name])]
    if len(latitudes) == len(longitudes) == 1:
        return latitudes[0], longitudes[0]
    raise InputError(f"Of {label}, two dimensions must be y and x. It has {listing(source.dims)}.")


def _units(coordinate: xr.DataArray) -> str:
    return str(coordinate.attrs.get("units", "")).strip().lower()


def is_longitude(coordinate: xr.DataArray) -> bool:
    """Whether a coordinate's name or units say that it is a longitude, and its values allow that."""
    declared = str(coordinate.name).lower() in ("lon", "longitude") or re.fullmatch(_EAST, _units(coordinate))
    return bool(declared) and coordinate.dtype.kind in "iuf" and bool((np.abs(coordinate) <= 720).all())


def unwrapped(longitudes: xr.DataArray) -> xr.DataArray:
    """Longitudes without the jump of 360° that they make where a raster crosses Greenwich or the antimeridian."""
    values = longitudes.to_numpy()
    if not (np.abs(np.diff(values)) > 180).any():
        return longitudes
    return longitudes.copy(data=np.unwrap(values.astype(np.float64), period=360))


def declared_unit(array: xr.DataArray, spatial: tuple[str, str]) -> float | None:
    """The length in metres of the unit that both projected coordinates declare, or None.

    The attribute outlives a conversion of the values, so a unit that would put the raster off the Earth is ignored.
    """
    lengths = {_length_of(_units(array[dim])) for dim in spatial}
    length = lengths.pop() if len(lengths) == 1 else None
    if length is None or length * max(float(np.abs(array[dim]).max()) for dim in spatial) > _EARTH_METRES:
        return None
    return length


def _length_of(units: str) -> float | None:
    """The metres in a unit of length such as "km" or "100 m", or None for any other unit."""
    for pattern, metres in _METRES_IN.items():
        match = re.fullmatch(rf"(?:(\d+\.?\d*)\s*)?(?:{pattern})", units)
        if match:
            return metres * float(match[1] or 1)
    return None


def crs_with_scaled_origin(array: xr.DataArray, unit: float | None) -> pyproj.CRS | None:
    """The CRS of a grid mapping whose false easting and northing are in the coordinates' `unit`, as CF has them.

    It is None if the usual reading, in metres, is right: a WKT is given, or the numbers are too large for that unit.
    """
    mapping: dict[str, Any] = dict(getattr(array.coords.get(array.rio.grid_mapping), "attrs", {}))
    origin = {name: float(mapping[name]) for name in ("false_easting", "false_northing") if mapping.get(name)}
    if unit is None or unit == 1.0 or not origin or mapping.keys() & {"crs_wkt", "spatial_ref"}:
        return None
    if unit * max(map(abs, origin.values())) > _EARTH_METRES:
        return None
    return pyproj.CRS.from_cf(mapping | {name: unit * value for name, value in origin.items()})


def with_bounds_applied(source: xr.Dataset, spatial: tuple[str, str]) -> xr.Dataset:
    """Move spatial coordinates to the middle of their bounds, and add the `PERIOD` of each time that has bounds."""
    for dim in source.dims:
        bounds = _bounds_of(source, str(dim))
        if bounds is None:
            continue
        coordinate = source[dim]
        if dim in spatial:
            source = source.assign_coords({dim: _centred(coordinate, bounds)})
            continue
        dates = dates_of(xr.DataArray(bounds, attrs=coordinate.attrs), quietly=True)
        if dates is not None and (dates[:, 0] != dates[:, 1]).all():
            years = np.sort(calendar.years_of(dates), axis=1)
            source = source.assign_coords({name: (dim, ends) for name, ends in zip(PERIOD, years.T, strict=True)})
    return source


def _bounds_of(source: xr.Dataset, dim: str) -> Array | None:
    """The (n, 2) bounds of a dimension's coordinate, if it names any that still belong to it."""
    name = source[dim].attrs.get("bounds") or source[dim].encoding.get("bounds")
    if not isinstance(name, str) or name not in source.variables:
        return None
    bounds = source[name]
    if dim not in bounds.dims or bounds.ndim != 2 or bounds.size != 2 * source.sizes[dim]:
        return None
    return bounds.transpose(dim, ...).to_numpy()


def _centred(coordinate: xr.DataArray, bounds: Array) -> xr.DataArray:
    """Move a coordinate, which may mark any point of its cells such as a corner, to the middle of their bounds.

    A shift of less than 5% of a cell is taken for rounding, and one of more than 55% for bounds that are stale. The
    medians pass over cells that are cut at a pole.
    """
    shift = float(np.median(bounds.mean(axis=1) - coordinate.to_numpy()))
    width = float(np.median(np.ptp(bounds, axis=1)))
    if not 0.05 * width < abs(shift) <= 0.55 * width:
        return coordinate
    return coordinate.copy(data=coordinate.to_numpy() + shift)


def dates_of(coordinate: xr.DataArray, *, quietly: bool = False) -> Array | None:
    """A coordinate's values as dates, or None if they are no dates or are of a calendar that cannot be read.

    Such a calendar gets a warning, unless `quietly` is set.
    """
    if " since " in str(coordinate.attrs.get("units")):
        attributes = {name: coordinate.attrs[name] for name in ("units", "calendar") if name in coordinate.attrs}
        try:
            encoded = xr.Dataset({"dates": (coordinate.dims, coordinate.to_numpy(), attributes)})
            coordinate = xr.decode_cf(encoded)["dates"]
        except (ValueError, OverflowError, ImportError):
            coordinate = coordinate.astype(object)
        if coordinate.dtype.kind != "M" and not quietly:
            how = f"{attributes['units']!r} of the calendar {attributes.get('calendar', 'standard')!r}"
            warn(f"Times in {how} cannot be read, so those layers have none. Convert them to days of the usual one.")
    return coordinate.to_numpy().astype("datetime64[s]") if coordinate.dtype.kind == "M" else None
