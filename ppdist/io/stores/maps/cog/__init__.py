"""Maps as Cloud-Optimized GeoTIFFs (COGs).

Workers never write a TIFF. Their tiles gather in a working Zarr store, which one process then streams into the file.
"""

from ppdist.io.stores.maps.cog.destination import SUFFIXES, files_of, holds, why_no_map, working_store
from ppdist.io.stores.maps.cog.reader import cog_attributes, open_cog
from ppdist.io.stores.maps.cog.scratch_space import warn_of_little_space
from ppdist.io.stores.maps.cog.writer import steps, write_cog

__all__ = [
    "SUFFIXES",
    "cog_attributes",
    "files_of",
    "holds",
    "open_cog",
    "steps",
    "warn_of_little_space",
    "why_no_map",
    "working_store",
    "write_cog",
]
