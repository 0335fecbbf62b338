"""Bands of Zarr and NetCDF, read through xarray. It places them by their coordinates, which GDAL does not always do."""

import warnings
from dataclasses import replace
from pathlib import Path

import numpy as np
import xarray as xr
import zarr

from ppdist.errors import InputError
from ppdist.io.fingerprint import digest
from ppdist.io.location import Location, version_of
from ppdist.io.raster_arrays import ArrayBand, array_bands, spatial_dimensions
from ppdist.io.store import Store


def stored_bands(location: Location) -> list[ArrayBand]:
    if (info := location.info()) is None:
        raise InputError(f"{location} does not exist.")
    is_file, bands = info["type"] == "file", []
    try:
        with warnings.catch_warnings(action="ignore", category=RuntimeWarning):  # of unusual but readable metadata
            dataset = _netcdf(location) if is_file else location.attempt(lambda: _zarr(location))
    except InputError:
        raise
    except (ValueError, KeyError, TypeError, IndexError, OSError) as error:
        if isinstance(error, OSError) and not (is_file or isinstance(error, FileNotFoundError)):
            raise
        kind = "NetCDF" if is_file else "a Zarr group with named dimensions"
        raise InputError(f"{location} cannot be read as {kind}: {error}") from None
    spatial = {*spatial_dimensions(dataset, location.name)}
    for name, variable in ((str(key), each) for key, each in dataset.data_vars.items() if spatial <= {*each.dims}):
        found, stamp = array_bands(variable), version_of(info) if is_file else location.stamp(name)
        for number, band in enumerate(found, 1):
            label = f"{location.name} {name}" + f" band {number}" * (len(found) > 1)
            band = replace(band, description=band.description if found[1:] else name, source_name=None, label=label)
            bands.append(replace(band, origin=location.url, stamp=digest(stamp, name, number), valid=_valid(variable)))
    if not bands:
        raise InputError(f"{location} has no variable with y and x dimensions.")
    return bands if bands[1:] else [replace(bands[0], source_name=Path(location.name).stem)]


def _netcdf(location: Location) -> xr.Dataset:
    if not location.is_local:
        raise InputError(f"{location} is NetCDF, which is read only from a disk. Copy it there, or convert it to Zarr.")
    engine = "scipy" if location.read(0, 3) == b"CDF" else "h5netcdf"
    return xr.open_dataset(location.url, engine=engine, decode_times=False, decode_coords="all", cache=False)


def _zarr(location: Location) -> xr.Dataset:
    store = Store(location).zarr_store()
    for name, array in zarr.open_group(store, mode="r").arrays():
        if "pickle" in repr([array.filters, array.compressors]).lower():
            raise InputError(f"In {location}, {name!r} holds pickles, and reading those could run any code.")
    return xr.open_zarr(store, chunks=None, decode_times=False, decode_coords="all")


def _valid(variable: xr.DataArray) -> tuple[float, float]:
    """CF's range of valid values, which is in packed units if it has the packed type."""
    attributes, packing = variable.attrs, variable.encoding
    given = attributes.get("valid_range", [attributes.get("valid_min", -np.inf), attributes.get("valid_max", np.inf)])
    ends = np.array(given, dtype=np.float64)
    if all(isinstance(end, int | np.integer) or np.isinf(end) for end in given):
        ends = np.sort(ends * packing.get("scale_factor", 1) + packing.get("add_offset", 0))
    slack = 1e-6 * np.abs(ends[np.isfinite(ends)]).max(initial=0)
    return float(ends[0] - slack), float(ends[1] + slack)
