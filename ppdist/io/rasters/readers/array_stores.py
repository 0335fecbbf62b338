"""Bands of Zarr and NetCDF, read through xarray. It places them by their coordinates, which GDAL does not always do."""

import warnings
from collections.abc import Sequence
from dataclasses import replace
from pathlib import Path

import xarray as xr

from ppdist.errors import InputError
from ppdist.io.files.fingerprint import digest
from ppdist.io.files.location import Location, version_of
from ppdist.io.rasters.readers import zarr_groups
from ppdist.io.rasters.readers.arrays import ArrayBand, array_bands
from ppdist.io.rasters.readers.cf_coordinates import spatial_dimensions, with_bounds_applied


def stored_bands(location: Location, wanted: Sequence[str] = ()) -> list[ArrayBand]:
    """The bands of all spatial variables. In a Zarr group that cannot be listed, only those `wanted` are found."""
    is_zarr = zarr_groups.is_group(location)
    if not is_zarr and not location.exists():
        raise InputError(f"{location} does not exist.")
    is_netcdf = not is_zarr and location.is_file()
    dataset = _opened(location, wanted, is_netcdf)
    spatial = spatial_dimensions(dataset, location.name)
    bands = []
    for key, variable in with_bounds_applied(dataset, spatial).data_vars.items():
        if set(spatial) <= set(variable.dims):
            bands += _variable_bands(variable, str(key), location, is_netcdf)
    if not bands:
        raise InputError(f"{location} has no variable with y and x dimensions.")
    if len(bands) == 1:
        return [replace(bands[0], source_name=Path(location.name).stem)]
    return bands


def _variable_bands(variable: xr.DataArray, name: str, location: Location, is_netcdf: bool) -> list[ArrayBand]:
    """The bands of one variable, labelled by their store and stamped with its version."""
    bands = array_bands(variable)
    stamp = version_of(location.info() or {}) if is_netcdf else zarr_groups.array_stamp(location, name)
    is_stack = len(bands) > 1
    label = f"{location.name} {name}"
    return [
        replace(
            band,
            description=band.description if is_stack else name,
            source_name=None,
            label=f"{label} band {number}" if is_stack else label,
            origin=location.url,
            stamp=digest(stamp, name, number),
            array_name=None if is_netcdf else name,
        )
        for number, band in enumerate(bands, 1)
    ]


def _opened(location: Location, wanted: Sequence[str], is_netcdf: bool) -> xr.Dataset:
    """Open a NetCDF file or a Zarr group lazily, and turn the errors of a malformed one into an `InputError`."""
    try:
        with warnings.catch_warnings(action="ignore", category=RuntimeWarning):  # about odd but readable metadata
            if is_netcdf:
                return _netcdf(location)
            return zarr_groups.open_group(location, [*wanted, Path(location.name).stem])
    except InputError:
        raise
    except (ValueError, KeyError, TypeError, IndexError, OSError) as error:
        if isinstance(error, OSError) and not (is_netcdf or isinstance(error, FileNotFoundError)):
            raise
        kind = "NetCDF" if is_netcdf else "a Zarr group with named dimensions"
        raise InputError(f"{location} cannot be read as {kind}: {error}") from None


def _netcdf(location: Location) -> xr.Dataset:
    if not location.is_local:
        raise InputError(f"{location} is NetCDF, which is read only from a disk. Copy it there, or convert it to Zarr.")
    engine = "scipy" if location.read(0, 3) == b"CDF" else "h5netcdf"
    return xr.open_dataset(location.url, engine=engine, decode_times=False, decode_coords="all", cache=False)
