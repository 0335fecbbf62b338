"""Listing the files of a local archive, with the addresses at which GDAL reads them without unpacking it."""

import tarfile
import zipfile
from pathlib import PurePosixPath

from ppdist.errors import InputError
from ppdist.io.files.location import Location
from ppdist.io.rasters.readers.gdal import Member

ARCHIVES = (".zip", ".tar", ".tgz", ".gz")


def archive_members(location: Location) -> list[Member]:
    """List the files in a zip, tar or gzip archive, without the hidden ones that macOS adds."""
    try:
        if location.suffix == ".zip":
            file_system = "vsizip"
            with zipfile.ZipFile(location.url) as archive:
                names = archive.namelist()
        elif tarfile.is_tarfile(location.url):
            file_system = "vsitar"
            with tarfile.open(location.url) as bundle:
                names = bundle.getnames()
        else:
            return [Member(PurePosixPath(location.name).stem, f"/vsigzip/{location.url}")]
    except (zipfile.BadZipFile, tarfile.TarError, EOFError) as error:
        raise InputError(f"{location} cannot be read as an archive: {error}.") from None
    paths = (PurePosixPath(name) for name in sorted(names))
    visible = (path for path in paths if not path.name.startswith("."))
    return [Member(str(path), f"/{file_system}/{location.url}/{path}") for path in visible]
