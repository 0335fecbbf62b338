"""Finding and reading the one table or layer that a path stands for, in a file, a folder or a ZIP archive."""

import re
from collections.abc import Sequence
from dataclasses import dataclass
from pathlib import Path

from ppdist.errors import InputError, listing, warn
from ppdist.io.files.containers import names_in, unpacked
from ppdist.io.files.location import Location
from ppdist.io.tables.delimited import names_coordinates, read_delimited
from ppdist.io.tables.header import Pair, matches
from ppdist.io.tables.workbooks import read_sheet
from ppdist.io.vectors.features import Features
from ppdist.io.vectors.gis_formats import CERTAIN, SIGNATURES, is_vector_file, suffix_of
from ppdist.io.vectors.layers import Layer, chosen_layer, layers_of

_WORKBOOKS = (".xlsx", ".xlsm", ".xlsb", ".xls", ".ods")
_TEXT = (".csv", ".tsv", ".psv", ".txt", ".tab", ".dat")
_RASTERS = (".tif", ".tiff", ".vrt", ".img", ".asc", ".nc", ".nc4", ".jp2", ".grd", ".sdat", ".zarr")
# Files with these names describe a data set, and are passed over in the search for its table.
_NOTES = re.compile(r"(?i)(^|/)(read.?me|licen[cs]e|citation|metadata)[^/]*$")


@dataclass(frozen=True)
class Rows:
    """The rows of a table, and how its format counts and writes them."""

    features: Features
    has_nulls: bool  # whether the format tells a missing value from any text
    unit: str = "row"  # what the frame's index counts: "row" or "line"
    delimiter: str = ""  # between the fields of a text file, and empty for other formats


def read_rows(location: Location, part: str | None, coords: Sequence[Pair]) -> Rows:
    """Read a table of plots, sites or knots.

    `part` is what followed # in its name: a layer, a sheet, a member of an archive or a code page. `coords` are the
    pairs of names that its coordinates may have, by which the table and its header are recognised.
    """
    names = names_in(location)
    if names is None and not is_vector_file(location, named=True):
        return _read_table(location, part, coords)
    if names is None:
        with layers_of({location.name: location}) as layers:
            return _read_points(chosen_layer(layers, location.name, part, "Point"))
    with unpacked(location) as folder:
        return _read_member(location.name, {name: folder / name for name in names}, part, coords)


def read_polygons(location: Location, part: str | None) -> Features | None:
    """Read the polygons of a vector file, a folder or an archive. Return None for anything else, such as a raster."""
    names = names_in(location)
    if names is None:
        files = {location.name: location} if is_vector_file(location, named=True) else {}
        return _read_polygons(files, location.name, part)
    certain = [name for name in names if suffix_of(name) in CERTAIN]
    possible = [name for name in names if suffix_of(name) in SIGNATURES]
    rasters = [name for name in names if suffix_of(name) in _RASTERS]
    if location.suffix != ".zip" and any("/" not in name for name in rasters):
        if certain:
            warn(
                f"The folder {location.name} holds both the raster {rasters[0]} and the vector file {certain[0]}. The "
                "raster is used. Name the file that you mean."
            )
        return None
    if not certain and (rasters or not possible):
        return None
    with unpacked(location) as folder:
        files = {name: folder / name for name in certain + possible if is_vector_file(folder / name, named=False)}
        return _read_polygons(files, location.name, part)


def _read_polygons(files: dict[str, Location], label: str, part: str | None) -> Features | None:
    if not files:
        return None
    with layers_of(files) as layers:
        return chosen_layer(layers, label, part, "Polygon").read()


def _read_member(label: str, files: dict[str, Location], part: str | None, coords: Sequence[Pair]) -> Rows:
    """Read the table that `part` names among the files of a folder or an archive, or else the one with coordinates.

    A layer of points goes before a text file or a workbook. `label` names the folder or the archive, for messages.
    """
    vectors = {name: file for name, file in files.items() if is_vector_file(file, named=False)}
    others = [name for name in files if name not in vectors]
    named = _named_table({name: files[name] for name in others}, label, part) if part else None
    if named is not None:
        return _read_table(named, None, coords)
    tables = [name for name in others if suffix_of(name) in _TEXT + _WORKBOOKS and not _NOTES.search(name)]
    located = [name for name in tables if suffix_of(name) in _TEXT and names_coordinates(files[name], coords)]
    workbooks = [name for name in tables if suffix_of(name) in _WORKBOOKS]
    likely = located + workbooks
    with layers_of(vectors) as layers:
        if layers and (not likely or any(layer.holds("Point") for layer in layers)):
            layer = chosen_layer(layers, label, part, "Point")
            if located and not part:
                warn(f"{label} holds both the points of {layer.file} and the table {located[0]}. The points are used.")
            return _read_points(layer)
    candidates = likely or tables
    if not candidates and len(others) == 1:
        candidates = others
    if not candidates:
        raise InputError(f"{label} holds no table and no GIS file. It has {listing(files) or 'no files at all'}.")
    if len(candidates) > 1:
        raise _which_table(label, candidates)
    return _read_table(files[candidates[0]], part, coords)


def _named_table(files: dict[str, Location], label: str, part: str) -> Location | None:
    """Find the file that `part` names, by its own name or by its path with colons in place of slashes."""
    for name, file in files.items():
        if matches(part, [file.name, name.replace("/", ":")]) and suffix_of(name) != ".dbf":
            namesakes = [other for other in files if files[other].name == part]
            if len(namesakes) > 1:
                raise _which_table(label, namesakes)
            return file
    return None


def _which_table(label: str, names: list[str]) -> InputError:
    """The error that asks the user to name one of several tables."""
    example = f"{label}#{names[0].replace('/', ':')}" if Path(label).suffix else f"{label}/{names[0]}"
    return InputError(f"{label} holds the tables {listing(names)}. Name one, as in {example}.")


def _read_table(file: Location, part: str | None, coords: Sequence[Pair]) -> Rows:
    """Read a workbook, where `part` names a sheet, or a text file, where it names a code page."""
    if file.suffix in _WORKBOOKS:
        return Rows(Features.of(read_sheet(file, part, coords)), has_nulls=False)
    if file.suffix == ".gpkg":
        raise InputError(f"{file.name} holds only rasters, and no table.")
    frame, delimiter = read_delimited(file, part, coords)
    return Rows(Features.of(frame), has_nulls=False, unit="line", delimiter=delimiter)


def _read_points(layer: Layer) -> Rows:
    is_shapefile = layer.path.suffix.lower() == ".shp"
    if is_shapefile and not any(layer.path.with_suffix(suffix).exists() for suffix in (".dbf", ".DBF")):
        raise InputError(f"{layer.file} has no .dbf file beside it, which is where its columns are.")
    return Rows(layer.read(), has_nulls=True)
