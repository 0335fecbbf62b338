"""The part of a grid to map: bounds, and a mask that is a raster or polygons."""

import math
import os
import tempfile
from collections.abc import Sequence
from dataclasses import dataclass, replace
from pathlib import Path
from typing import Any

import numpy as np
import pyproj
import rasterio.features
import shapely
from affine import Affine

from ppdist.core.jit import Array
from ppdist.errors import InputError, warn
from ppdist.io.fingerprint import digest
from ppdist.io.grid import Grid, Window
from ppdist.io.location import Location
from ppdist.io.raster_files import OpenFiles
from ppdist.io.rasters import Band, bands_of, require_same_grid
from ppdist.model.space import convert, parse_crs, same_crs

_VECTOR_SUFFIXES = (".gpkg", ".shp", ".geojson", ".json", ".fgb", ".kml", ".zip")
_SHAPEFILE_PARTS = (".shx", ".dbf", ".prj")


def window_of(grid: Grid, bounds: Sequence[float] | str | None) -> Window:
    """The smallest window that holds every pixel whose centre is within the bounds."""
    if bounds is None:
        return slice(0, grid.height), slice(0, grid.width)
    try:
        left, bottom, right, top = map(float, bounds.split(",") if isinstance(bounds, str) else bounds)
        if not (left < right and bottom < top and math.isfinite(left + bottom + right + top)):
            raise ValueError
    except (TypeError, ValueError):
        raise InputError(
            f"bounds must be left, bottom, right, top, in the rasters' CRS. They are {bounds!r}."
        ) from None
    corners = grid.pixels(np.array([[left, left, right, right], [bottom, top, bottom, top]])).round(6)
    rows, columns = (
        slice(max(math.ceil(axis.min()), 0), min(math.floor(axis.max()) + 1, size))
        for axis, size in zip(corners, (grid.height, grid.width), strict=True)
    )
    if rows.start >= rows.stop or columns.start >= columns.stop:
        raise InputError(f"The bounds {bounds!r} hold no pixel of the rasters, which have {grid}.")
    return rows, columns


@dataclass(frozen=True)
class PolygonBand:
    """1 at the pixels whose centres are inside the polygons, and 0 elsewhere."""

    shape: Any  # in columns and rows
    label: str
    grid: Grid
    description = source_name = None

    def touches(self, windows: Sequence[Window]) -> Array:
        shapely.prepare(self.shape)
        return shapely.intersects(self.shape, shapely.box(*np.transpose([_box(window) for window in windows])))

    def crop(self, window: Window) -> "PolygonBand":
        return replace(self, shape=shapely.clip_by_rect(self.shape, *np.add(_box(window), [-1, -1, 1, 1])))

    def read(self, window: Window, files: OpenFiles) -> Array:
        left, top, right, bottom = _box(window)
        size = bottom - top, right - left
        if self.shape.is_empty:
            return np.zeros(size)
        return rasterio.features.rasterize([self.shape], size, transform=Affine.translation(left, top), dtype="uint8")

    def files(self) -> list[Location]:
        return []

    def fingerprint(self) -> str:
        return digest(shapely.get_coordinates(self.shape).round(4))


def _box(window: Window) -> tuple[int, int, int, int]:
    return window[1].start, window[0].start, window[1].stop, window[0].stop


def open_mask(source: Any, grid: Grid) -> Band:
    """A file of polygons, a GeoDataFrame, a GeoSeries or a Shapely geometry; or else a raster on the grid."""
    if isinstance(source, str | os.PathLike) and (location := Location.of(source)).suffix in _VECTOR_SUFFIXES:
        return _polygon_band(*_read_polygons(location), location.name, grid)
    if isinstance(source, shapely.Geometry):
        return _polygon_band(np.array([source]), grid.crs, "The mask", grid)
    if hasattr(source, "geom_type"):
        return _polygon_band(np.asarray(source.geometry), parse_crs(source.crs), "The mask", grid)
    bands = bands_of(source)
    if len(bands) != 1:
        raise InputError(f"A mask must have one band, but this one has {len(bands)}.")
    require_same_grid(grid, "the first covariate", bands[0])
    return bands[0]


def _read_polygons(location: Location) -> tuple[Array, pyproj.CRS | None]:
    import pyogrio

    if not location.exists():
        raise InputError(f"{location} does not exist.")
    with tempfile.TemporaryDirectory() as folder:
        path = location.url if location.is_local else _download(location, Path(folder))
        try:
            layers = [name for name, geometry in pyogrio.list_layers(path) if geometry is not None]
            if len(layers) != 1:
                raise InputError(f"{location.name} has {len(layers)} layers. Save the mask as a file with one.")
            meta, _, geometries, _ = pyogrio.raw.read(path, layer=layers[0], columns=[], force_2d=True)
        except (pyogrio.errors.DataSourceError, pyogrio.errors.DataLayerError) as error:
            raise InputError(f"{location} cannot be read as polygons: {error}") from None
    return shapely.from_wkb(geometries, on_invalid="fix"), parse_crs(meta["crs"])


def _download(location: Location, folder: Path) -> str:
    parts = _SHAPEFILE_PARTS if location.suffix == ".shp" else ()
    for part in (location, *(location.beside(Path(location.name).stem + suffix) for suffix in parts)):
        if (content := part.read()) is not None:
            (folder / part.name).write_bytes(content)
    return str(folder / location.name)


def _polygon_band(geometries: Array, crs: pyproj.CRS | None, label: str, grid: Grid) -> PolygonBand:
    parts = shapely.get_parts(shapely.get_parts(shapely.make_valid(geometries)))
    polygons = parts[(shapely.get_dimensions(parts) == 2) & ~shapely.is_empty(parts)]
    if not len(polygons):
        raise InputError(f"{label} holds no polygon.")
    if others := int(((shapely.get_dimensions(geometries) != 2) | shapely.is_empty(geometries)).sum()):
        warn(
            f"{label}: {others:,} of {len(geometries):,} features are not polygons or cannot be read, and are left out."
        )
    if crs is None and grid.crs is not None:
        warn(f"{label} has no CRS, and is taken to be in that of the rasters, {grid.crs.name}.")
    if crs is not None and grid.crs is not None and not same_crs(crs, grid.crs):  # straight edges become curves
        polygons = shapely.segmentize(polygons, max(np.ptp(shapely.get_coordinates(polygons), axis=0)) / 1000)
    xy = convert(shapely.get_coordinates(polygons).T, crs, grid.crs)
    if not np.isfinite(xy).all():
        raise InputError(f"{label} reaches outside the rasters' CRS. Check its own CRS, or clip it.")
    placed = shapely.set_coordinates(polygons, grid.pixels(xy)[::-1].T + 0.5)
    mended = shapely.make_valid(placed, method="structure", keep_collapsed=False)
    return PolygonBand(shapely.union_all(mended), label, grid)
