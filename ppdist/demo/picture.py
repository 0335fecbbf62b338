"""The picture of the demo's map beside the truth."""

from pathlib import Path

import numpy as np
import xarray as xr
from matplotlib.axes import Axes
from matplotlib.figure import Figure

from ppdist.core.jit import Array
from ppdist.demo.landscape import Landscape

_LAKE_COLOUR = "#b8d4ea"


def draw_comparison(landscape: Landscape, result: xr.Dataset, plots: Array, quantity: str, path: Path) -> None:
    """Save a picture of the truth with the plots and the districts on it, beside the predicted mean and SD.

    `plots` holds the plots' coordinates in metres, with shape (2, plots). `quantity` labels the colour bars.
    """
    truth = landscape.biomass
    figure = Figure(figsize=(12, 5.3), layout="constrained")
    truth_axes, mean_axes, sd_axes = figure.subplots(1, 3, sharey=True)
    left, bottom, right, top = np.array(result.rio.bounds()) / 1000

    def draw_layer(axes: Axes, title: str, layer: Array, *, scaled_by: Array, colours: str) -> None:
        # The layers have more pixels than the picture, so every second one is drawn, and fewer still set the scale.
        low, high = np.nanpercentile(scaled_by[::4, ::4], [0.5, 99.5])
        image = axes.imshow(layer[::2, ::2], extent=(left, right, bottom, top), cmap=colours, vmin=low, vmax=high)
        axes.set(title=title, xlabel="East (km)", facecolor=_LAKE_COLOUR)
        figure.colorbar(image, ax=axes, label=quantity, location="bottom", shrink=0.7, extend="both")

    mean = result["mean"].to_numpy()
    sd = result["sd"].to_numpy()
    draw_layer(truth_axes, f"Truth, and the {plots.shape[1]:,} plots", truth, scaled_by=truth, colours="YlGn")
    draw_layer(mean_axes, "Predicted mean", mean, scaled_by=truth, colours="YlGn")
    draw_layer(sd_axes, "Predictive SD", sd, scaled_by=sd, colours="magma_r")
    east, north = plots / 1000
    truth_axes.plot(east, north, ".", color="black", markersize=1.5)
    for name, district in landscape.districts.items():
        truth_axes.plot(*np.array(district.exterior.xy) / 1000, color="black", linewidth=0.6)
        label = {"ha": "center", "bbox": {"facecolor": "white", "alpha": 0.8, "linewidth": 0, "pad": 1}}
        truth_axes.text(district.centroid.x / 1000, district.centroid.y / 1000, name, **label)
    truth_axes.set(ylabel="North (km)", xlim=(left, right), ylim=(bottom, top))
    figure.savefig(path, dpi=100)
