"""Maps as Cloud-Optimized GeoTIFFs (COGs): one file, or a mosaic of them.

The tiles gather in a working Zarr store. One process then streams that into a single file, or the workers into the
parts of a mosaic.
"""

from ppdist.io.stores.maps.cog.destination import MOSAIC_SUFFIX, SUFFIXES, TIFF_SUFFIXES, files_of, holds, why_no_map
from ppdist.io.stores.maps.cog.mosaic import Mosaic, require_whole, write_part
from ppdist.io.stores.maps.cog.reader import cog_attributes, open_cog
from ppdist.io.stores.maps.cog.scratch_space import warn_of_little_space
from ppdist.io.stores.maps.cog.writer import steps, write_cog

__all__ = [
    "MOSAIC_SUFFIX",
    "SUFFIXES",
    "TIFF_SUFFIXES",
    "Mosaic",
    "cog_attributes",
    "files_of",
    "holds",
    "open_cog",
    "require_whole",
    "steps",
    "warn_of_little_space",
    "why_no_map",
    "write_cog",
    "write_part",
]
