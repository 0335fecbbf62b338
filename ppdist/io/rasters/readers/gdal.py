"""Opening raster files through GDAL, and decoding their bands."""

import functools
import re
import threading
import uuid
import warnings
from collections.abc import Iterator
from contextlib import ExitStack, contextmanager
from dataclasses import dataclass, replace
from pathlib import Path
from typing import Any

import numpy as np
import rasterio
from rasterio.enums import ColorInterp, MaskFlags
from rasterio.errors import NotGeoreferencedWarning, RasterioError

from ppdist.axes.space import parse_crs
from ppdist.core.jit import Array
from ppdist.errors import InputError
from ppdist.io.files.fingerprint import digest
from ppdist.io.files.location import Location, version_of
from ppdist.io.rasters.grid import Grid, Window
from ppdist.io.rasters.layers import Packing
from ppdist.io.rasters.readers import gdal_metadata
from ppdist.io.rasters.readers.remote_files import RemoteFiles, file_info

# GDAL's block cache is held to this round size, because its default is 5% of the machine's memory, in every process.
_CACHE_BYTES = 32 * 2**20
# Local files up to this total size are known by their content. It is a round number that bounds the time to hash them.
_HASHED_BYTES = 64 * 2**20
_SAMPLE_WIDTH = 64  # the pixels in each of the three strips that enter a band's fingerprint


def gdal_environment(**options: Any) -> Any:
    """A context in which GDAL has a small cache, and these further configuration options."""
    return rasterio.Env(GDAL_CACHEMAX=_CACHE_BYTES, **options)


# rasterio registers and removes an opener without a lock, and GDAL calls back into Python while it holds its own.
_remote_reading = threading.RLock()


@dataclass(frozen=True)
class Member:
    """One raster inside a container, such as a file in a zip or a layer of a GeoPackage."""

    name: str
    address: str  # the text by which GDAL opens it


@contextmanager
def open_raster(location: Location, epoch: str = "", member: Member | None = None) -> Iterator[Any]:
    """Open a raster, or a `member` of a local container, for one thread. Closing it empties its share of GDAL's cache.

    What is learned of remote files is remembered for as long as the same `epoch` is given.
    """
    remote = None if location.is_local else RemoteFiles(location, epoch or uuid.uuid4().hex)
    try:
        with ExitStack() as stack:
            if remote is None:
                stack.enter_context(gdal_environment())
                yield stack.enter_context(rasterio.open(member.address if member else location.url))
            else:
                stack.callback(remote.raise_failure)
                stack.enter_context(_remote_reading)
                stack.enter_context(gdal_environment(GDAL_DISABLE_READDIR_ON_OPEN="TRUE"))
                yield stack.enter_context(rasterio.open(remote.path, opener=remote))
    except RasterioError as error:
        if not location.exists():
            raise InputError(f"{location} does not exist.") from None
        cause = error.__cause__ or error
        raise InputError(f"{_title(location, member)} cannot be read as a raster: {cause}") from None


def _title(location: Location, member: Member | None) -> str:
    return f"{member.name} in {location}" if member else str(location)


class OpenFiles(ExitStack):
    """The state of one reading: each file is opened once, however many of its bands are read."""

    def __init__(self, warnings: set[str] | None = None) -> None:
        super().__init__()
        self._datasets: dict[tuple[Location, Member | None], Any] = {}
        # A worker cannot show warnings about the values, so it collects them here for whoever asked for the reading.
        self.warnings = set[str]() if warnings is None else warnings

    def open(self, location: Location, epoch: str, member: Member | None = None) -> Any:
        if (location, member) not in self._datasets:
            self._datasets[location, member] = self.enter_context(open_raster(location, epoch, member))
        return self._datasets[location, member]


@dataclass(frozen=True)
class FileBand:
    """A band of a file that GDAL reads."""

    location: Location
    index: int  # the band's number in its file, from 1
    description: str | None
    source_name: str | None
    label: str
    grid: Grid
    epoch: str  # a random token of one opening of the raster, under which facts about its files are cached
    packing: Packing
    alpha: tuple[int, ...] = ()  # the indices of the file's alpha bands that are masks, and not data
    member: Member | None = None
    period = None

    def read(self, window: Window, files: OpenFiles) -> Array:
        """Read values in their true units, with NaN wherever the nodata value, a mask or an alpha band marks a gap.

        GDAL applies only one of those three, and an alpha band only if it holds bytes or unsigned 16-bit integers.
        """
        dataset = files.open(self.location, self.epoch, self.member)
        bounds = tuple((part.start, part.stop) for part in window)
        flags = dataset.mask_flag_enums[self.index - 1]
        # Where nodata hides an alpha band from GDAL, rasterio would warn of that, so its mask is not asked for.
        hides_alpha = flags == [MaskFlags.nodata] and ColorInterp.alpha in dataset.colorinterp
        values = dataset.read(self.index, window=bounds).astype(np.float64, copy=False)
        nodata = dataset.nodatavals[self.index - 1]
        needs_no_mask = flags == [MaskFlags.all_valid] or (flags == [MaskFlags.nodata] and np.isnan(nodata))
        if not (needs_no_mask or hides_alpha or MaskFlags.alpha in flags):
            np.copyto(values, np.nan, where=dataset.read_masks(self.index, window=bounds) == 0)
        if nodata is not None and (flags != [MaskFlags.nodata] or hides_alpha):
            values[Packing().holds(values, nodata)] = np.nan
        for index in self.alpha:
            values[~(dataset.read(index, window=bounds) > 0)] = np.nan
        return values if self.packing == Packing() else values * self.packing.scale + self.packing.offset

    def crop(self, window: Window) -> "FileBand":
        return self

    def categories(self) -> dict[int, str]:
        with open_raster(self.location, self.epoch, self.member) as dataset:
            return gdal_metadata.category_names(dataset, self.index)

    def files(self) -> list[Location]:
        return list(_files(self.location, self.epoch, self.member))

    def fingerprint(self) -> str:
        with OpenFiles() as files:
            # Some pixels stand for what no file shows: sidecars, and sources that only GDAL can reach.
            sample = [np.nan_to_num(self.read(window, files)) for window in _sample_windows(self.grid)]
            nodata = files.open(self.location, self.epoch, self.member).nodatavals
        place = [self.member.name, self.index] if self.member else self.index
        return digest(place, nodata, _files_fingerprint(self.location, self.epoch, self.member), *sample)


def _sample_windows(grid: Grid) -> list[Window]:
    """Three short strips of pixels, which start a quarter, a half and three quarters along the grid's diagonal."""
    rows = np.linspace(0, grid.height, 5, dtype=int)[1:-1]
    columns = np.linspace(0, grid.width, 5, dtype=int)[1:-1]
    return [
        (slice(row, row + 1), slice(column, min(column + _SAMPLE_WIDTH, grid.width)))
        for row, column in zip(rows, columns, strict=True)
    ]


@functools.lru_cache(maxsize=64)
def _files(location: Location, epoch: str, member: Member | None = None) -> tuple[Location, ...]:
    """A raster's own file, and those that it draws on."""
    with open_raster(location, epoch, member) as dataset:
        names = [name for name in dataset.files if not name.endswith((".ovr", ".aux.xml"))]  # viewers rewrite these
    files = [location] if member and location.is_file() else []
    files += [Location.of(name) for name in names if not name.startswith("/vsi") and Path(name).is_file()]
    if not location.is_local:
        matches = (re.match(r"/vsiriopener[^/]*/(.*)", name) for name in names)
        files += [RemoteFiles(location, epoch).locate(match[1]) for match in matches if match]
    nested = [file for file in files[1:] if file.suffix == ".vrt"]
    return tuple(dict.fromkeys([*files, *(source for file in nested for source in _files(file, epoch))]))


@functools.lru_cache(maxsize=64)
def _files_fingerprint(location: Location, epoch: str, member: Member | None) -> str:
    """A digest of a raster's files: of their content if small and local, and else of their sizes and versions."""
    files = _files(location, epoch, member)
    facts = [file_info(file, epoch) or {} for file in files]
    if location.is_local and sum(info.get("size", 0) for info in facts) <= _HASHED_BYTES:
        return digest(*(file.read() for file in files))
    return digest([*map(version_of, facts)])


def file_bands(location: Location, member: Member | None = None) -> list[FileBand]:
    """The bands of a file, or of one `member` of an archive. A file of several layers gives the bands of them all."""
    epoch = uuid.uuid4().hex
    with (
        warnings.catch_warnings(action="ignore", category=NotGeoreferencedWarning),
        open_raster(location, epoch, member) as dataset,
    ):
        if dataset.driver == "netCDF":  # GDAL may trust stale attributes over its coordinates
            remedy = "Unpack it." if member else "Give it a name that ends in .nc."
            raise InputError(f"{_title(location, member)} is NetCDF. {remedy}")
        if dataset.count:
            return _own_bands(dataset, location, epoch, member)
        addresses = gdal_metadata.subdatasets(dataset)
    if not addresses:
        raise InputError(f"{_title(location, member)} has no bands.")
    if not location.is_local:
        raise InputError(f"{location} holds several layers, which are read only from a disk. Copy it there.")
    return [band for name, address in addresses.items() for band in _layer_bands(location, Member(name, address))]


def _layer_bands(location: Location, layer: Member) -> list[FileBand]:
    """The bands of one layer of a file. A lone band goes by the layer's name."""
    bands = file_bands(location, layer)
    return bands if len(bands) > 1 else [replace(bands[0], description=layer.name, source_name=None)]


def _own_bands(dataset: Any, location: Location, epoch: str, member: Member | None) -> list[FileBand]:
    """The bands of an open dataset, without the alpha bands that are masks."""
    if dataset.transform.is_identity or dataset.transform.is_degenerate:
        raise InputError(f"{_title(location, member)} is not georeferenced: it does not say where its pixels are.")
    crs = parse_crs(dataset.crs.to_wkt(version="WKT2_2019")) if dataset.crs else None
    grid = Grid(dataset.transform, dataset.height, dataset.width, crs)
    alpha = gdal_metadata.alpha_masks(dataset)
    indices = [index for index in dataset.indexes if index not in alpha]
    alone = len(indices) == 1
    label = f"{location.name} {member.name}" if member else location.name
    return [
        FileBand(
            location=location,
            index=index,
            description=dataset.descriptions[index - 1],
            source_name=Path((member or location).name).stem if alone else None,
            label=label if alone else f"{label} band {index}",
            grid=grid,
            epoch=epoch,
            packing=Packing(dataset.scales[index - 1], dataset.offsets[index - 1]),
            alpha=alpha,
            member=member,
        )
        for index in indices
    ]
