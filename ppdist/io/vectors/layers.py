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
from ppdist.io.tables.header import folded, matches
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
    file: str  # as the user knows it: its name, or its path in a folder or an archive
    name: str
    declared: str | None  # its type of geometry, or None for a plain table
    encoding: str | None = None

    @property
    def aliases(self) -> list[str]:
        """What may follow # to name it, from the shortest to the most exact. A slash cannot follow #."""
        file = self.file.rpartition("/")[2]
        return [self.name, file, f"{file}:{self.name}", f"{self.file}:{self.name}".replace("/", ":")]

    def holds(self, kind: str) -> bool:
        """Whether it has any feature of this kind, "Point" or "Polygon", whatever type it is declared to have."""
        is_generic = str(self.declared).startswith(_GENERIC)
        if not is_generic and kind not in str(self.declared):
            return False
        if self.path.suffix.lower() in PARQUET:
            geometries = self.read().geometries
        else:
            with _gdal(self.file) as pyogrio:
                most = None if is_generic else 1
                geometries = _shapes(
                    pyogrio.raw.read(_address(self.path), layer=self.name, columns=[], max_features=most)[2]
                )
        if geometries is None:
            return False
        if not is_generic:
            return len(geometries) > 0
        return bool((shapely.get_type_id(single_parts(geometries)[0]) == shapely.GeometryType[kind.upper()]).any())

    def read(self) -> Features:
        """Its features, in rows that are numbered from 1."""
        if self.path.suffix.lower() in PARQUET:
            return read_parquet(Location.of(self.path))
        with _gdal(self.file) as pyogrio:
            options = {"layer": self.name, "encoding": self.encoding}
            described = pyogrio.read_info(_address(self.path), **options)
            meta, keys, geometries, fields = pyogrio.raw.read(
                _address(self.path), force_2d=True, datetime_as_string=True, return_fids=True, **options
            )
            frame = pd.DataFrame(dict(zip(meta["fields"], fields, strict=True)), index=pd.RangeIndex(1, len(keys) + 1))
            for name, declared in zip(meta["fields"], meta["dtypes"], strict=True):
                if str(declared).startswith("int") and frame[name].isna().any():  # a gap has turned them into floats
                    whole = pyogrio.read_arrow(
                        _address(self.path), layer=self.name, columns=[name], read_geometry=False
                    )[1][0]
                    frame[name] = pd.array(whole.to_pylist(), dtype="Int64")
        if described["driver"] in ("GeoJSON", "GeoJSONSeq"):
            require_all_features(self.path, self.file, len(keys))
        if self.path.suffix.lower() in _DBASE and not self.encoding:
            for name in frame.select_dtypes(exclude=["number", "bool"]):
                frame[name] = frame[name].map(_mended)
        features = Features(frame.rename(columns=_mended), _shapes(geometries), parse_crs(meta["crs"]))
        key = described["fid_column"] or ("id" if described["driver"] == "GeoJSON" else "")
        return _with_key(features, key, keys)


@contextmanager
def layers_of(files: Mapping[str, Location]) -> Iterator[list[Layer]]:
    """All layers of these vector files, which are given by the names that the user knows them by."""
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
            raise InputError(f"{label} has no layer {part!r}. {_choice(layers, layers, label, 'It')}")
    if len(candidates) > 1:
        tables = [layer for layer in candidates if layer.declared is None and layer.name != "layer_styles"]
        suitable = [layer for layer in candidates if layer.holds(kind)] or (tables if kind == "Point" else [])
        if not suitable:
            found = listing(layer.name for layer in candidates)
            raise InputError(f"{label} holds no {kind.lower()}, in any of its layers {found}.")
        candidates = suitable
    if len(candidates) != 1:
        raise InputError(_choice(candidates, layers, label, label))
    return replace(candidates[0], encoding=encoding)


def _named(layers: Sequence[Layer], part: str) -> list[Layer]:
    exact = [layer for layer in layers if part in layer.aliases]
    return exact or [layer for layer in layers if matches(part, layer.aliases)]


def _choice(candidates: Sequence[Layer], layers: Sequence[Layer], label: str, request: str) -> str:
    """Sentences that list the candidates, each by its shortest name that means no other layer."""
    if not candidates:
        return f"{request} has no layer at all."
    names = [
        next((alias for alias in layer.aliases if len(_named(layers, alias)) == 1), layer.name) for layer in candidates
    ]
    if Path(label).suffix:
        return f"{request} has the layers {listing(names)}. Name one, as in {label}#{names[0]}."
    first = candidates[0]
    return f"{request} has the layers {listing(names)}. Name one, as in {label}/{first.file}#{first.name}."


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


def _shapes(geometries: Array | None) -> Array | None:
    return None if geometries is None else shapely.from_wkb(geometries, on_invalid="fix")


def _with_key(features: Features, name: str, keys: Array) -> Features:
    """With the layer's primary key as its first column, as a GIS shows it. GDAL keeps it apart from the others."""
    if not name or matches(name, features.frame.columns):
        return features
    frame = features.frame.copy()
    frame.insert(0, name, keys)
    counts_rows = any(np.array_equal(keys, first + np.arange(len(keys))) for first in (0, 1))
    return replace(features, frame=frame, counter=name if counts_rows and folded(name) in _AUTOMATIC_KEYS else None)


def _mended(cell: Any) -> Any:
    """Restore text in UTF-8 that was read as Latin-1, as a Shapefile's is without its .cpg file."""
    try:
        return cell.encode("latin-1").decode() if isinstance(cell, str) else cell
    except UnicodeError:
        return cell
