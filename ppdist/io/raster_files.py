"""Bands of raster files, read through GDAL."""

import functools
import re
import threading
import uuid
import warnings
from collections.abc import Iterator
from contextlib import ExitStack, contextmanager
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import numpy as np
import rasterio
from rasterio.enums import ColorInterp, MaskFlags
from rasterio.errors import NotGeoreferencedWarning, RasterioError

from ppdist.core.jit import Array
from ppdist.errors import InputError
from ppdist.io.fingerprint import digest
from ppdist.io.grid import Grid, Window
from ppdist.io.location import Location, version_of
from ppdist.io.remote_files import RemoteFiles, file_info
from ppdist.model.space import parse_crs

_CACHE_BYTES = 32 * 2**20  # GDAL's default is 5% of the machine's memory, in every process
_NETCDF = (".nc", ".nc4")
_HASHED_BYTES = 64 * 2**20


def gdal_environment(**options: Any) -> Any:
    return rasterio.Env(GDAL_CACHEMAX=_CACHE_BYTES, **options)


# rasterio registers and removes an opener without a lock, and GDAL calls back into Python while it holds its own.
_remote_reading = threading.RLock()


@contextmanager
def open_raster(location: Location, epoch: str = "", variable: str | None = None) -> Iterator[Any]:
    """A handle for one thread. Closing it empties its share of GDAL's cache.

    What is learned of remote files is remembered for as long as the same `epoch` is given.
    """
    if location.suffix in _NETCDF and not location.is_local:
        raise InputError(f"{location} is NetCDF, which is read only from a disk. Copy it there, or convert it to Zarr.")
    remote = None if location.is_local else RemoteFiles(location, epoch or uuid.uuid4().hex)
    try:
        with ExitStack() as stack:
            if remote is None:
                stack.enter_context(gdal_environment())
            else:
                stack.callback(remote.raise_failure)
                stack.enter_context(_remote_reading)
                stack.enter_context(gdal_environment(GDAL_DISABLE_READDIR_ON_OPEN="TRUE"))
            path = (
                remote.path if remote else location.url if variable is None else f'NETCDF:"{location.url}":{variable}'
            )
            yield stack.enter_context(rasterio.open(path, opener=remote))
    except RasterioError as error:
        if not location.exists():
            raise InputError(f"{location} does not exist.") from None
        raise InputError(f"{location} cannot be read as a raster: {error.__cause__ or error}") from None


class OpenFiles(ExitStack):
    """Opens each file once, however many of its bands are read."""

    def __init__(self) -> None:
        super().__init__()
        self._datasets: dict[tuple[Location, str | None], Any] = {}

    def open(self, band: "FileBand") -> Any:
        if (key := (band.location, band.variable)) not in self._datasets:
            self._datasets[key] = self.enter_context(open_raster(band.location, band.epoch, band.variable))
        return self._datasets[key]


@dataclass(frozen=True)
class FileBand:
    location: Location
    index: int
    description: str | None
    source_name: str | None  # the file's name, if this is its only band
    label: str
    grid: Grid
    epoch: str
    alpha_is_data: bool
    variable: str | None = None  # of a NetCDF file that has several

    def read(self, window: Window, files: OpenFiles) -> Array:
        """Values in their true units, with NaN for nodata and masked pixels."""
        dataset = files.open(self)
        bounds = tuple((part.start, part.stop) for part in window)
        masked = not (self.alpha_is_data and MaskFlags.alpha in dataset.mask_flag_enums[self.index - 1])
        values = np.ma.filled(dataset.read(self.index, window=bounds, masked=masked).astype(np.float64), np.nan)
        return values * dataset.scales[self.index - 1] + dataset.offsets[self.index - 1]

    def crop(self, window: Window) -> "FileBand":
        return self

    def files(self) -> list[Location]:
        return list(_files(self.location, self.epoch))

    def fingerprint(self) -> str:
        with OpenFiles() as files:
            # Some pixels stand for what no file shows: sidecars, and sources that only GDAL can reach.
            rows, columns = (np.linspace(0, size, 5, dtype=int)[1:-1] for size in (self.grid.height, self.grid.width))
            windows = [
                (slice(r, r + 1), slice(c, min(c + 64, self.grid.width))) for r, c in zip(rows, columns, strict=True)
            ]
            sample = [np.nan_to_num(self.read(window, files)) for window in windows]
            nodata = files.open(self).nodatavals
        return digest(self.index, self.variable, nodata, _files_fingerprint(self.location, self.epoch), *sample)


@functools.lru_cache(maxsize=64)
def _files(location: Location, epoch: str) -> tuple[Location, ...]:
    """A raster's own file, and those that it draws on."""
    if location.suffix in _NETCDF:
        return (location,)
    with open_raster(location, epoch) as dataset:
        names = [name for name in dataset.files if not name.endswith((".ovr", ".aux.xml"))]  # viewers rewrite these
    found = [Location.of(name) for name in names if not name.startswith("/vsi") and Path(name).is_file()]
    if not location.is_local:
        matches = (re.match(r"/vsiriopener[^/]*/(.*)", name) for name in names)
        found += [RemoteFiles(location, epoch).locate(match[1]) for match in matches if match]
    nested = [file for file in found[1:] if file.suffix == ".vrt"]
    return tuple(dict.fromkeys([*found, *(source for file in nested for source in _files(file, epoch))]))


@functools.lru_cache(maxsize=64)
def _files_fingerprint(location: Location, epoch: str) -> str:
    """Small local files are known by content, and others by size and by time of change or ETag."""
    files = _files(location, epoch)
    facts = [file_info(file, epoch) or {} for file in files]
    if location.is_local and sum(info.get("size", 0) for info in facts) <= _HASHED_BYTES:
        return digest(*(file.read() for file in files))
    return digest([*map(version_of, facts)])


def file_bands(location: Location) -> list[FileBand]:
    epoch = uuid.uuid4().hex
    with warnings.catch_warnings(action="ignore", category=NotGeoreferencedWarning):
        with open_raster(location, epoch) as dataset:
            if dataset.count:
                return _bands(location, epoch, dataset, None)
            variables = [name.rpartition(":")[2] for name in dataset.subdatasets if dataset.driver == "netCDF"]
        bands = []
        for variable in variables:
            with open_raster(location, epoch, variable) as dataset:
                bands += [] if dataset.transform.is_identity else _bands(location, epoch, dataset, variable)
    if not bands:
        raise InputError(f"{location} has no georeferenced bands. Convert the layer that you need to a GeoTIFF.")
    return bands


def _bands(location: Location, epoch: str, dataset: Any, variable: str | None) -> list[FileBand]:
    if dataset.transform.is_identity or dataset.transform.is_degenerate:
        raise InputError(f"{location} is not georeferenced: it does not say on which regular grid its pixels are.")
    crs = parse_crs(dataset.crs.to_wkt(version="WKT2_2019")) if dataset.crs else None
    if crs is None and dataset.driver == "netCDF" and "degrees_east" in dataset.tags().values():
        crs = parse_crs(4326)
    grid = Grid(dataset.transform, dataset.height, dataset.width, crs)
    # GDAL marks the fourth of four byte bands as alpha by default. One with a description is meant as data.
    alphas = {i for i, use in zip(dataset.indexes, dataset.colorinterp, strict=True) if use is ColorInterp.alpha}
    described = {i for i in alphas if (dataset.descriptions[i - 1] or "alpha").lower() != "alpha"}
    indices = [i for i in dataset.indexes if i not in alphas - described]
    alone, label = len(indices) == 1, f"{location.name} {variable}" if variable else location.name
    return [
        FileBand(
            location,
            index,
            dataset.tags(index).get("NETCDF_VARNAME")
            if dataset.driver == "netCDF"
            else dataset.descriptions[index - 1],
            Path(location.name).stem if alone and not variable else None,
            label if alone else f"{label} band {index}",
            grid,
            epoch,
            bool(described),
            variable,
        )
        for index in indices
    ]
