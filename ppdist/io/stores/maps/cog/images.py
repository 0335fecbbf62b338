"""What the GeoTIFFs of a map hold: all its bands, and for classes the most likely one in a file of its own."""

from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

import numpy as np

from ppdist.core.jit import Array
from ppdist.io.rasters.grid import Window
from ppdist.io.stores.maps.class_map import Palette
from ppdist.io.stores.maps.map_store import MapWriter
from ppdist.prediction.outputs.layout import MOST_LIKELY


@dataclass(frozen=True)
class Image:
    """The content of one GeoTIFF."""

    bands: list[str]  # the names of the bands
    dtype: str
    nodata: float
    read: Callable[[Window], Array]  # gives a window's values, of shape (bands, rows, columns)
    overview_resampling: str  # GDAL's name for the method by which overviews are made
    palette: Palette | None = None  # if it holds the codes of classes

    def decorate(self, dataset: Any) -> None:
        """Add any colours and names to a TIFF that is being written."""
        if self.palette is not None:
            self.palette.decorate(dataset)


def image_of_all_bands(source: MapWriter) -> Image:
    layout = source.layout
    arrays = [source.store.array(variable.name) for variable in layout.variables]

    def read(window: Window) -> Array:
        layers = [array[..., *window] for array in arrays]
        return np.concatenate([layer.reshape(-1, *layer.shape[-2:]) for layer in layers])

    resampling = "NEAREST" if layout.classes else "AVERAGE"  # an average of class codes is no class
    return Image(layout.bands, "float32", np.nan, read, overview_resampling=resampling)


def image_of_classes(source: MapWriter) -> Image:
    """The most likely class. A colour table needs a single band of whole numbers."""
    palette = Palette(source.layout)
    most_likely = source.store.array(MOST_LIKELY)
    return Image(
        bands=[MOST_LIKELY],
        dtype=palette.dtype,
        nodata=palette.nodata,
        read=lambda window: palette.encode(most_likely[window])[None],
        overview_resampling="MODE",
        palette=palette,
    )
