"""Bands of raster files, read through GDAL."""

import warnings
from collections.abc import Iterator
from contextlib import ExitStack, contextmanager
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import numpy as np
import rasterio
from rasterio.errors import NotGeoreferencedWarning, RasterioError

from ppdist.core.jit import Array
from ppdist.errors import InputError
from ppdist.io.fingerprint import digest
from ppdist.io.grid import Grid, Window
from ppdist.io.location import Location
from ppdist.model.space import parse_crs

_CACHE_BYTES = 32 * 2**20  # GDAL's default is 5% of the machine's memory, in every process
_HASHED_BYTES = 64 * 2**20


def gdal_environment(**options: Any) -> Any:
    return rasterio.Env(GDAL_CACHEMAX=_CACHE_BYTES, **options)


@contextmanager
def open_raster(location: Location) -> Iterator[Any]:
    """A handle for one thread. Closing it empties its share of GDAL's cache."""
    try:
        with gdal_environment(), rasterio.open(location.url) as dataset:
            yield dataset
    except RasterioError as error:
        if not location.exists():
            raise InputError(f"{location} does not exist.") from None
        raise InputError(f"{location} cannot be read as a raster: {error.__cause__ or error}") from None


class OpenFiles(ExitStack):
    """Opens each file once, however many of its bands are read."""

    def __init__(self) -> None:
        super().__init__()
        self._datasets: dict[Location, Any] = {}

    def __getitem__(self, location: Location) -> Any:
        if location not in self._datasets:
            self._datasets[location] = self.enter_context(open_raster(location))
        return self._datasets[location]


@dataclass(frozen=True)
class FileBand:
    location: Location
    index: int
    description: str | None
    source_name: str | None  # the file's name, if this is its only band
    label: str
    grid: Grid

    def read(self, window: Window, files: OpenFiles) -> Array:
        """Values in their true units, with NaN for nodata and masked pixels."""
        dataset = files[self.location]
        bounds = tuple((part.start, part.stop) for part in window)
        values = dataset.read(self.index, window=bounds, masked=True).astype(np.float64).filled(np.nan)
        return values * dataset.scales[self.index - 1] + dataset.offsets[self.index - 1]

    def crop(self, window: Window) -> "FileBand":
        return self

    def fingerprint(self) -> str:
        """Small files are known by content, and large ones by size and time of change."""
        with open_raster(self.location) as dataset:
            paths = [path for path in map(Path, dataset.files) if path.is_file() and path.suffix != ".ovr"]
            # A sidecar also holds statistics, which viewers write. What matters in it shows in the band.
            paths = [path for path in paths if not path.name.endswith(".aux.xml")]
            decoding = dataset.nodatavals, dataset.scales, dataset.offsets
        if sum(path.stat().st_size for path in paths) <= _HASHED_BYTES:
            return digest(self.index, decoding, *(path.read_bytes() for path in paths))
        return digest(self.index, decoding, [(path.stat().st_size, path.stat().st_mtime_ns) for path in paths])


def file_bands(location: Location) -> list[FileBand]:
    with warnings.catch_warnings(action="ignore", category=NotGeoreferencedWarning), open_raster(location) as dataset:
        if not dataset.count:
            raise InputError(f"{location} has no bands of its own. Convert the layer that you need to a GeoTIFF.")
        if dataset.transform.is_identity or dataset.transform.is_degenerate:
            raise InputError(f"{location} is not georeferenced: it does not say where its pixels are.")
        crs = parse_crs(dataset.crs.to_wkt(version="WKT2_2019")) if dataset.crs else None
        grid = Grid(dataset.transform, dataset.height, dataset.width, crs)
        indices = [i for i, use in zip(dataset.indexes, dataset.colorinterp, strict=True) if use.name != "alpha"]
        alone = len(indices) == 1
        return [
            FileBand(
                location,
                index,
                dataset.descriptions[index - 1],
                Path(location.name).stem if alone else None,
                location.name if alone else f"{location.name} band {index}",
                grid,
            )
            for index in indices
        ]
