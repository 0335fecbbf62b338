"""Bands of xarray objects, in memory or lazy."""

from dataclasses import dataclass, replace

import dask
import dask.base
import numpy as np
import rioxarray.exceptions
import xarray as xr

from ppdist.core.jit import Array
from ppdist.errors import InputError, listing
from ppdist.io.fingerprint import digest
from ppdist.io.grid import Grid, Window
from ppdist.io.raster_files import OpenFiles
from ppdist.model.space import parse_crs


@dataclass(frozen=True)
class ArrayBand:
    array: xr.Variable  # (rows, columns): the whole grid, or after `crop` just one window
    nodata: float | None
    description: str | None
    source_name: str | None
    label: str
    grid: Grid
    cropped: bool = False

    def read(self, window: Window, files: OpenFiles) -> Array:
        part = self.array if self.cropped else self.array[window]
        stored = part.compute(scheduler="synchronous").to_numpy()
        values = stored.astype(np.float64)
        if self.nodata is not None:
            values[stored == np.asarray(self.nodata).astype(stored.dtype)] = np.nan
        # These stay among the attributes only while the values are still encoded.
        return values * part.attrs.get("scale_factor", 1.0) + part.attrs.get("add_offset", 0.0)

    def crop(self, window: Window) -> "ArrayBand":
        """What a task needs for one window, so that the whole array does not travel with each."""
        part = self.array[window]
        if part.chunks is not None:
            part = part.copy(deep=False, data=dask.optimize(part.data)[0])
        return replace(self, array=part, cropped=True)

    def fingerprint(self) -> str:
        if self.array.chunks is not None:
            return dask.base.tokenize(self.array, self.nodata)
        rows = (self.array[start : start + 256].to_numpy() for start in range(0, self.grid.height, 256))
        decoding = self.nodata, self.array.attrs.get("scale_factor"), self.array.attrs.get("add_offset")
        return digest(decoding, *map(digest, rows))


def array_bands(source: xr.DataArray | xr.Dataset) -> list[ArrayBand]:
    if isinstance(source, xr.Dataset):
        return [band for array in source.data_vars.values() if array.ndim >= 2 for band in array_bands(array)]
    name = None if source.name is None else str(source.name)
    label = "an unnamed array" if name is None else f"the array {name!r}"
    try:
        spatial = source.rio.y_dim, source.rio.x_dim
    except rioxarray.exceptions.DimensionError:
        raise InputError(f"Of {label}, two dimensions must be y and x. It has {listing(source.dims)}.") from None
    grid, nodata = _grid_of(source, spatial, label), source.rio.nodata
    nodata = None if nodata is None or np.isnan(nodata) else nodata
    array = source.squeeze([dim for dim in source.dims if dim not in spatial and source.sizes[dim] == 1])
    described = array.attrs.get("long_name")
    if array.ndim == 2:
        description = described if isinstance(described, str) else None
        return [ArrayBand(array.variable.transpose(*spatial), nodata, description, name, label, grid)]
    if array.ndim > 3:
        raise InputError(f"Of {label}, select one layer or one stack of bands. It has {listing(source.dims)}.")
    (dim,) = set(array.dims) - set(spatial)
    layers = array.variable.transpose(dim, *spatial)
    names = described if isinstance(described, tuple | list) and len(described) == len(layers) else array[dim].values
    bands = []
    for index, description in enumerate(names):
        layer = layers[index].copy(deep=False)
        for single, several in (("scale_factor", "scales"), ("add_offset", "offsets")):
            if several in layer.attrs:  # rioxarray's names for values that differ between bands
                layer.attrs[single] = layer.attrs[several][index]
        bands.append(ArrayBand(layer, nodata, str(description), None, f"band {index + 1} of {label}", grid))
    return bands


def _grid_of(array: xr.DataArray, spatial: tuple[str, str], label: str) -> Grid:
    transform = array.rio.transform()
    if transform.b == transform.d == 0:
        for dim in spatial:
            if dim not in array.coords:
                raise InputError(f"Of {label}, the dimension {dim!r} has no coordinates, so its place is unknown.")
            steps = np.diff(array[dim].to_numpy().astype(np.float64))
            if len(steps) and np.abs(np.cumsum(steps - steps.mean())).max() >= 0.05 * abs(steps.mean()):
                raise InputError(f"Of {label}, the coordinate {dim!r} is not evenly spaced. Resample it to a grid.")
        # The stored transform goes stale when an array is thinned or flipped; the coordinates do not.
        transform = array.rio.transform(recalc=True)
    crs = parse_crs(array.rio.crs.to_wkt(version="WKT2_2019")) if array.rio.crs else None
    return Grid(transform, array.sizes[spatial[0]], array.sizes[spatial[1]], crs)
