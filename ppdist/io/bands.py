"""The bands of the rasters that a user gives, and which covariate each is."""

import os
import re
from collections.abc import Callable, Iterator, Mapping, Sequence
from dataclasses import dataclass
from typing import Any, Protocol

import xarray as xr

from ppdist.core.jit import Array
from ppdist.errors import InputError, listing, warn
from ppdist.io import cog
from ppdist.io.formats.header import folded
from ppdist.io.grid import Grid, Window
from ppdist.io.location import Location, split_part
from ppdist.io.raster_files import OpenFiles, file_bands
from ppdist.io.store import Store

_NETCDF = (".nc", ".nc4")
_SUFFIXES = (".tif", ".tiff", ".vrt", ".img", ".asc", *_NETCDF, ".jp2", ".grd", ".sdat", ".zarr")  # sought in a folder


class Band(Protocol):
    @property
    def description(self) -> str | None: ...
    @property
    def source_name(self) -> str | None: ...
    @property
    def label(self) -> str: ...
    @property
    def grid(self) -> Grid: ...
    def read(self, window: Window, files: OpenFiles) -> Array: ...
    def crop(self, window: Window) -> "Band": ...
    def fingerprint(self) -> str: ...
    def files(self) -> list[Location]: ...


@dataclass(frozen=True)
class _Source:
    name: str | None  # as given by NAME=
    bands: Sequence[Band]
    in_folder: bool = False


@dataclass(frozen=True)
class Catalogue:
    sources: list[_Source]

    @classmethod
    def of(cls, rasters: Any) -> "Catalogue":
        return cls([source for source in _sources(rasters) if source.bands])

    @property
    def bands(self) -> list[Band]:
        """In the order given."""
        return [band for source in self.sources for band in source.bands]

    def names(self, covariate: str) -> bool:
        return any(source.name == covariate for source in self.sources)

    def find(self, covariate: str) -> Band | None:
        """By NAME= first, then by band description, then by file name. The spelling matters only if it decides."""
        sources = [each for each in self.sources if each.name == covariate]
        sources = sources or [each for each in self.sources if each.name and folded(each.name) == folded(covariate)]
        named = [band for source in sources for band in source.bands]
        pool = named or [band for source in self.sources if source.name is None for band in source.bands]
        if len(named) == 1:
            return named[0]
        loose = [
            b
            for each in self.sources
            if each.in_folder
            for b in each.bands
            if folded(b.source_name) == folded(covariate)
        ]
        for spelling in (str, folded):
            for attribute in ("description", "source_name"):
                found = [band for band in pool if spelling(getattr(band, attribute) or "") == spelling(covariate)]
                # A derived raster often keeps its parent's description, and nobody chose a folder's files.
                found += [band for band in loose if found and not named and id(band) not in map(id, found)]
                if len(found) == 1 and len(sources) <= 1:
                    return found[0]
                if found:
                    raise _ambiguous(covariate, named or found)
        if named:
            raise _ambiguous(covariate, named)
        return None

    def require(self, covariate: str, purpose: str | None) -> Band:
        """`purpose` says in a message what the name is for, if it is no covariate."""
        if (band := self.find(covariate)) is not None:
            return band
        sought = f"{covariate!r} {purpose}" if purpose else f"the covariate {covariate!r}"
        if not self.sources:
            raise InputError(f"No raster was given, and one is needed for {sought}.")
        raise InputError(
            f"No raster band matches {sought}. The bands are {self.offered}. "
            f"Name the right one, as in {covariate}=FILE, or {covariate}=FILE#2 for a second band."
        )

    @property
    def offered(self) -> str:
        sources = self.sources
        return listing(each.name or b.description or b.source_name or b.label for each in sources for b in each.bands)

    def warn_of_unused(self, used: Sequence[Band]) -> None:
        idle = (each for each in self.sources if not (each.in_folder or {*map(id, used)} & {*map(id, each.bands)}))
        if labels := [source.bands[0].label for source in idle]:
            warn(f"No covariate comes from {listing(labels)}, so that is not used.")


def split_name(text: str, locate: Callable[[str], Location] = Location.of) -> tuple[str | None, str]:
    """`elev=dem.tif` as its two parts. A file such as `year=2020/dem.tif` has no name."""
    if not re.match(r"[^/\\:=]+=.", text) or ("://" not in text and split_part(locate(text).url)[0].exists()):
        return None, text
    name, _, path = text.partition("=")
    return name, path


def _sources(rasters: Any) -> Iterator[_Source]:
    if isinstance(rasters, Mapping) and not isinstance(rasters, xr.Dataset):
        yield from (_Source(name, bands_of(raster)) for name, raster in rasters.items())
    elif isinstance(rasters, list | tuple):
        for raster in rasters:
            yield from _sources(raster)
    elif isinstance(rasters, str | os.PathLike):
        name, path = split_name(rasters) if isinstance(rasters, str) else (None, rasters)
        yield from (name is None and _folder(Location.of(path))) or [_Source(name, bands_of(path))]
    elif rasters is not None:
        yield _Source(None, bands_of(rasters))


def _folder(location: Location) -> list[_Source]:
    """Its rasters, the finest first. One that cannot be read is left out, because it may well not be needed."""
    if location.suffix in _SUFFIXES or location.is_file() or _is_zarr(location):
        return []
    found = []
    for file in (location / name for name in sorted(location.names()) if not name.startswith(".")):
        if file.suffix in _SUFFIXES and not _is_result(file):
            try:
                found.append(_Source(None, bands_of(file.url), in_folder=True))
            except InputError as error:
                warn(f"{error} It is left out.")
    if not found and location.exists():
        raise InputError(f"The folder {location} holds no raster that ends in {listing(_SUFFIXES)}.")
    return sorted((each for each in found if each.bands), key=lambda each: round(each.bands[0].grid.pixel_metres, 3))


def _is_result(file: Location) -> bool:
    """A fit or a map that was written beside the rasters."""
    if file.suffix == ".zarr":
        return ".partial." in file.name or Store(file).attributes() is not None
    return file.suffix in cog.SUFFIXES and cog.cog_attributes(file) is not None


def _is_zarr(location: Location) -> bool:
    if location.suffix in _SUFFIXES[:-1]:
        return False
    return location.suffix == ".zarr" or any((location / name).is_file() for name in ("zarr.json", ".zgroup"))


def bands_of(raster: Any) -> Sequence[Band]:
    part, bands = None, list[Band]()
    if isinstance(raster, str | os.PathLike):
        raster, part = split_part(raster)
        if not (raster.suffix in _NETCDF or _is_zarr(raster)):
            bands += file_bands(raster)
    elif not isinstance(raster, xr.DataArray | xr.Dataset):
        raise InputError(f"A raster must be a path, a URL or an xarray object, not a {type(raster).__name__}.")
    if not bands:
        from ppdist.io import raster_arrays, raster_stores  # rioxarray is slow to import, and files do without

        bands += (
            raster_stores.stored_bands(raster) if isinstance(raster, Location) else raster_arrays.array_bands(raster)
        )
    return bands if part is None else [_selected(bands, part, raster.name)]


def _selected(bands: Sequence[Band], part: str, file: str) -> Band:
    catalogue = Catalogue([_Source(None, bands)])
    if part.isdecimal() and 1 <= int(part) <= len(bands):
        return bands[int(part) - 1]
    if (band := catalogue.find(part)) is None:
        raise InputError(f"{file} has no band {part!r}. It has {len(bands)}: {catalogue.offered}.")
    return band


def _ambiguous(covariate: str, bands: Sequence[Band]) -> InputError:
    return InputError(
        f"The covariate {covariate!r} could come from any of {listing(band.label for band in bands)}. "
        f"Give just one, as {covariate}=FILE, or as {covariate}=FILE#2 for a second band."
    )
