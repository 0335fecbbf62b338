"""Rows that may have a geometry: from GIS files, Parquet and GeoDataFrames."""

import io
import json
import tempfile
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd
import pyproj
import shapely

from ppdist.core.jit import Array
from ppdist.errors import InputError, listing
from ppdist.io.formats.content import bytes_of, known_encoding, members, require_small
from ppdist.io.formats.header import matches
from ppdist.io.location import Location
from ppdist.model.space import parse_crs

_SUFFIXES = (".gpkg", ".shp", ".geojson", ".json", ".fgb", ".kml", ".gml")
_PARQUET = (".parquet", ".geoparquet", ".pq")
_SHAPEFILE_PARTS = (".shx", ".dbf", ".prj", ".cpg")


@dataclass(frozen=True)
class Features:
    frame: pd.DataFrame
    geometries: Array | None
    crs: pyproj.CRS | None

    @classmethod
    def of(cls, source: Any) -> "Features":
        """From a DataFrame, a GeoDataFrame or a GeoSeries."""
        if isinstance(source, pd.Series):
            return cls(pd.DataFrame(index=source.index), np.asarray(source), parse_crs(source.crs))
        if (name := getattr(source, "active_geometry_name", None)) is None:
            return cls(source, None, None)
        return cls(pd.DataFrame(source.drop(columns=name)), np.asarray(source.geometry), parse_crs(source.crs))


def holds_features(location: Location) -> bool:
    if location.suffix == ".zip":
        return any(Path(name).suffix.lower() in _SUFFIXES for name in members(location, bytes_of(location)))
    return location.suffix in _SUFFIXES + _PARQUET


def read_features(location: Location, part: str | None, kind: str) -> Features:
    """`part` names a layer, or a Shapefile's code page. Else the layer is the only one of this `kind`, as "Point"."""
    if location.suffix in _PARQUET:
        return _read_parquet(location)
    if not location.exists():
        raise InputError(f"{location} does not exist.")
    with tempfile.TemporaryDirectory() as folder:
        return _read_layer(
            location, location.url if location.is_local else _download(location, Path(folder)), part, kind
        )


def _download(location: Location, folder: Path) -> str:
    parts = _SHAPEFILE_PARTS if location.suffix == ".shp" else ()
    for part in (location, *(location.beside(Path(location.name).stem + suffix) for suffix in parts)):
        if (content := part.read()) is not None:
            (folder / part.name).write_bytes(content)
    return str(folder / location.name)


def _read_layer(location: Location, path: str, part: str | None, kind: str) -> Features:
    import pyogrio

    encoding = None
    if location.suffix == ".shp":
        encoding, part = part and known_encoding(location, part), None
        if not any(Path(path).with_suffix(suffix).exists() for suffix in (".dbf", ".DBF")) and kind == "Point":
            raise InputError(f"{location.name} has no .dbf file beside it, which is where its columns are.")
    try:
        layers = dict(pyogrio.list_layers(path).tolist())
        names = matches(part, layers) if part else [name for name, shape in layers.items() if kind in str(shape)]
        names = names if names or part else [name for name, shape in layers.items() if shape] or list(layers)
        if len(names) != 1:
            raise InputError(
                f"{location.name} has the layers {listing(names or layers) or 'none'}. Name one, as in "
                f"{location.name}#{next(iter(names or layers), 'plots')}."
            )
        options = {"layer": names[0], "force_2d": True, "datetime_as_string": True, "encoding": encoding}
        meta, _, geometries, fields = pyogrio.raw.read(path, **options)
    except (pyogrio.errors.DataSourceError, pyogrio.errors.DataLayerError, UnicodeError) as error:
        raise InputError(f"{location} cannot be read: {error}") from None
    count = len(geometries if geometries is not None else next(iter(fields), ()))
    frame = pd.DataFrame(dict(zip(meta["fields"], fields, strict=True)), index=pd.RangeIndex(1, count + 1))
    for name, declared in zip(meta["fields"], meta["dtypes"], strict=True):
        if str(declared).startswith("int"):  # one gap has turned them into floats
            if frame[name].isna().any():
                whole = pyogrio.read_arrow(path, layer=names[0], columns=[name], read_geometry=False)[1][0]
                frame[name] = pd.array(whole.to_pylist(), dtype="Int64")
        elif location.suffix in (".shp", ".zip") and not encoding and not pd.api.types.is_numeric_dtype(frame[name]):
            frame[name] = frame[name].map(_mended)
    shapes = None if geometries is None else shapely.from_wkb(geometries, on_invalid="fix")
    return Features(frame.rename(columns=_mended), shapes, parse_crs(meta["crs"]))


def _mended(cell: Any) -> Any:
    """Without its .cpg file, a Shapefile in UTF-8 is read as Latin-1."""
    try:
        return cell.encode("latin-1").decode() if isinstance(cell, str) else cell
    except UnicodeError:
        return cell


def _read_parquet(location: Location) -> Features:
    import pyarrow
    import pyarrow.parquet

    try:
        file = pyarrow.parquet.ParquetFile(io.BytesIO(bytes_of(location)))
        require_small(location, 8 * file.metadata.num_rows * file.metadata.num_columns)
        table = file.read(use_threads=False)
        geo = json.loads((table.schema.metadata or {}).get(b"geo", b"{}"))
        frame = table.to_pandas(ignore_metadata=True, integer_object_nulls=True)
    except (pyarrow.ArrowException, OSError, json.JSONDecodeError) as error:
        raise InputError(f"{location} cannot be read as Parquet: {error}") from None
    frame.index += 1
    if (name := geo.get("primary_column")) not in frame:
        return Features(frame, None, None)
    if (described := geo["columns"][name]).get("encoding") != "WKB":
        raise InputError(f"{location.name} does not hold its geometry as WKB. Save it with that encoding.")
    shapes = shapely.from_wkb(frame.pop(name).to_numpy(), on_invalid="fix")
    return Features(frame, shapes, parse_crs(described.get("crs", "OGC:CRS84")))
