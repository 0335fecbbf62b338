"""Rows that may have a geometry, and reading them from Parquet and GeoDataFrames."""

import io
import json
from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd
import pyproj
import shapely

from ppdist.axes.space import parse_crs
from ppdist.core.jit import Array
from ppdist.errors import InputError
from ppdist.io.files.content import bytes_of, require_small
from ppdist.io.files.location import Location


@dataclass(frozen=True)
class Features:
    """The rows of a table or a layer, with a Shapely geometry for each if the source has geometries."""

    frame: pd.DataFrame
    geometries: Array | None
    crs: pyproj.CRS | None
    counter: str | None = None  # a column that the file's format added, and that only counts the rows

    @classmethod
    def of(cls, source: Any) -> "Features":
        """Take the rows of a DataFrame, a GeoDataFrame or a GeoSeries."""
        if isinstance(source, pd.Series):
            return cls(pd.DataFrame(index=source.index), np.asarray(source), parse_crs(source.crs))
        name = getattr(source, "active_geometry_name", None)
        if name is None:
            return cls(source, None, None)
        return cls(pd.DataFrame(source.drop(columns=name)), np.asarray(source.geometry), parse_crs(source.crs))


def single_parts(geometries: Any) -> tuple[Array, Array]:
    """The points, lines and polygons in these geometries, however nested, and which geometry each is from."""
    parts, owners = shapely.get_parts(geometries, return_index=True)
    while (shapely.get_type_id(parts) >= shapely.GeometryType.MULTIPOINT).any():
        parts, positions = shapely.get_parts(parts, return_index=True)
        owners = owners[positions]
    return parts, owners


def read_parquet(location: Location) -> Features:
    """Read a Parquet or GeoParquet file, in rows that are numbered from 1."""
    import pyarrow
    import pyarrow.parquet

    try:
        file = pyarrow.parquet.ParquetFile(io.BytesIO(bytes_of(location)))
        require_small(location, 8 * file.metadata.num_rows * file.metadata.num_columns)
        groups = map(file.metadata.row_group, range(file.metadata.num_row_groups))
        require_small(location, sum(group.total_byte_size for group in groups))
        table = file.read(use_threads=False)
        geo = json.loads((table.schema.metadata or {}).get(b"geo", b"{}"))
        frame = table.to_pandas(ignore_metadata=True, integer_object_nulls=True)
    except (pyarrow.ArrowException, OSError, json.JSONDecodeError) as error:
        raise InputError(f"{location.name} cannot be read as Parquet: {error}") from None
    frame.index += 1
    name = geo.get("primary_column")
    if name not in frame:
        return Features(frame, None, None)
    column_metadata = geo["columns"][name]
    if column_metadata.get("encoding") != "WKB":
        raise InputError(f"{location.name} does not hold its geometry as WKB. Save it with that encoding.")
    try:
        shapes = shapely.from_wkb(frame.pop(name).to_numpy(), on_invalid="fix")
    except NotImplementedError:
        raise InputError(
            f"{location.name} holds curves, which GeoParquet does not allow. Save it as GeoPackage."
        ) from None
    return Features(frame, shapes, parse_crs(column_metadata.get("crs", "OGC:CRS84")))
