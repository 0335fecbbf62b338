"""A stored map, thinned to the size of a picture."""

import math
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
from ppdist.io.stores.maps.cog_check import require_whole_cog
from ppdist.io.stores.maps.map_check import require_whole_map
from ppdist.io.stores.maps.map_store import KIND, open_map
from ppdist.io.stores.store import Store
from ppdist.model.formula.levels import codes_of
from ppdist.model.naming import indexed
from ppdist.prediction.outputs.layout import MOST_LIKELY
from ppdist.report.figures import as_map, panels

_SIDE, _MOST_LAYERS = 700, 12


def read_map(location: Location, posterior: str) -> tuple[dict[str, Array], Grid, dict[str, object]]:
    """A whole map's means and SDs, or classes and their entropy, by band name; its grid; and its attributes."""
    facts = cog.cog_attributes(location) if location.suffix in cog.SUFFIXES else Store(location).open(KIND)
    if facts is None:
        raise InputError(f"{location} {cog.why_no_map(location)}.")
    if facts["inputs"]["posterior"] != posterior:
        raise InputError(f"{location} was made from another fit. Map this one, or report on that.")
    layers: dict[str, Array] = {}
    if location.suffix in cog.SUFFIXES:
        require_whole_cog(location, facts)
        grid = file_bands(location)[0].grid
        step = math.ceil(max(grid.height, grid.width) / _SIDE)
        with open_raster(location) as dataset:
            for name in _shown(dataset.descriptions):
                shape = math.ceil(grid.height / step), math.ceil(grid.width / step)
                layers[name] = dataset.read(dataset.descriptions.index(name) + 1, out_shape=shape)
        return layers, grid, facts
    require_whole_map(Store(location), facts)
    dataset, arrays = open_map(Store(location)), dict[str, xr.Variable]()
    crs = dataset.rio.crs and parse_crs(dataset.rio.crs.to_wkt())
    grid = Grid(dataset.rio.transform(), dataset.sizes["y"], dataset.sizes["x"], crs or None)
    for name, array in ((str(key), each) for key, each in dataset.data_vars.items()):
        if "draw" not in array.dims:
            labels = [array.indexes[dim].astype(str) for dim in array.dims[:-2]]
            for at in np.ndindex(array.shape[:-2]):
                arrays[indexed(name, *(each[i] for each, i in zip(labels, at, strict=True)))] = array.variable[at]
    step = math.ceil(max(grid.height, grid.width) / _SIDE)
    return (
        {name: arrays[name][::step, ::step].compute(scheduler="threads").to_numpy() for name in _shown([*arrays])},
        grid,
        facts,
    )


def _shown(names: list[str]) -> list[str]:
    """If there are too many, they are spread from the first to the last."""
    best, doubt = (MOST_LIKELY, "entropy") if any(name.startswith(MOST_LIKELY) for name in names) else ("mean", "sd")
    found = [name.removeprefix(best) for name in names if name.partition("[")[0] == best]
    chosen = np.unique(np.linspace(0, len(found) - 1, _MOST_LAYERS // 2).round().astype(int))
    return [stem + found[number] for number in chosen for stem in (best, doubt)]


def draw_map(layers: dict[str, Array], grid: Grid, classes: tuple[str, ...]) -> Figure:
    words = {
        "mean": "Prediction",
        "sd": "Uncertainty (SD)",
        MOST_LIKELY: "Most likely class",
        "entropy": "Doubt (entropy)",
    }
    titles = [
        words[stem] + (label and f": {label[:-1]}") for stem, _, label in (name.partition("[") for name in layers)
    ]
    corners = grid.lattice(count=2)
    figure, panes = panels(
        titles,
        height=1.7
        + 0.3 * math.ceil(len(classes) / 4)
        + float(np.clip(4.2 * np.ptp(corners[1]) / np.ptp(corners[0]), 2, 5)),
    )
    for pane, (name, layer) in zip(panes, layers.items(), strict=True):
        placing = {"extent": (0, grid.width, grid.height, 0), "interpolation": "nearest"}
        placing["transform"] = Affine2D(np.array(grid.transform).reshape(3, 3)) + pane.transData
        if name.startswith(MOST_LIKELY):
            colours: list[Any] = [np.divide(colour_of(number), 255) for number in range(len(classes))]
            places = np.select([layer == code for code in codes_of(classes)], range(len(classes)), np.nan)
            pane.imshow(places, cmap=ListedColormap(colours), vmin=-0.5, vmax=len(classes) - 0.5, **placing)
            labels = [printable(label)[:30] for label in classes]
            figure.legend(
                [Patch(color=each) for each in colours], labels, loc="outside lower center", ncols=4, frameon=False
            )
        else:
            low, high = np.nanpercentile(layer, [1, 99]) if np.isfinite(layer).any() else (0, 1)
            shades = colormaps["viridis" if name.startswith("mean") else "magma_r"]
            image = pane.imshow(layer, cmap=shades, vmin=low, vmax=high, **placing)
            figure.colorbar(image, ax=pane, location="bottom", shrink=0.8, extend="both", pad=0.02)
        pane.set(
            xlim=(corners[0].min(), corners[0].max()), ylim=(corners[1].min(), corners[1].max()), facecolor="#eeeeee"
        )
        pane.set_anchor("S")  # as a colour bar does
        as_map(pane, Space(grid.crs).geographic, float(corners[1].mean()))
    return figure
