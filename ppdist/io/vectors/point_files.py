"""Writing a table of points as a GIS file, or as a CSV file."""

import tempfile
import warnings
from collections.abc import Sequence
from pathlib import Path

import pandas as pd
import pyproj
import shapely

from ppdist.axes.space import convert
from ppdist.io.files.location import Location
from ppdist.io.tables.delimited import write_delimited

_DRIVERS = {".gpkg": "GPKG", ".geojson": "GeoJSON"}
SUFFIXES = (*_DRIVERS, ".csv")
_FEATURE_ID = "fid"  # which a GeoPackage keeps for itself


def write_points(table: pd.DataFrame, coords: Sequence[str], crs: pyproj.CRS | None, location: Location) -> None:
    """The table keeps its columns of coordinates. GeoJSON's own points are in longitude and latitude."""
    if location.suffix not in _DRIVERS:
        write_delimited(table, location)
        return
    import pyogrio.raw

    xy = table[list(coords)].to_numpy().T
    if location.suffix == ".geojson" and crs is not None:
        xy, crs = convert(xy, crs, pyproj.CRS("OGC:CRS84")), pyproj.CRS("OGC:CRS84")
    fields = [f"{name}_input" if str(name).lower() == _FEATURE_ID else str(name) for name in table.columns]
    values = [
        column.to_numpy()
        if pd.api.types.is_numeric_dtype(column)
        else column.astype("string").to_numpy(object, na_value=None)
        for _, column in table.items()
    ]
    with tempfile.TemporaryDirectory(prefix="ppdist-") as folder, warnings.catch_warnings():
        warnings.filterwarnings("ignore", "'crs' was not provided")
        path = Path(folder) / f"plots{location.suffix}"
        options = {"driver": _DRIVERS[location.suffix], "geometry_type": "Point", "crs": crs and crs.to_wkt()}
        pyogrio.raw.write(str(path), shapely.to_wkb(shapely.points(xy.T)), values, fields, **options)
        location.write(path.read_bytes())
