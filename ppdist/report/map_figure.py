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

from ppdist.core.jit import Array
from ppdist.errors import InputError, printable
from ppdist.io import cog
from ppdist.io.class_map import colour_of
from ppdist.io.grid import Grid
from ppdist.io.location import Location
from ppdist.io.map_store import KIND, open_map
from ppdist.io.raster_files import file_bands, open_raster
from ppdist.io.store import Store
from ppdist.model.levels import codes_of
from ppdist.model.space import Space, parse_crs
from ppdist.prediction.layout import MOST_LIKELY
from ppdist.report.figures import as_map, panels

_SIDE, _MOST_LAYERS = 700, 12


def read_map(location: Location, posterior: str) -> tuple[dict[str, Array], Grid, dict[str, object]]:
    """Its means and SDs, or classes and their entropy, by band name; its grid; and its attributes."""
    facts = cog.cog_attributes(location) if location.suffix in cog.SUFFIXES else Store(location).open(KIND)
    if facts is None:
        raise InputError(f"{location} {'is not a ppdist map' if location.exists() else 'does not exist'}.")
    if facts["inputs"]["posterior"] != posterior:
        raise InputError(f"{location} was made from another fit. Map this one, or report on that.")
    layers: dict[str, Array] = {}
    if location.suffix in cog.SUFFIXES:
        grid = file_bands(location)[0].grid
        step = math.ceil(max(grid.height, grid.width) / _SIDE)
        with open_raster(location) as dataset:
            for name in _shown(dataset.descriptions):
                shape = math.ceil(grid.height / step), math.ceil(grid.width / step)
                layers[name] = dataset.read(dataset.descriptions.index(name) + 1, out_shape=shape)
        return layers, grid, facts
    dataset, arrays = open_map(Store(location)), dict[str, xr.DataArray]()
    crs = dataset.rio.crs and parse_crs(dataset.rio.crs.to_wkt())
    grid = Grid(dataset.rio.transform(), dataset.sizes["y"], dataset.sizes["x"], crs or None)
    for name, array in ((str(key), each) for key, each in dataset.data_vars.items()):
        if array.ndim == 2:
            arrays[name] = array
        elif array.ndim == 3:
            arrays |= {f"{name}[{layer[array.dims[0]].item()}]": layer for layer in array}
    step = math.ceil(max(grid.height, grid.width) / _SIDE)
    return (
        {name: arrays[name][::step, ::step].compute(scheduler="threads").to_numpy() for name in _shown([*arrays])},
        grid,
        facts,
    )


def _shown(names: list[str]) -> list[str]:
    if MOST_LIKELY in names:
        return [MOST_LIKELY, "entropy"]
    means = [name for name in names if name.partition("[")[0] == "mean"]
    return [each for name in means for each in (name, "sd" + name.removeprefix("mean"))][:_MOST_LAYERS]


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
        if name == MOST_LIKELY:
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
