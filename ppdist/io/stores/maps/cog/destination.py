"""The files that make up a GeoTIFF map, and what a job may do with those that are already there."""

from ppdist.errors import InputError
from ppdist.io.claim import Claim, Replace
from ppdist.io.files.location import Location
from ppdist.io.stores.maps import class_map
from ppdist.io.stores.maps.cog.reader import cog_attributes
from ppdist.prediction.outputs.layout import Layout

TIFF_SUFFIXES = (".tif", ".tiff")
MOSAIC_SUFFIX = ".vrt"
SUFFIXES = (*TIFF_SUFFIXES, MOSAIC_SUFFIX)  # of the maps that GDAL reads


def files_of(output: Location, layout: Layout) -> list[Location]:
    """A map's output, followed by its file of the most likely class if it is a GeoTIFF that has one."""
    if layout.has_class_file and output.suffix in SUFFIXES:
        return [output, class_map.beside(output)]
    return [output]


def holds(tiff: Location, layout: Layout, claim: Claim) -> bool:
    """Whether the claimed map is there, and is to be kept. Raises if a file is in the way and may not be replaced."""
    verdicts = [_keeps_file(file, claim) for file in files_of(tiff, layout)]  # every file gets its chance to raise
    return all(verdicts)


def _keeps_file(tiff: Location, claim: Claim) -> bool:
    if not tiff.exists():
        return False
    if not tiff.is_file():
        raise InputError(f"{tiff} is a folder. Choose another name for the map.")
    attributes = cog_attributes(tiff)
    if attributes is not None:
        # The pixels of a finished GeoTIFF keep no trace of the tiles, so any tile size will do.
        attributes["inputs"]["tile size"] = claim.inputs["tile size"]
        return claim.keeps(tiff, attributes)
    if claim.replace is Replace.NOTHING:
        raise InputError(
            f"{tiff} already exists, and {why_no_map(tiff)}. Choose another name, or use `overwrite=True`."
        )
    return False


def why_no_map(tiff: Location) -> str:
    """The end of a sentence that says why a file has no attributes of a map. Cutting it short can take those too."""
    return "is not a ppdist map, or is damaged" if tiff.exists() else "does not exist"
