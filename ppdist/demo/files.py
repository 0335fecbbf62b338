"""The simulated landscape, written to the kinds of file that a user would have."""

from collections.abc import Mapping
from pathlib import Path

import numpy as np
import pyogrio.raw
import rasterio
import shapely

from ppdist.core.jit import Array
from ppdist.demo.landscape import CRS
from ppdist.io.rasters.grid import Grid


def write_raster(path: Path, grid: Grid, layers: Mapping[str, Array]) -> None:
    """Write a GeoTIFF with one named band for each layer."""
    shape = {"height": grid.height, "width": grid.width, "count": len(layers)}
    layout = {"tiled": True, "compress": "deflate", "zlevel": 1, "dtype": "float32", "nodata": np.nan}
    with rasterio.open(path, "w", driver="GTiff", crs=CRS, transform=grid.transform, **shape, **layout) as dataset:
        dataset.write(np.array(list(layers.values()), np.float32))
        dataset.descriptions = tuple(layers)


def write_polygons(path: Path, polygons: Mapping[str, shapely.Polygon], column: str = "name") -> None:
    """Write a GeoPackage whose one column holds the polygons' names."""
    path.unlink(missing_ok=True)  # or else they would be added to what is there
    names = [np.array(list(polygons), object)]
    shapes = shapely.to_wkb(list(polygons.values()))
    pyogrio.raw.write(str(path), shapes, names, [column], driver="GPKG", geometry_type="Polygon", crs=CRS)
