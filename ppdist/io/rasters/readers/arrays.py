"""Bands of xarray objects, in memory or lazy.

Attributes outlive the selections and arithmetic that make them wrong, so coordinates are trusted before them.
"""

from dataclasses import dataclass, field, replace
from typing import Any

import dask
import dask.base
import numpy as np
import xarray as xr
from affine import Affine

from ppdist.axes.space import parse_crs
from ppdist.core.jit import Array
from ppdist.errors import InputError, listing
from ppdist.io.files.fingerprint import digest
from ppdist.io.files.location import Location
from ppdist.io.rasters.grid import Grid, Window
from ppdist.io.rasters.layers import Packing
from ppdist.io.rasters.readers import cf_coordinates, cf_values
from ppdist.io.rasters.readers.gdal import OpenFiles


@dataclass(frozen=True)
class ArrayBand:
    """A band of an xarray object."""

    array: xr.Variable  # (rows, columns): the whole grid, or after `crop` just one window
    nodata: float | None
    pending: Packing  # what is still to be applied to the array
    packing: Packing  # what turns the stored numbers into true units, whether xarray has applied it or not
    fill: float | None  # a stored number that marks gaps besides `nodata`
    valid: tuple[float, float]
    description: str | None
    source_name: str | None
    label: str
    grid: Grid
    origin: str | None  # the file that it was opened from
    period: tuple[float, float] | None = None
    category_names: dict[int, str] = field(default_factory=dict)
    corner: tuple[int, int] = (0, 0)  # the row and column at which the array starts
    stamp: str | None = None  # stands for the values of a store, which are too many to read
    array_name: str | None = None  # in the Zarr group that it was opened from

    def read(self, window: Window, files: OpenFiles) -> Array:
        stored = self._part(window).compute(scheduler="synchronous").to_numpy()
        values = stored.astype(np.float64)
        if self.nodata is not None:
            # The lowest float32 is declared to any number of digits.
            rounded = abs(self.nodata) > 1e38 and values * np.sign(self.nodata) > 1e38
            values[(stored == np.asarray(self.nodata).astype(stored.dtype)) | rounded] = np.nan
        values = values * self.pending.scale + self.pending.offset
        if self.fill is not None:
            values[self.packing.holds(values, self.fill)] = np.nan
        return np.where((values < self.valid[0]) | (values > self.valid[1]), np.nan, values)

    def categories(self) -> dict[int, str]:
        return self.category_names

    def _part(self, window: Window) -> xr.Variable:
        return self.array[
            *(slice(each.start - at, each.stop - at) for each, at in zip(window, self.corner, strict=True))
        ]

    def crop(self, window: Window) -> "ArrayBand":
        """What a task needs for one window, so that the whole array does not travel with each."""
        part = self._part(window)
        if part.chunks is not None:
            part = part.copy(deep=False, data=dask.optimize(part.data)[0])
        return replace(self, array=part, corner=(window[0].start, window[1].start))

    def fingerprint(self) -> str:
        decoding = self.nodata, self.pending.scale, self.pending.offset
        if self.stamp is not None:
            return digest(decoding, self.stamp)
        if self.array.chunks is not None:
            return digest(decoding, dask.base.tokenize(self.array))
        rows = (self.array[start : start + 256].to_numpy() for start in range(0, self.grid.height, 256))
        return digest(decoding, *map(digest, rows))

    def files(self) -> list[Location]:
        if self.origin is None:
            return []
        origin = Location.of(self.origin)
        return [origin] if self.array_name is None else [origin, origin / self.array_name]


def array_bands(source: xr.DataArray | xr.Dataset) -> list[ArrayBand]:
    """A band for each variable that has both spatial dimensions, and for each step along one further dimension."""
    name = getattr(source, "name", None) if isinstance(source, xr.DataArray) else None
    label = "the array" if name is None else f"the array {str(name)!r}"
    spatial = cf_coordinates.spatial_dimensions(source, label)
    if isinstance(source, xr.Dataset):
        source = cf_coordinates.with_bounds_applied(source, spatial)
    source = source.copy().rio.set_spatial_dims(*spatial[::-1])
    if isinstance(source, xr.Dataset):
        # Unless it was opened with decode_coords="all", a Dataset holds its CRS as one more variable.
        source = source.set_coords([key for key, variable in source.data_vars.items() if not variable.ndim])
        arrays = (array for array in source.data_vars.values() if set(spatial) <= set(array.dims))
        return [band for array in arrays for band in array_bands(array.rio.set_spatial_dims(*spatial[::-1]))]
    if not source.size:
        raise InputError(f"There are no pixels in {label}. To select from a north-up raster, give y from high to low.")
    grid, nodata = _grid_of(source, spatial, label), source.rio.nodata
    others = [dim for dim in source.dims if dim not in spatial]
    stacked = [dim for dim in others if source.sizes[dim] > 1]
    if len(stacked) > 1:
        raise InputError(f"Of {label}, select one layer or one stack of bands. It has {listing(source.dims)}.")
    array = source.squeeze([dim for dim in others if dim not in stacked])
    layers = [array.isel({stacked[0]: i}) for i in range(array.sizes[stacked[0]])] if stacked else [array]
    bands = []
    for number, layer in enumerate(layers, 1):
        pending = _pending_packing(layer, label)
        packing = cf_values.applied_packing(source) if pending == Packing() else pending
        band = ArrayBand(
            array=layer.variable.transpose(*spatial),
            nodata=None if nodata is None or np.isnan(nodata) else nodata,
            pending=pending,
            packing=packing,
            fill=cf_values.implicit_fill(source),
            valid=cf_values.valid_range(source, packing),
            description=_description(layer, stacked),
            source_name=None if stacked or name is None else str(name),
            label=f"band {number} of {label}" if stacked else label,
            grid=grid,
            origin=source.encoding.get("source"),
            period=_period(layer),
            category_names=cf_values.category_names(source.attrs),
        )
        bands.append(band)
    return bands


def _period(layer: xr.DataArray) -> tuple[float, float] | None:
    start, end = cf_coordinates.PERIOD
    return (float(layer[start]), float(layer[end])) if start in layer.coords else None


def _own(layer: xr.DataArray, values: Any) -> Any:
    """Of an attribute that rioxarray gave for each band of a file, this layer's entry, if that can be told."""
    band = layer.coords.get("band")
    known = band is not None and band.dtype.kind in "iu" and 1 <= int(band) <= len(values)
    return values[int(layer["band"]) - 1] if known else None


def _description(layer: xr.DataArray, stacked: list[Any]) -> str | None:
    for dim in stacked or ["band"]:
        if dim in layer.coords and isinstance(label := layer[dim].item(), str):
            return label
        if stacked and dim != "band" and dim in layer.coords and (time := _time_of(layer[dim])):
            return f"{'' if layer.name is None else layer.name} {time}".strip()
    described = layer.attrs.get("long_name")
    if isinstance(described, tuple | list):
        return _own(layer, described)
    return None if stacked else described


def _time_of(coordinate: xr.DataArray) -> str | None:
    """A scalar coordinate as text, if it is a date or a number."""
    if coordinate.dtype.kind in "iuf" and " since " not in str(coordinate.attrs.get("units")):
        return f"{coordinate.item():.12g}"
    date = cf_coordinates.dates_of(coordinate)
    return None if date is None else str(date)


def _pending_packing(layer: xr.DataArray, label: str) -> Packing:
    """The scale and offset that are still to be applied."""
    scale, offset = (
        _own(layer, layer.attrs[several]) if several in layer.attrs else layer.attrs.get(single, neutral)
        for single, several, neutral in (("scale_factor", "scales", 1.0), ("add_offset", "offsets", 0.0))
    )
    if (scale, offset) != (1, 0) and (layer.dtype.kind == "f" or scale is None or offset is None):
        raise InputError(
            f"The attributes of {label} give a scale or an offset, but do not show whether it has been applied. "
            "Pass the file's path, or open it with mask_and_scale=True, or scale it and drop those attributes."
        )
    return Packing(float(scale), float(offset))


def _grid_of(array: xr.DataArray, spatial: tuple[str, str], label: str) -> Grid:
    in_degrees = cf_coordinates.is_longitude(array[spatial[1]])
    if in_degrees and spatial[1] in array.coords:
        array = array.assign_coords({spatial[1]: cf_coordinates.unwrapped(array[spatial[1]])})
        array = array.rio.set_spatial_dims(*spatial[::-1])
    transform = array.rio.transform()
    if transform.b == transform.d == 0:
        for dim in spatial:
            if dim not in array.coords:
                raise InputError(f"Of {label}, the dimension {dim!r} has no coordinates, so its place is unknown.")
            steps = np.diff(array[dim].to_numpy().astype(np.float64))
            if len(steps) and np.abs(np.cumsum(steps - steps.mean())).max() >= 0.05 * abs(steps.mean()):
                raise InputError(f"Of {label}, the coordinate {dim!r} is not evenly spaced. Resample it to a grid.")
        transform = array.rio.transform(recalc=True)
    elif {"xc", "yc"} <= set(array.coords) and min(array.sizes[dim] for dim in spatial) > 1:
        corner = np.array([array[name].transpose(*spatial)[:2, :2] for name in ("xc", "yc")])
        across, down = corner[:, 0, 1] - corner[:, 0, 0], corner[:, 1, 0] - corner[:, 0, 0]
        transform = Affine(*np.column_stack([across, down, corner[:, 0, 0] - (across + down) / 2]).ravel().tolist())
    unit = cf_coordinates.declared_unit(array, spatial)
    crs = cf_coordinates.crs_with_scaled_origin(array, unit)
    if crs is None and array.rio.crs:
        crs = parse_crs(array.rio.crs.to_wkt(version="WKT2_2019"))
    if crs is None and isinstance(by_gdal := array.attrs.get("_CRS"), dict):
        crs = parse_crs(by_gdal.get("wkt"))
    if crs is None and in_degrees:
        crs = parse_crs(4326)
    return Grid(transform, array.sizes[spatial[0]], array.sizes[spatial[1]], None, unit).in_crs(crs)
