"""The layers of vector files: finding the one that is meant, and reading it."""

import codecs
import re
import tempfile
from collections.abc import Iterator, Mapping, Sequence
from contextlib import contextmanager
from dataclasses import dataclass, replace
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd
import shapely

from ppdist.axes.space import parse_crs
from ppdist.core.jit import Array
from ppdist.errors import InputError, listing
from ppdist.io.files.content import known_encoding
from ppdist.io.files.location import Location
from ppdist.io.tables.header import matches, normalised_name
from ppdist.io.vectors.features import Features, read_parquet, single_parts
from ppdist.io.vectors.geojson import require_all_features
from ppdist.io.vectors.gis_formats import PARQUET, local_copies

_DBASE = (".shp", ".shz", ".dbf")  # their text is in a code page that the file need not state
_GENERIC = ("Unknown", "GeometryCollection")  # a layer that is declared so may hold any geometry
_AUTOMATIC_KEYS = ("fid", "ogc_fid", "objectid", "oid", "id")  # what programs call a key that they add themselves


@dataclass(frozen=True)
class Layer:
    """One layer of a vector file that is on the local disk."""

    path: Path
    file: str  # the file as the user knows it: its name, or its path in a folder or an archive
    name: str
    geometry_type: str | None  # as the layer declares it, or None for a plain table
    encoding: str | None = None  # the code page of a Shapefile's text, if the user has named one

    @property
    def aliases(self) -> list[str]:
        """What may follow # to name it, from the shortest to the most exact. A slash cannot follow #."""
        file = self.file.rpartition("/")[2]
        return [self.name, file, f"{file}:{self.name}", f"{self.file}:{self.name}".replace("/", ":")]

    def holds(self, kind: str) -> bool:
        """Whether the layer has a feature of this kind, "Point" or "Polygon". One of a generic type is searched."""
        is_generic = str(self.geometry_type).startswith(_GENERIC)
        if not is_generic and kind not in str(self.geometry_type):
            return False
        geometries = self._geometries(limit=None if is_generic else 1)
        if geometries is None:
            return False
        if not is_generic:
            return len(geometries) > 0
        parts, _ = single_parts(geometries)
        return bool((shapely.get_type_id(parts) == shapely.GeometryType[kind.upper()]).any())

    def _geometries(self, limit: int | None) -> Array | None:
        """Read the geometries alone. GDAL stops at the `limit`, and a Parquet file is read whole."""
        if self.path.suffix.lower() in PARQUET:
            return self.read().geometries
        with _gdal(self.file) as pyogrio:
            _, _, wkb, _ = pyogrio.raw.read(_address(self.path), layer=self.name, columns=[], max_features=limit)
            return _shapes(wkb)

    def read(self) -> Features:
        """Read the layer's features, in rows that are numbered from 1."""
        if self.path.suffix.lower() in PARQUET:
            return read_parquet(Location.of(self.path))
        with _gdal(self.file) as pyogrio:
            options = {"layer": self.name, "encoding": self.encoding}
            info = pyogrio.read_info(_address(self.path), **options)
            meta, keys, wkb, fields = pyogrio.raw.read(
                _address(self.path), force_2d=True, datetime_as_string=True, return_fids=True, **options
            )
            frame = pd.DataFrame(dict(zip(meta["fields"], fields, strict=True)), index=pd.RangeIndex(1, len(keys) + 1))
            for name, dtype in zip(meta["fields"], meta["dtypes"], strict=True):
                if str(dtype).startswith("int") and frame[name].isna().any():  # a gap has turned them into floats
                    frame[name] = self._integers_with_gaps(pyogrio, name)
        if info["driver"] in ("GeoJSON", "GeoJSONSeq"):
            require_all_features(self.path, self.file, len(keys))
        if self.path.suffix.lower() in _DBASE and not self.encoding:
            for name in frame.select_dtypes(exclude=["number", "bool"]):
                frame[name] = frame[name].map(_restore_utf8)
        features = Features(frame.rename(columns=_restore_utf8), _shapes(wkb), parse_crs(meta["crs"]))
        key = info["fid_column"] or ("id" if info["driver"] == "GeoJSON" else "")
        return _with_key(features, key, keys)

    def _integers_with_gaps(self, pyogrio: Any, name: str) -> Any:
        """Read a column of integers through Arrow, which keeps all digits of long identifiers beside gaps."""
        _, table = pyogrio.read_arrow(_address(self.path), layer=self.name, columns=[name], read_geometry=False)
        return pd.array(table[0].to_pylist(), dtype="Int64")


@contextmanager
def layers_of(files: Mapping[str, Location]) -> Iterator[list[Layer]]:
    """Give all layers of these vector files, whose keys are the names that the user knows them by.

    The layers can be read only within the context, because they may lie in temporary copies.
    """
    with tempfile.TemporaryDirectory(prefix="ppdist-") as folder:
        layers = []
        for number, (name, file) in enumerate(files.items()):
            for path in local_copies(file, Path(folder) / str(number)):
                layers += _layers_in(path, name)
        yield layers


def _layers_in(path: Path, file: str) -> list[Layer]:
    if path.suffix.lower() in PARQUET:
        return [Layer(path, file, path.stem, "Unknown")]
    with _gdal(file) as pyogrio:
        return [Layer(path, file, name, declared) for name, declared in pyogrio.list_layers(_address(path))]


def _address(path: Path) -> str:
    """What GDAL is to open. Left to guess, it takes a sequence whose keys are sorted for a single GeoJSON feature."""
    if path.suffix.lower() in (".geojsonl", ".geojsons"):
        with path.open("rb") as file:
            if file.readline(2**24).strip().endswith(b"}"):
                return f"GeoJSONSeq:{path}"
    return str(path)


def chosen_layer(layers: Sequence[Layer], label: str, part: str | None, kind: str) -> Layer:
    """The layer that `part` names, or else the only one that holds this `kind` of geometry.

    For a Shapefile, `part` may name a code page instead. `label` names the file, folder or archive, for messages.
    """
    candidates = list(layers)
    encoding = None
    if part:
        named = _named(layers, part)
        is_dbase = bool(layers) and all(layer.path.suffix.lower() in _DBASE for layer in layers)
        if named:
            candidates = named
        elif is_dbase and (len(layers) == 1 or _is_encoding(part)):
            encoding = known_encoding(Location(label), part)
        else:
            raise InputError(f"{label} has no layer {part!r}. {_request_to_choose(layers, layers, label, 'It')}")
    if len(candidates) > 1:
        tables = [layer for layer in candidates if layer.geometry_type is None and layer.name != "layer_styles"]
        suitable = [layer for layer in candidates if layer.holds(kind)] or (tables if kind == "Point" else [])
        if not suitable:
            names = listing(layer.name for layer in candidates)
            raise InputError(f"{label} holds no {kind.lower()}, in any of its layers {names}.")
        candidates = suitable
    if len(candidates) != 1:
        raise InputError(_request_to_choose(candidates, layers, label, label))
    return replace(candidates[0], encoding=encoding)


def _named(layers: Sequence[Layer], part: str) -> list[Layer]:
    """Find the layers that `part` may mean. An exact spelling goes before a loose one."""
    exact = [layer for layer in layers if part in layer.aliases]
    return exact or [layer for layer in layers if matches(part, layer.aliases)]


def _request_to_choose(candidates: Sequence[Layer], layers: Sequence[Layer], label: str, holder: str) -> str:
    """Write the sentences that ask the user to name one of the candidates. They start with the word `holder`."""
    if not candidates:
        return f"{holder} has no layer at all."
    names = [_shortest_alias(layer, layers) for layer in candidates]
    first = candidates[0]
    example = f"{label}#{names[0]}" if Path(label).suffix else f"{label}/{first.file}#{first.name}"
    return f"{holder} has the layers {listing(names)}. Name one, as in {example}."


def _shortest_alias(layer: Layer, layers: Sequence[Layer]) -> str:
    """The shortest name of a layer that means none of the others."""
    return next((alias for alias in layer.aliases if len(_named(layers, alias)) == 1), layer.name)


def _is_encoding(name: str) -> bool:
    try:
        codecs.lookup(name)
    except LookupError:
        return False
    return True


@contextmanager
def _gdal(file: str) -> Iterator[Any]:
    """Give pyogrio, which is slow to import, and turn its errors into ones that name the user's file."""
    import pyogrio

    try:
        yield pyogrio
    except (pyogrio.errors.DataSourceError, pyogrio.errors.DataLayerError, UnicodeError) as error:
        reason = str(error)
        if "not recognized as" in reason:  # GDAL goes on to advise a driver's prefix, which is not the cause
            reason = "it is empty or damaged, lacks a file that belongs beside it, or is not what its name says"
        elif re.search(r"\.shx\b", reason):
            reason = "a Shapefile needs its .shx file beside it"
        raise InputError(
            f"{file} cannot be read: {reason.rstrip('.')}. If a GIS opens it, export the layer as a GeoPackage."
        ) from None


def _shapes(wkb: Array | None) -> Array | None:
    """Convert well-known binary to Shapely's geometries, closing any ring that is open."""
    return None if wkb is None else shapely.from_wkb(wkb, on_invalid="fix")


def _with_key(features: Features, name: str, keys: Array) -> Features:
    """Add the layer's primary key as its first column, as a GIS shows it. GDAL keeps it apart from the others."""
    if not name or matches(name, features.frame.columns):
        return features
    frame = features.frame.copy()
    frame.insert(0, name, keys)
    counts_rows = any(np.array_equal(keys, first + np.arange(len(keys))) for first in (0, 1))
    is_automatic = counts_rows and normalised_name(name) in _AUTOMATIC_KEYS
    return replace(features, frame=frame, counter=name if is_automatic else None)


def _restore_utf8(cell: Any) -> Any:
    """Restore text in UTF-8 that was read as Latin-1, as a Shapefile's is without its .cpg file."""
    try:
        return cell.encode("latin-1").decode() if isinstance(cell, str) else cell
    except UnicodeError:
        return cell
