"""Matching raster bands to a model's covariates, and reading them a tile at a time."""

import os
import re
from collections.abc import Callable, Iterator, Mapping, Sequence
from dataclasses import dataclass, replace
from functools import partial
from typing import Any, Protocol

import numpy as np
import xarray as xr

from ppdist.core.jit import Array
from ppdist.errors import InputError, listing, warn
from ppdist.io.fingerprint import digest
from ppdist.io.grid import Grid, Window
from ppdist.io.location import Location
from ppdist.io.raster_files import OpenFiles, file_bands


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
class RasterStack:
    """Bands on one grid, by the name of their covariate. A pixel is valid where all of them are."""

    bands: dict[str, Band]
    grid: Grid
    files: Sequence[Location] = ()  # behind all the rasters that were given, used or not
    mask: Band | None = None  # a pixel is also invalid where this is zero

    def crop(self, window: Window) -> "RasterStack":
        bands = {name: band.crop(window) for name, band in self.bands.items()}
        return replace(self, bands=bands, files=(), mask=self.mask and self.mask.crop(window))

    def read(self, window: Window) -> xr.Dataset | None:
        """The tile, with NaN for nodata. None, and as early as possible, if it has no valid pixel."""
        layers, valid = {}, np.array(True)
        with OpenFiles() as files:
            if self.mask is not None:
                valid = np.abs(self.mask.read(window, files)) > 0
            for name, band in self.bands.items():
                if valid.any():
                    layers[name] = band.read(window, files)
                    valid = valid & np.isfinite(layers[name])
        if not valid.any():
            return None
        return xr.Dataset({name: (TILE_DIMS, np.where(valid, layer, np.nan)) for name, layer in layers.items()})

    def fingerprint(self) -> str:
        bands = {name: band.fingerprint() for name, band in self.bands.items()}
        return digest(self.grid.to_record(), bands, self.mask and self.mask.fingerprint())

    def probes(self) -> list[Callable[[], object]]:
        """For each band, a small job that reads its first pixel."""
        corner = slice(0, 1), slice(0, 1)
        bands = [band for band in (*self.bands.values(), self.mask) if band is not None]
        return [partial(RasterStack({"probe": band.crop(corner)}, self.grid).read, corner) for band in bands]


TILE_DIMS = ("tile row", "tile column")


@dataclass(frozen=True)
class _Source:
    name: str | None  # as given by NAME=
    bands: Sequence[Band]


def open_stack(
    rasters: Any, covariates: Sequence[str], optional: Sequence[str] = (), purposes: Mapping[str, str] | None = None
) -> RasterStack:
    """Find a band for each covariate. With no covariate, the first band gives the grid and the valid pixels.

    Covariates in `optional` have another source, and are taken from a band only if one is named for them.
    `purposes` says in a message what a name is for, if it is no covariate.
    """
    sources = list(_sources(rasters))
    if not any(source.bands for source in sources):
        raise InputError("No raster was given. A map needs at least one, for its grid.")
    named = {source.name for source in sources}
    wanted = [name for name in covariates if name not in optional or name in named]
    bands = {name: _match(name, sources, (purposes or {}).get(name)) for name in wanted}
    bands = bands or {"valid pixels": next(band for source in sources for band in source.bands)}
    used = {id(band) for band in bands.values()}
    if unused := [s.bands[0].label for s in sources if s.bands and not used & set(map(id, s.bands))]:
        warn(f"No covariate comes from {listing(unused)}, so that is not used.")
    first = next(iter(bands.values()))
    first = next((band for band in bands.values() if band.grid.crs is not None), first)
    for band in bands.values():
        require_same_grid(first.grid, first.label, band)
    return RasterStack(
        bands, first.grid, [file for source in sources for band in source.bands for file in band.files()]
    )


def require_same_grid(grid: Grid, label: str, band: Band) -> None:
    if not grid.matches(band.grid):
        raise InputError(
            f"The rasters are on different grids: {label} has {grid}, but {band.label} has {band.grid}. "
            "Resample them to one grid, for example with gdalwarp."
        )


def split_name(text: str, locate: Callable[[str], Location] = Location.of) -> tuple[str | None, str]:
    """`elev=dem.tif` as its two parts. A file such as `year=2020/dem.tif` has no name."""
    if not re.match(r"[^/\\:=]+=.", text) or ("://" not in text and locate(text).exists()):
        return None, text
    name, _, path = text.partition("=")
    return name, path


def _sources(rasters: Any) -> Iterator[_Source]:
    if isinstance(rasters, Mapping) and not isinstance(rasters, xr.Dataset):
        yield from (_Source(name, bands_of(raster)) for name, raster in rasters.items())
    elif isinstance(rasters, list | tuple):
        for raster in rasters:
            yield from _sources(raster)
    elif isinstance(rasters, str):
        name, path = split_name(rasters)
        yield _Source(name, bands_of(path))
    else:
        yield _Source(None, bands_of(rasters))


def bands_of(raster: Any) -> Sequence[Band]:
    if isinstance(raster, str | os.PathLike):
        return file_bands(Location.of(raster))
    if isinstance(raster, xr.DataArray | xr.Dataset):
        from ppdist.io.raster_arrays import array_bands  # rioxarray is slow to import, and files do without

        return array_bands(raster)
    raise InputError(f"A raster must be a path, a URL or an xarray object, not a {type(raster).__name__}.")


def _match(covariate: str, sources: Sequence[_Source], purpose: str | None) -> Band:
    """By NAME= first, then by band description, then by file name. Case matters only if it decides."""
    named = [band for source in sources if source.name == covariate for band in source.bands]
    pool = named or [band for source in sources if source.name is None for band in source.bands]
    if len(named) == 1:
        return named[0]
    for spelling in (str, str.casefold):
        for attribute in ("description", "source_name"):
            found = [band for band in pool if spelling(getattr(band, attribute) or "") == spelling(covariate)]
            if len(found) == 1 and (not named or sum(source.name == covariate for source in sources) == 1):
                return found[0]
            if found:
                raise _ambiguous(covariate, named or found)
    if named:
        raise _ambiguous(covariate, named)
    offered = [
        source.name or band.description or band.source_name or band.label for source in sources for band in source.bands
    ]
    sought = f"{covariate!r} {purpose}" if purpose else f"the covariate {covariate!r}"
    raise InputError(
        f"No raster band matches {sought}. The bands are {listing(offered)}. "
        f"Name the right one, as in {covariate}=FILE."
    )


def _ambiguous(covariate: str, bands: Sequence[Band]) -> InputError:
    return InputError(
        f"The covariate {covariate!r} could come from any of {listing(band.label for band in bands)}. "
        f"Give one single-band raster as {covariate}=FILE, or describe just one band as {covariate!r}."
    )
