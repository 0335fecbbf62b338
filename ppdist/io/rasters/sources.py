"""From what a user gives as rasters (files, folders, archives, stores and arrays) to their bands."""

import os
import re
from collections.abc import Callable, Iterator, Mapping, Sequence
from dataclasses import dataclass
from functools import partial
from pathlib import PurePosixPath
from typing import Any

import xarray as xr
from rasterio.drivers import raster_driver_extensions

from ppdist.errors import InputError, listing, warn
from ppdist.io.files.location import Location, split_part
from ppdist.io.rasters.layers import Band
from ppdist.io.rasters.readers.archives import ARCHIVES, archive_members
from ppdist.io.rasters.readers.gdal import file_bands
from ppdist.io.rasters.readers.zarr_groups import is_group
from ppdist.io.stores.maps import cog
from ppdist.io.stores.store import Store
from ppdist.io.tables.header import normalised_name

_NETCDF = (".nc", ".nc4")
_USUAL_FILES = (".tif", ".tiff", ".vrt", ".img", ".asc", *_NETCDF, ".jp2", ".grd", ".sdat")
_USUAL = (*_USUAL_FILES, ".zarr")
# Formats that GDAL reads but that rasterio does not list, because it lists only those that can also be written.
_UNLISTED = (".bsq", ".bip", ".flt", ".envi", ".grib", ".h5", ".he5", ".hdf", ".gdb", ".gtiff", *ARCHIVES)
_NO_COVARIATES = (".xml", ".hdr", ".pdf", ".kml", ".kmz")  # GDAL lists these, but they are sidecars and documents
_ESRI_HEADER = "hdr.adf"  # a folder that holds this is one raster


@dataclass(frozen=True)
class Source:
    """The bands of one file, store or array."""

    name: str | None  # the name that the user gave it, as in NAME=FILE
    bands: Sequence[Band]
    in_folder: bool = False  # it was found in a folder or an archive, and not chosen by the user


def split_name(text: str, locate: Callable[[str], Location] = Location.of) -> tuple[str | None, str]:
    """Split `elev=dem.tif` into a name and a path. A file that exists, such as `year=2020/dem.tif`, has no name."""
    if not re.match(r"[^/\\:=]+=.", text) or ("://" not in text and split_part(locate(text).url)[0].exists()):
        return None, text
    name, _, path = text.partition("=")
    return name, path


def sources_of(rasters: Any, wanted: Sequence[str] = ()) -> Iterator[Source]:
    """Open all that a user gave. The `wanted` covariates are sought where not everything can be listed or opened."""
    if isinstance(rasters, Mapping) and not isinstance(rasters, xr.Dataset):
        yield from (Source(name, bands_of(raster, [name])) for name, raster in rasters.items())
    elif isinstance(rasters, list | tuple):
        for raster in rasters:
            yield from sources_of(raster, wanted)
    elif isinstance(rasters, str | os.PathLike):
        yield from _sources_at(rasters, wanted)
    elif rasters is not None:
        yield Source(None, bands_of(rasters))


def _sources_at(given: str | os.PathLike[str], wanted: Sequence[str]) -> list[Source]:
    """Open a path. A folder or an archive gives a source for each raster, unless NAME= or # makes it a single one."""
    name, path = split_name(given) if isinstance(given, str) else (None, given)
    is_whole = name is None and split_part(path)[1] is None
    contents = _folder(Location.of(path), wanted) if is_whole else []
    return contents or [Source(name, bands_of(path, [name] if name else wanted))]


def bands_of(raster: Any, wanted: Sequence[str] = ()) -> Sequence[Band]:
    """The bands of one raster, or the one band that a `#` after its path selects."""
    if isinstance(raster, xr.DataArray | xr.Dataset):
        from ppdist.io.rasters.readers.arrays import array_bands  # rioxarray is slow to import, and files do without

        return array_bands(raster)
    if not isinstance(raster, str | os.PathLike):
        raise InputError(f"A raster must be a path, a URL or an xarray object, not a {type(raster).__name__}.")
    location, part = split_part(raster)
    bands = _bands_at(location, wanted if part is None else [part])
    return bands if part is None else [_selected(bands, part, location.name)]


def _bands_at(location: Location, wanted: Sequence[str]) -> Sequence[Band]:
    """Open a file, a store or an archive with the reader that suits it."""
    if location.suffix in _NETCDF or _is_zarr(location):
        # rioxarray is slow to import, and other files do without it.
        from ppdist.io.rasters.readers.array_stores import stored_bands

        return stored_bands(location, wanted)
    try:
        return file_bands(location)
    except InputError:
        if location.suffix not in ARCHIVES or not location.is_file():
            raise
    return [band for source in _archive(location, wanted) for band in source.bands]


def _selected(bands: Sequence[Band], part: str, file: str) -> Band:
    """Find the band that `part` names: by its number from 1, its description, or its file's name."""
    if part.isdecimal() and 1 <= int(part) <= len(bands):
        return bands[int(part) - 1]
    for spelling in (str, normalised_name):
        for names in ([band.description for band in bands], [band.source_name for band in bands]):
            matching = [band for band, name in zip(bands, names, strict=True) if spelling(name or "") == spelling(part)]
            if len(matching) > 1:
                labels = listing(band.label for band in matching)
                raise InputError(f"{part!r} could be any of {labels}. Choose one by its number, as in {file}#2.")
            if matching:
                return matching[0]
    offered = listing(band.description or band.source_name or band.label for band in bands)
    raise InputError(f"{file} has no band {part!r}. It has {len(bands)}: {offered}.")


_Openers = dict[str, Callable[[], Sequence[Band]]]  # for each entry of a folder or an archive, by its name


def _folder(location: Location, wanted: Sequence[str]) -> list[Source]:
    """The rasters in a folder or a local archive. The list is empty if the location is neither."""
    if location.suffix in ARCHIVES and location.is_local and location.is_file():
        try:
            return [Source(None, file_bands(location))]  # GDAL knows some archives as a format of their own
        except InputError:
            return _archive(location, wanted)
    if location.suffix in (*_USUAL, ".gdb") or location.is_file() or _is_zarr(location):
        return []
    names = sorted(name for name in location.names() if not name.startswith("."))
    if _ESRI_HEADER in names or not location.exists():
        return []
    files = (location / name for name in names)
    openers: _Openers = {file.name: partial(_bands_at, file, wanted) for file in files if _may_be_raster(file)}
    return _contents(f"The folder {location}", openers, wanted)


def _may_be_raster(file: Location) -> bool:
    if file.suffix in _USUAL:
        return not _is_result(file)
    return _is_rare_format(file.suffix) or (not file.suffix and file.is_local and (file / _ESRI_HEADER).is_file())


def _is_rare_format(suffix: str) -> bool:
    return suffix not in _NO_COVARIATES and (suffix in _UNLISTED or suffix[1:] in raster_driver_extensions())


def _archive(location: Location, wanted: Sequence[str]) -> list[Source]:
    if not location.is_local:
        raise InputError(f"{location} is an archive, whose rasters are read only from a disk. Copy it there.")
    openers: _Openers = {}
    for member in archive_members(location):
        suffix = PurePosixPath(member.name).suffix.lower()
        if suffix in _USUAL_FILES or _is_rare_format(suffix):
            openers[member.name] = partial(file_bands, location, member)
    return _contents(f"The archive {location}", openers, wanted)


def _contents(title: str, openers: _Openers, wanted: Sequence[str]) -> list[Source]:
    """Open the rasters of a folder or an archive, and put the finest first.

    Files of rarer formats are often previews, exports or vector layers, so they count only for a covariate that no file
    of a usual format gives. An unreadable file is left out, because it may well not be needed.
    """
    usual = {name: opener for name, opener in openers.items() if PurePosixPath(name).suffix.lower() in _USUAL}
    sources, errors = _opened(usual)
    lacking = [name for name in wanted if not any(_offers(source, name) for source in sources)]
    if lacking or not sources:
        rare, rare_errors = _opened({name: opener for name, opener in openers.items() if name not in usual})
        sources += [source for source in rare if not sources or any(_offers(source, name) for name in lacking)]
        needed = {*map(normalised_name, lacking)}
        for name, error in rare_errors.items():
            if not sources or normalised_name(PurePosixPath(name).stem) in needed:
                errors[name] = error
    if not sources:
        raise InputError(f"{title} holds no raster that can be read. {next(iter(errors.values()), '')}".strip())
    for error in errors.values():
        warn(f"{error} It is left out.")
    return sorted(sources, key=lambda source: round(source.bands[0].grid.pixel_metres, 3))


def _opened(openers: _Openers) -> tuple[list[Source], dict[str, InputError]]:
    """The sources that open, and for each of the other entries the reason why it does not."""
    sources = []
    errors = {}
    for name, opener in openers.items():
        try:
            sources.append(Source(None, opener(), in_folder=True))
        except InputError as error:
            errors[name] = error
    return [source for source in sources if source.bands], errors


def _offers(source: Source, covariate: str) -> bool:
    """Whether a band goes by the covariate's name, alone or with a time after it."""
    names = (normalised_name(name) for band in source.bands for name in (band.description, band.source_name) if name)
    return any(re.fullmatch(rf"{re.escape(normalised_name(covariate))}([_@\[]\d.*)?", name) for name in names)


def _is_result(file: Location) -> bool:
    """Whether a file is a fit or a map that was written beside the rasters."""
    if file.suffix == ".zarr":
        return ".partial." in file.name or Store(file).attributes() is not None
    return file.suffix in cog.SUFFIXES and cog.cog_attributes(file) is not None


def _is_zarr(location: Location) -> bool:
    if location.suffix in _USUAL_FILES:
        return False
    return location.suffix == ".zarr" or is_group(location)
