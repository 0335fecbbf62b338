"""A stored map, thinned to the size of a picture."""

import math
from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np
import xarray as xr
from matplotlib import colormaps
from matplotlib.colors import ListedColormap
from matplotlib.figure import Figure
from matplotlib.patches import Patch
from matplotlib.transforms import Affine2D

from ppdist.axes.space import Space, parse_crs
from ppdist.core.jit import Array
from ppdist.errors import InputError, printable
from ppdist.io.files.location import Location
from ppdist.io.rasters.grid import Grid
from ppdist.io.rasters.readers.gdal import file_bands, open_raster
from ppdist.io.stores.maps import cog
from ppdist.io.stores.maps.class_map import colour_of
from ppdist.io.stores.maps.map_check import require_whole_map
from ppdist.io.stores.maps.map_store import KIND, open_map
from ppdist.io.stores.store import Store
from ppdist.model.formula.levels import codes_of
from ppdist.model.naming import indexed
from ppdist.prediction.outputs.layout import MOST_LIKELY
from ppdist.report.figures import as_map, panels

_SIDE = 700  # the most pixels along a side, which is more than a panel shows
_MOST_PAIRS = 6  # of a prediction and its uncertainty: a round number that keeps the page short
_TITLES = {
    "mean": "Prediction",
    "sd": "Uncertainty (SD)",
    MOST_LIKELY: "Most likely class",
    "entropy": "Doubt (entropy)",
}
_LEGEND_COLUMNS = 4


@dataclass(frozen=True)
class ThinnedMap:
    layers: dict[str, Array]  # the means and SDs, or the classes and their entropy, by the names of their bands
    grid: Grid  # of the whole map
    attributes: dict[str, Any]


def read_map(location: Location, posterior: str) -> ThinnedMap:
    """Read a map that is whole, and was made from the fit whose fingerprint is `posterior`."""
    is_tiff = location.suffix in cog.SUFFIXES
    attributes = cog.cog_attributes(location) if is_tiff else Store(location).open(KIND)
    if attributes is None:
        raise InputError(f"{location} {cog.why_no_map(location)}.")
    if attributes["inputs"]["posterior"] != posterior:
        raise InputError(f"{location} was made from another fit. Map this one, or report on that.")
    return _read_tiff(location, attributes) if is_tiff else _read_store(Store(location), attributes)


def _read_tiff(location: Location, attributes: dict[str, Any]) -> ThinnedMap:
    cog.require_whole(location, attributes)
    grid = file_bands(location)[0].grid
    shape = math.ceil(grid.height / _step(grid)), math.ceil(grid.width / _step(grid))
    with open_raster(location) as dataset:
        names = dataset.descriptions
        layers = {name: dataset.read(names.index(name) + 1, out_shape=shape) for name in _shown(names)}
    return ThinnedMap(layers, grid, attributes)


def _read_store(store: Store, attributes: dict[str, Any]) -> ThinnedMap:
    require_whole_map(store, attributes)
    dataset = open_map(store)
    crs = parse_crs(dataset.rio.crs.to_wkt()) if dataset.rio.crs else None
    grid = Grid(dataset.rio.transform(), dataset.sizes["y"], dataset.sizes["x"], crs)
    bands = _lazy_bands(dataset)
    step = _step(grid)
    layers = {name: bands[name][::step, ::step].compute(scheduler="threads").to_numpy() for name in _shown(list(bands))}
    return ThinnedMap(layers, grid, attributes)


def _lazy_bands(dataset: xr.Dataset) -> dict[str, xr.Variable]:
    """The (y, x) layers of a store, but for kept draws, by the names that they would have as bands of a GeoTIFF."""
    bands = {}
    for name, array in dataset.data_vars.items():
        if "draw" in array.dims:
            continue
        axes = [array.indexes[dimension].astype(str) for dimension in array.dims[:-2]]
        for position in np.ndindex(array.shape[:-2]):
            labels = [axis[k] for axis, k in zip(axes, position, strict=True)]
            bands[indexed(str(name), *labels)] = array.variable[position]
    return bands


def _step(grid: Grid) -> int:
    return math.ceil(max(grid.height, grid.width) / _SIDE)


def _shown(names: Sequence[str]) -> list[str]:
    """The bands to show, in pairs. If there are too many, the pairs are spread from the first to the last."""
    has_classes = any(name.startswith(MOST_LIKELY) for name in names)
    estimate, uncertainty = (MOST_LIKELY, "entropy") if has_classes else ("mean", "sd")
    suffixes = [name.removeprefix(estimate) for name in names if name.partition("[")[0] == estimate]
    chosen = np.unique(np.linspace(0, len(suffixes) - 1, _MOST_PAIRS).round().astype(int))
    return [variable + suffixes[number] for number in chosen for variable in (estimate, uncertainty)]


def draw_map(thinned: ThinnedMap, classes: tuple[str, ...]) -> Figure:
    """Draw a panel for each layer, in the coordinates of the map's CRS."""
    grid = thinned.grid
    east, north = grid.lattice(count=2)
    map_height = float(np.clip(4.2 * np.ptp(north) / np.ptp(east), 2, 5))  # in inches, as are the margins below
    legend_height = 0.3 * math.ceil(len(classes) / _LEGEND_COLUMNS)
    figure, panes = panels([_title(name) for name in thinned.layers], height=1.7 + legend_height + map_height)
    for pane, (name, layer) in zip(panes, thinned.layers.items(), strict=True):
        placing = {
            "extent": (0, grid.width, grid.height, 0),
            "interpolation": "nearest",
            "transform": Affine2D(np.array(grid.transform).reshape(3, 3)) + pane.transData,
        }
        if name.startswith(MOST_LIKELY):
            _draw_classes(figure, pane, layer, classes, placing)
        else:
            low, high = np.nanpercentile(layer, [1, 99]) if np.isfinite(layer).any() else (0, 1)
            shades = colormaps["viridis" if name.startswith("mean") else "magma_r"]
            image = pane.imshow(layer, cmap=shades, vmin=low, vmax=high, **placing)
            figure.colorbar(image, ax=pane, location="bottom", shrink=0.8, extend="both", pad=0.02)
        pane.set(xlim=(east.min(), east.max()), ylim=(north.min(), north.max()), facecolor="#eeeeee")
        pane.set_anchor("S")  # as a colour bar does
        as_map(pane, Space(grid.crs).geographic, float(north.mean()))
    return figure


def _title(band: str) -> str:
    variable, _, labels = band.partition("[")
    return f"{_TITLES[variable]}: {labels.removesuffix(']')}" if labels else _TITLES[variable]


def _draw_classes(figure: Figure, pane: Any, codes: Array, classes: tuple[str, ...], placing: dict[str, Any]) -> None:
    colours: list[Any] = [np.divide(colour_of(number), 255) for number in range(len(classes))]
    positions = np.select([codes == code for code in codes_of(classes)], range(len(classes)), np.nan)
    pane.imshow(positions, cmap=ListedColormap(colours), vmin=-0.5, vmax=len(classes) - 0.5, **placing)
    patches = [Patch(color=colour) for colour in colours]
    labels = [printable(label)[:30] for label in classes]
    figure.legend(patches, labels, loc="outside lower center", ncols=_LEGEND_COLUMNS, frameon=False)
