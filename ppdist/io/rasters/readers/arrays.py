"""Bands of xarray objects, in memory or lazy.

Attributes outlive the selections and arithmetic that make them wrong, so coordinates are trusted before them.
"""

from dataclasses import dataclass, field, replace
from typing import Any

import dask
import dask.base
import numpy as np
import xarray as xr

from ppdist.core.jit import Array
from ppdist.errors import InputError, listing
from ppdist.io.files.fingerprint import digest
from ppdist.io.files.location import Location
from ppdist.io.rasters.grid import Grid, Window
from ppdist.io.rasters.layers import FLOAT32_END, Packing
from ppdist.io.rasters.readers import cf_coordinates, cf_values
from ppdist.io.rasters.readers.array_grids import array_grid
from ppdist.io.rasters.readers.gdal import OpenFiles


@dataclass(frozen=True)
class ArrayBand:
    """A band of an xarray object."""

    array: xr.Variable  # (rows, columns): the whole grid, or after `crop` just one window
    nodata: float | None  # the number in `array` that marks gaps
    pending: Packing  # the scale and offset that are still to be applied to the array
    packing: Packing  # what turns the stored numbers into true units, whether xarray has applied it or not
    fill: float | None  # a stored number that marks gaps besides `nodata`
    valid: tuple[float, float]  # the lowest and the highest valid value, in true units
    description: str | None
    source_name: str | None
    label: str
    grid: Grid
    origin: str | None  # the file that it was opened from
    period: tuple[float, float] | None = None
    category_names: dict[int, str] = field(default_factory=dict)
    corner: tuple[int, int] = (0, 0)  # the row and column at which the array starts
    stamp: str | None = None  # a digest of a store's version, which stands for values that are too many to read
    array_name: str | None = None  # the array's name, if it was opened from a Zarr group

    def read(self, window: Window, files: OpenFiles) -> Array:
        stored = self._part(window).compute(scheduler="synchronous").to_numpy()
        values = stored.astype(np.float64)
        if self.nodata is not None:
            at_float32_end = abs(self.nodata) > FLOAT32_END and values * np.sign(self.nodata) > FLOAT32_END
            values[(stored == np.asarray(self.nodata).astype(stored.dtype)) | at_float32_end] = np.nan
        values = values * self.pending.scale + self.pending.offset
        if self.fill is not None:
            values[self.packing.holds(values, self.fill)] = np.nan
        return np.where((values < self.valid[0]) | (values > self.valid[1]), np.nan, values)

    def categories(self) -> dict[int, str]:
        return self.category_names

    def _part(self, window: Window) -> xr.Variable:
        rows, columns = window
        top, left = self.corner
        return self.array[rows.start - top : rows.stop - top, columns.start - left : columns.stop - left]

    def crop(self, window: Window) -> "ArrayBand":
        """Keep only what one window needs, so that the whole array does not travel with each task."""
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
    name = source.name if isinstance(source, xr.DataArray) else None
    label = "the array" if name is None else f"the array {str(name)!r}"
    spatial = cf_coordinates.spatial_dimensions(source, label)
    y_dim, x_dim = spatial
    if isinstance(source, xr.DataArray):
        return _variable_bands(source.copy().rio.set_spatial_dims(x_dim, y_dim), spatial, label)
    dataset = cf_coordinates.with_bounds_applied(source, spatial).copy().rio.set_spatial_dims(x_dim, y_dim)
    # Unless it was opened with decode_coords="all", a Dataset holds its CRS as one more variable.
    dataset = dataset.set_coords([key for key, variable in dataset.data_vars.items() if not variable.ndim])
    arrays = (array for array in dataset.data_vars.values() if set(spatial) <= set(array.dims))
    return [band for array in arrays for band in array_bands(array.rio.set_spatial_dims(x_dim, y_dim))]


def _variable_bands(source: xr.DataArray, spatial: tuple[str, str], label: str) -> list[ArrayBand]:
    """The bands of one variable, which may have one dimension of several steps besides its `spatial` ones."""
    if not source.size:
        raise InputError(f"There are no pixels in {label}. To select from a north-up raster, give y from high to low.")
    grid = array_grid(source, spatial, label)
    nodata = source.rio.nodata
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
            source_name=None if stacked or source.name is None else str(source.name),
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


def _band_entry(layer: xr.DataArray, values: Any) -> Any:
    """Pick a layer's entry from an attribute that rioxarray gave for each band, or None if its band is unknown."""
    band = layer.coords.get("band")
    known = band is not None and band.dtype.kind in "iu" and 1 <= int(band) <= len(values)
    return values[int(layer["band"]) - 1] if known else None


def _description(layer: xr.DataArray, stacked: list[Any]) -> str | None:
    """Describe a layer by its label or its time along the `stacked` dimension, if any, or else by its `long_name`."""
    dim = stacked[0] if stacked else "band"
    if dim in layer.coords:
        label = layer[dim].item()
        if isinstance(label, str):
            return label
        time = None if dim == "band" else _time_of(layer[dim])
        if time:
            name = "" if layer.name is None else layer.name
            return f"{name} {time}".strip()
    long_name = layer.attrs.get("long_name")
    if isinstance(long_name, tuple | list):
        return _band_entry(layer, long_name)
    return None if stacked else long_name


def _time_of(coordinate: xr.DataArray) -> str | None:
    """A scalar coordinate as text, if it is a date or a number."""
    if coordinate.dtype.kind in "iuf" and " since " not in str(coordinate.attrs.get("units")):
        return f"{coordinate.item():.12g}"
    date = cf_coordinates.dates_of(coordinate)
    return None if date is None else str(date)


def _pending_packing(layer: xr.DataArray, label: str) -> Packing:
    """The scale and offset that are still to be applied."""
    attributes = layer.attrs
    scale = _band_entry(layer, attributes["scales"]) if "scales" in attributes else attributes.get("scale_factor", 1.0)
    offset = _band_entry(layer, attributes["offsets"]) if "offsets" in attributes else attributes.get("add_offset", 0.0)
    if (scale, offset) != (1, 0) and (layer.dtype.kind == "f" or scale is None or offset is None):
        raise InputError(
            f"The attributes of {label} give a scale or an offset, but do not show whether it has been applied. "
            "Pass the file's path, or open it with mask_and_scale=True, or scale it and drop those attributes."
        )
    return Packing(float(scale), float(offset))
