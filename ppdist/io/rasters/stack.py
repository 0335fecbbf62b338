"""A model's covariates on the grid of a map, read a tile at a time."""

from collections.abc import Callable, Collection, Mapping, Sequence
from dataclasses import dataclass, field, replace
from functools import partial

import numpy as np
import pyproj
import xarray as xr

from ppdist.core.jit import Array
from ppdist.errors import listing, warn
from ppdist.io.files.fingerprint import digest
from ppdist.io.files.location import Location
from ppdist.io.rasters.grid import Grid, Window, window_shape
from ppdist.io.rasters.layers import Layer
from ppdist.io.rasters.readers.gdal import OpenFiles
from ppdist.io.rasters.warping import on_grid

VALID = "valid pixels"  # the name of a band that is no covariate, and only says which pixels are to be mapped
BEFORE = "{} at the first time"  # in a map of change, the name of a covariate's band at the time that it starts from
TILE_DIMS = ("tile row", "tile column")


@dataclass(frozen=True)
class RasterStack:
    """Bands on one grid, by the name of their covariate. A pixel is valid where all of them are."""

    bands: dict[str, Layer]
    grid: Grid
    files: Sequence[Location] = ()  # the files of all rasters that were given, used or not
    mask: Layer | None = None  # a pixel is also invalid where this is zero
    timed: Sequence[dict[str, Layer]] = ()  # for each slice of a map, the further bands that change with time
    # For a category that was fitted with words, the word that each code of its raster stands for.
    words: Mapping[str, Mapping[int, str]] = field(default_factory=dict)

    @classmethod
    def of(
        cls,
        bands: Mapping[str, Layer],
        grids: Mapping[str, Grid],
        grid: Grid,
        coded: Collection[str],
        timed: Sequence[Mapping[str, str]] = (),
    ) -> "RasterStack":
        """Put bands, which lie on their own `grids`, on one grid. Those that are `coded` are never averaged.

        For each slice of a map, `timed` maps the name of a covariate to the key of its band in `bands`.
        """
        warped = {name: on_grid(band, grids[name], grid, smooth=name not in coded) for name, band in bands.items()}
        changing = {key for keys in timed for key in keys.values()}
        constant = {name: band for name, band in warped.items() if name not in changing}
        slices = [{name: warped[key] for name, key in keys.items()} for keys in timed]
        return cls(constant or {VALID: _Everywhere(grid)}, grid, timed=slices if changing else ())

    def at(self, number: int) -> "RasterStack":
        """The stack for one slice of a map, in which that slice's bands have joined the constant ones."""
        return replace(self, bands=self.bands | self.timed[number], timed=()) if self.timed else self

    def crop(self, window: Window) -> "RasterStack":
        """A stack that can read this window, and is cheap to send to a worker."""

        def cropped(bands: dict[str, Layer]) -> dict[str, Layer]:
            return {name: band.crop(window) for name, band in bands.items()}

        return replace(
            self,
            bands=cropped(self.bands),
            timed=[cropped(bands) for bands in self.timed],
            files=(),
            mask=self.mask and self.mask.crop(window),
        )

    def unmasked(self, window: Window, warnings: set[str] | None = None) -> Array:
        """Flag the pixels of a window that are on the Earth and inside the mask. It may be one flag for them all."""
        if self.mask is None:
            return self.grid.on_earth(window)
        with OpenFiles(warnings) as files:
            return np.asarray((np.abs(self.mask.read(window, files)) > 0) & self.grid.on_earth(window))

    def read(self, window: Window, warnings: set[str] | None = None) -> xr.Dataset | None:
        """Read a tile, with NaN for nodata. The result is None, and as early as possible, if it has no valid pixel.

        What a user should be told about its values is added to `warnings`.
        """
        layers = {}
        valid = self.unmasked(window, warnings)
        with OpenFiles(warnings) as files:
            for name, band in self.bands.items():
                if valid.any():
                    layers[name] = band.read(window, files)
                    valid = valid & np.isfinite(layers[name])
        if not valid.any():
            return None
        if not valid.all():
            for name, layer in layers.items():
                layers[name] = np.where(valid, layer, np.nan)
        return xr.Dataset({name: (TILE_DIMS, layer) for name, layer in layers.items()}, attrs={"words": self.words})

    @property
    def layers(self) -> list[Layer]:
        """Every layer that the stack reads at any time, including the mask."""
        bands = [band for group in (self.bands, *self.timed) for band in group.values()]
        return bands if self.mask is None else [*bands, self.mask]

    def fingerprint(self) -> str:
        """A digest of the grid and of all that is read on it, by which a stored map recognises its inputs."""
        bands = [{name: band.fingerprint() for name, band in group.items()} for group in (self.bands, *self.timed)]
        words = [self.words] if self.words else []
        return digest(self.grid.to_record(), *bands, self.mask and self.mask.fingerprint(), *words)

    def probes(self) -> list[Callable[[], object]]:
        """For each band, a small job that reads its first pixel."""
        corner = slice(0, 1), slice(0, 1)
        bands = [band for band in (*self.at(0).bands.values(), self.mask) if band is not None]
        return [partial(RasterStack({"probe": band.crop(corner)}, self.grid).read, corner) for band in bands]


@dataclass(frozen=True)
class _Everywhere:
    """A layer that is valid at every pixel, for a stack that has no constant band."""

    grid: Grid
    label = "the grid"

    def read(self, window: Window, files: OpenFiles) -> Array:
        return np.ones(window_shape(window))

    def crop(self, window: Window) -> "_Everywhere":
        return self

    def fingerprint(self) -> str:
        return ""

    def files(self) -> list[Location]:
        return []


def grids_of(bands: Mapping[str, Layer], crs: pyproj.CRS | None) -> dict[str, Grid]:
    """Return each band's grid with a CRS. One without takes that of another on its grid, or else the plots' `crs`."""
    known = [band.grid for band in bands.values() if band.grid.crs is not None]
    grids = {}
    assumed = []
    for name, band in bands.items():
        twin = band.grid if band.grid.crs is not None else next(filter(band.grid.matches, known), None)
        grids[name] = band.grid.in_crs(crs if twin is None else twin.crs)
        if twin is None:
            assumed.append(band.label)
    if assumed and crs is not None:
        warn(f"There is no CRS in {listing(assumed)}. It is taken to be that of the plots, {crs.name}.")
    return grids
