"""Which files hold vector data, and local copies of them for GDAL to open."""

import re
import sqlite3
from contextlib import closing
from pathlib import Path

from ppdist.errors import InputError
from ppdist.io.files.containers import GEODATABASE, extract
from ppdist.io.files.content import bytes_of, content_of, members, start_of
from ppdist.io.files.location import Location

PARQUET = (".parquet", ".geoparquet", ".pq")
# These suffixes mean vector data and nothing else.
CERTAIN = (
    *(".gpkg", ".shp", ".shz", ".fgb", GEODATABASE, ".gpx", ".kml", ".kmz", ".gml", ".jml", ".mif", ".dxf", ".dgn"),
    *(".geojson", ".geojsonl", ".geojsons", ".topojson", ".osm", ".pbf", ".mvt", ".vct", ".vfk", ".sxf", ".thf"),
    *PARQUET,
)
_JSON = rb'"(features|geometry|coordinates|arcs)"\s*:|"type"\s*:\s*"(FeatureCollection|Topology)"'
# Tables, rasters and metadata use these suffixes too, so the start of the file decides.
SIGNATURES = {
    **dict.fromkeys((".json", ".jsonl", ".ndjson"), _JSON),
    **dict.fromkeys((".sqlite", ".sqlite3", ".db", ".spatialite"), rb"\ASQLite format 3"),
    ".xml": rb"<(\w+:)?(FeatureCollection|gpx|kml|osm)\b",
    ".tab": rb"(?i)\A\s*!table",
    ".gmt": rb"@VGMT",
    ".e00": rb"\AEXP ",
    ".pnt": rb"\APNT [12]\.",
    ".pol": rb"\APOL [12]\.",
    ".000": rb"\A\d{5}3L",
}
# The files that belong beside a file of each format, and so are downloaded with it.
_SIDECARS = {
    ".shp": (".shx", ".dbf", ".prj", ".cpg"),
    ".dbf": (".cpg",),
    ".tab": (".dat", ".map", ".id", ".ind"),
    ".mif": (".mid",),
    ".gml": (".xsd", ".gfs"),
}
_COMPRESSIONS = (".gz", ".bz2", ".xz")
_PROJECTS = (".qgz", ".qgs", ".aprx", ".mxd", ".lyr", ".lyrx")  # the project and layer files of QGIS and ArcGIS
_EXPORT_ADVICE = "Export the layer as a GeoPackage."
# For each format that is not read, the words that follow the file's name in the error.
_REFUSALS = {
    **dict.fromkeys((".7z", ".rar", ".tar", ".tgz"), "is an archive, and only ZIP archives are opened. Unpack it."),
    **dict.fromkeys((".mdb", ".accdb"), f"is an Access database, which cannot be read. {_EXPORT_ADVICE}"),
    **dict.fromkeys(_PROJECTS, f"only refers to data elsewhere. {_EXPORT_ADVICE}"),
    **dict.fromkeys((".shx", ".prj", ".cpg"), "is only a part of a Shapefile. Name the .shp file."),
    ".dwg": f"is an AutoCAD drawing, which cannot be read. {_EXPORT_ADVICE}",
}


def suffix_of(name: str) -> str:
    """The suffix that says what a file holds: for plots.geojson.gz, that is .geojson."""
    path = Path(name.lower())
    return Path(path.stem).suffix if path.suffix in _COMPRESSIONS else path.suffix


def is_vector_file(file: Location, *, named: bool) -> bool:
    """Whether GDAL's vector drivers, or Parquet's reader, should open a file.

    A file that the user has `named` gets the benefit of the doubt, and one that was found in a folder does not.
    """
    suffix = suffix_of(file.name)
    if suffix == ".gpkg" and _holds_only_rasters(file):
        return False
    if suffix in CERTAIN or (named and suffix in (".json", ".dbf")):
        return True
    if named and suffix in _REFUSALS:
        raise InputError(f"{file.name} {_REFUSALS[suffix]}")
    if named and suffix == ".vrt" and file.is_local:
        return b"<OGRVRTDataSource" in start_of(file)
    return suffix in SIGNATURES and bool(re.search(SIGNATURES[suffix], start_of(file)))


def _holds_only_rasters(geopackage: Location) -> bool:
    if not geopackage.is_local:
        return False
    try:
        with closing(sqlite3.connect(f"{Path(geopackage.url).as_uri()}?mode=ro&immutable=1", uri=True)) as database:
            kinds = {kind for (kind,) in database.execute("SELECT data_type FROM gpkg_contents")}
    except sqlite3.Error:
        return False  # GDAL will say what is wrong with it
    return bool(kinds) and kinds <= {"tiles", "2d-gridded-coverage"}


def local_copies(file: Location, folder: Path) -> list[Path]:
    """The paths at which GDAL can open a file. A remote or compressed one is put in `folder`, with its sidecars.

    A KMZ file gives the KML files in it, because GDAL would read it without the columns that they declare.
    """
    if not file.exists():
        raise InputError(f"{file} does not exist.")
    folder.mkdir(exist_ok=True)
    if file.suffix == ".kmz":
        extract(file, folder)
        return sorted(path for path in folder.rglob("*") if path.suffix.lower() == ".kml")
    path = Path(file.url) if file.is_local else folder / file.name
    if file.suffix in _COMPRESSIONS:
        path = folder / Path(file.name).stem
        path.write_bytes(content_of(file))
    elif not file.is_local:
        _download(file, path)
    if path.suffix.lower() == ".shz":
        members(file, bytes_of(Location.of(path)))  # GDAL would unpack it whatever its size
    return [path]


def _download(file: Location, path: Path) -> None:
    """Copy a remote file with its sidecars, or a geodatabase's whole folder, to a local path."""
    if file.suffix == GEODATABASE and not file.is_file():
        path.mkdir()
        copies = {path / name: file / name for name in file.names()}
    else:
        suffixes = [suffix.upper() if path.suffix.isupper() else suffix for suffix in _SIDECARS.get(file.suffix, ())]
        copies = {path: file} | {path.with_suffix(suffix): file.beside(path.stem + suffix) for suffix in suffixes}
    for copy, source in copies.items():
        content = source.read()
        if content is not None:
            copy.write_bytes(content)
