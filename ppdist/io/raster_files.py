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
_HASHED_BYTES = 64 * 2**20


def gdal_environment(**options: Any) -> Any:
    return rasterio.Env(GDAL_CACHEMAX=_CACHE_BYTES, **options)


# rasterio registers and removes an opener without a lock, and GDAL calls back into Python while it holds its own.
_remote_reading = threading.RLock()


@contextmanager
def open_raster(location: Location, epoch: str = "") -> Iterator[Any]:
    """A handle for one thread. Closing it empties its share of GDAL's cache.

    What is learned of remote files is remembered for as long as the same `epoch` is given.
    """
    remote = None if location.is_local else RemoteFiles(location, epoch or uuid.uuid4().hex)
    try:
        with ExitStack() as stack:
            if remote is None:
                stack.enter_context(gdal_environment())
            else:
                stack.callback(remote.raise_failure)
                stack.enter_context(_remote_reading)
                stack.enter_context(gdal_environment(GDAL_DISABLE_READDIR_ON_OPEN="TRUE"))
            yield stack.enter_context(rasterio.open(remote.path if remote else location.url, opener=remote))
    except RasterioError as error:
        if not location.exists():
            raise InputError(f"{location} does not exist.") from None
        raise InputError(f"{location} cannot be read as a raster: {error.__cause__ or error}") from None


class OpenFiles(ExitStack):
    """Opens each file once, however many of its bands are read."""

    def __init__(self) -> None:
        super().__init__()
        self._datasets: dict[Location, Any] = {}

    def open(self, location: Location, epoch: str) -> Any:
        if location not in self._datasets:
            self._datasets[location] = self.enter_context(open_raster(location, epoch))
        return self._datasets[location]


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

    def read(self, window: Window, files: OpenFiles) -> Array:
        """Values in their true units, with NaN for nodata and masked pixels."""
        dataset = files.open(self.location, self.epoch)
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
            nodata = files.open(self.location, self.epoch).nodatavals
        return digest(self.index, nodata, _files_fingerprint(self.location, self.epoch), *sample)


@functools.lru_cache(maxsize=64)
def _files(location: Location, epoch: str) -> tuple[Location, ...]:
    """A raster's own file, and those that it draws on."""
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
    with (
        warnings.catch_warnings(action="ignore", category=NotGeoreferencedWarning),
        open_raster(location, epoch) as dataset,
    ):
        if not dataset.count:
            raise InputError(f"{location} has no bands of its own. Convert the layer that you need to a GeoTIFF.")
        if dataset.driver == "netCDF":  # GDAL may trust stale attributes over its coordinates
            raise InputError(f"{location} is NetCDF. Give it a name that ends in .nc.")
        if dataset.transform.is_identity or dataset.transform.is_degenerate:
            raise InputError(f"{location} is not georeferenced: it does not say where its pixels are.")
        crs = parse_crs(dataset.crs.to_wkt(version="WKT2_2019")) if dataset.crs else None
        grid = Grid(dataset.transform, dataset.height, dataset.width, crs)
        # GDAL marks the fourth of four byte bands as alpha by default. One with a description, or many values, is data.
        alphas = {i for i, use in zip(dataset.indexes, dataset.colorinterp, strict=True) if use is ColorInterp.alpha}
        as_data = {i for i in alphas if (dataset.descriptions[i - 1] or "alpha").lower() != "alpha"}
        middle = tuple((max(size // 2 - 128, 0), min(size // 2 + 128, size)) for size in dataset.shape)
        as_data |= {i for i in alphas if len(np.unique(dataset.read(i, window=middle))) > 3}
        indices = [i for i in dataset.indexes if i not in alphas - as_data]
        alone = len(indices) == 1
        return [
            FileBand(
                location,
                index,
                dataset.descriptions[index - 1],
                Path(location.name).stem if alone else None,
                location.name if alone else f"{location.name} band {index}",
                grid,
                epoch,
                bool(as_data),
            )
            for index in indices
        ]
