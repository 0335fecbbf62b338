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
    """The bands of all spatial variables. Of a Zarr group that cannot be listed, only those `wanted` can be found."""
    is_zarr = zarr_groups.is_group(location)
    if not is_zarr and not location.exists():
        raise InputError(f"{location} does not exist.")
    is_netcdf = not is_zarr and location.is_file()
    dataset = _opened(location, wanted, is_netcdf)
    spatial = spatial_dimensions(dataset, location.name)
    bands = []
    for key, variable in with_bounds_applied(dataset, spatial).data_vars.items():
        if not {*spatial} <= {*variable.dims}:
            continue
        name, found = str(key), array_bands(variable)
        stamp = version_of(location.info() or {}) if is_netcdf else zarr_groups.array_stamp(location, name)
        for number, band in enumerate(found, 1):
            label = f"{location.name} {name}" + f" band {number}" * (len(found) > 1)
            band = replace(band, description=band.description if found[1:] else name, source_name=None, label=label)
            band = replace(band, origin=location.url, stamp=digest(stamp, name, number))
            bands.append(band if is_netcdf else replace(band, array_name=name))
    if not bands:
        raise InputError(f"{location} has no variable with y and x dimensions.")
    return bands if bands[1:] else [replace(bands[0], source_name=Path(location.name).stem)]


def _opened(location: Location, wanted: Sequence[str], is_netcdf: bool) -> xr.Dataset:
    try:
        with warnings.catch_warnings(action="ignore", category=RuntimeWarning):  # of unusual but readable metadata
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
