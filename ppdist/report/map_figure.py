"""The pictures of a map, in the coordinates of its CRS, with any zones and a scale bar."""

import math
from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np
import shapely
from matplotlib import colormaps, patheffects
from matplotlib.collections import LineCollection
from matplotlib.colors import ListedColormap
from matplotlib.figure import Figure
from matplotlib.patches import Patch
from matplotlib.transforms import Affine2D
from mpl_toolkits.axes_grid1.anchored_artists import AnchoredSizeBar

from ppdist.axes.space import Space
from ppdist.core.jit import Array
from ppdist.drawing.style import ORANGE, as_map, panels
from ppdist.errors import printable
from ppdist.io.stores.maps.class_map import colour_of
from ppdist.model.formula.levels import codes_of
from ppdist.prediction.outputs.layout import APPLICABLE, DISSIMILARITY, MOST_LIKELY
from ppdist.report.thinned_map import ThinnedMap

_TITLES = {
    "mean": "Prediction",
    "sd": "Uncertainty (SD)",
    MOST_LIKELY: "Most likely class",
    "entropy": "Doubt (entropy)",
    DISSIMILARITY: "Dissimilarity from the plots",
    APPLICABLE: "Area of applicability",
}
_LEGEND_COLUMNS = 4
_MOST_NAMES = 25  # of zones that are written on the map: a round number
_HALO = [patheffects.withStroke(linewidth=2.2, foreground="white")]


@dataclass(frozen=True)
class MapFigures:
    map: ThinnedMap
    classes: tuple[str, ...]
    units: str | None
    zones: Array  # their shapes, in the grid's columns and rows
    zone_names: Sequence[str]  # one for each, or none

    def prediction(self) -> Figure:
        names = [name for name in self.map.layers if not name.startswith((DISSIMILARITY, APPLICABLE))]
        return self._draw(names, legend_rows=math.ceil(len(self.classes) / _LEGEND_COLUMNS))

    def applicability(self) -> Figure | None:
        names = [name for name in self.map.layers if name.startswith((DISSIMILARITY, APPLICABLE))]
        return self._draw(names, legend_rows=0) if names else None

    def _draw(self, names: Sequence[str], legend_rows: int) -> Figure:
        grid = self.map.grid
        east, north = grid.lattice(count=2)
        map_height = float(np.clip(4.2 * np.ptp(north) / np.ptp(east), 2, 5))  # in inches, as are the margins below
        figure, panes = panels([*map(_title, names)], height=1.7 + 0.3 * legend_rows + map_height)
        for pane, name in zip(panes, names, strict=True):
            on_grid = Affine2D(np.array(grid.transform).reshape(3, 3)) + pane.transData
            placing = {"extent": (0, grid.width, grid.height, 0), "interpolation": "nearest", "transform": on_grid}
            if name.startswith(MOST_LIKELY):
                self._draw_classes(figure, pane, self.map.layers[name], placing)
            else:
                self._draw_values(figure, pane, name, placing)
            self._draw_zones(pane, on_grid, with_names=pane is panes[0])
            pane.set(xlim=(east.min(), east.max()), ylim=(north.min(), north.max()), facecolor="#eeeeee")
            pane.set_anchor("S")  # as a colour bar does
            as_map(pane, Space(grid.crs).geographic, float(north.mean()))
            pane.locator_params(nbins=3)
        _draw_scale_bar(panes[0], Space(grid.crs), float(np.ptp(east)), float(north.mean()))
        return figure

    def _draw_values(self, figure: Figure, pane: Any, name: str, placing: dict[str, Any]) -> None:
        layer = self.map.layers[name]
        bar: dict[str, Any] = {"ax": pane, "location": "bottom", "shrink": 0.8, "pad": 0.02}
        if name.startswith(APPLICABLE):
            image = pane.imshow(layer.round(), cmap=ListedColormap([ORANGE, "#9ecae1"]), vmin=0, vmax=1, **placing)
            figure.colorbar(image, **bar).set_ticks([0.25, 0.75], labels=["outside", "inside"])
            return
        low, high = np.nanpercentile(layer, [1, 99]) if np.isfinite(layer).any() else (0, 1)
        shades = colormaps["viridis" if name.startswith("mean") else "magma_r"]
        has_units = self.units and name.startswith(("mean", "sd"))
        image = pane.imshow(layer, cmap=shades, vmin=low, vmax=high, **placing)
        figure.colorbar(image, extend="both", label=printable(self.units or "") if has_units else "", **bar)

    def _draw_classes(self, figure: Figure, pane: Any, codes: Array, placing: dict[str, Any]) -> None:
        classes = self.classes
        colours: list[Any] = [np.divide(colour_of(number), 255) for number in range(len(classes))]
        positions = np.select([codes == code for code in codes_of(classes)], range(len(classes)), np.nan)
        pane.imshow(positions, cmap=ListedColormap(colours), vmin=-0.5, vmax=len(classes) - 0.5, **placing)
        patches = [Patch(color=colour) for colour in colours]
        labels = [printable(label)[:30] for label in classes]
        figure.legend(patches, labels, loc="outside lower center", ncols=_LEGEND_COLUMNS, frameon=False)

    def _draw_zones(self, pane: Any, on_grid: Any, *, with_names: bool) -> None:
        rings = shapely.get_rings(shapely.get_parts(shapely.get_parts(self.zones)))
        lines = [shapely.get_coordinates(ring) for ring in rings]
        outlines = LineCollection(lines, colors="black", linewidths=0.7, path_effects=_HALO, transform=on_grid)
        pane.add_collection(outlines, autolim=False)
        if with_names and len(self.zone_names) <= _MOST_NAMES:
            style = {"ha": "center", "fontsize": 9, "path_effects": _HALO, "clip_on": True, "transform": on_grid}
            for shape, name in zip(self.zones, self.zone_names, strict=False):
                if not shape.is_empty:
                    pane.text(*shape.point_on_surface().coords[0], printable(name)[:24], **style)


def _title(band: str) -> str:
    variable, _, labels = band.partition("[")
    return f"{_TITLES[variable]}: {labels.removesuffix(']')}" if labels else _TITLES[variable]


def _draw_scale_bar(pane: Any, space: Space, width: float, latitude: float) -> None:
    """A round length of at most a third of the map's `width`. In degrees, it holds at the middle `latitude`."""
    metres = space.metres * (math.cos(math.radians(latitude)) if space.geographic else 1.0)
    most = width * metres / 3
    power = 10.0 ** math.floor(math.log10(most))
    length = max(step * power for step in (1, 2, 5) if step * power <= most)
    label = f"{length:g}" if space.crs is None else f"{length / 1000:,g} km" if length >= 1000 else f"{length:g} m"
    style = {"pad": 0.3, "sep": 3, "fontproperties": {"size": 9}}
    bar = AnchoredSizeBar(pane.transData, length / metres, label, "lower left", size_vertical=width / 150, **style)
    bar.patch.set(alpha=0.8, linewidth=0)
    pane.add_artist(bar)
