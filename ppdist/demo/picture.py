"""The demo's map beside the truth."""

from pathlib import Path

import numpy as np
import xarray as xr
from matplotlib.figure import Figure

from ppdist.core.jit import Array


def draw_comparison(truth: Array, result: xr.Dataset, plots: Array, quantity: str, path: Path) -> None:
    """The truth with the (2, n) plots on it, beside the predicted mean and SD. Coordinates are metres."""
    figure = Figure(figsize=(15, 5.6), layout="constrained")
    left, bottom, right, top = np.array(result.rio.bounds()) / 1000
    mean, sd = result["mean"].to_numpy(), result["sd"].to_numpy()
    panels = {
        f"Truth, and the {plots.shape[1]:,} plots": (truth, truth, "YlGn"),
        "Predicted mean": (mean, truth, "YlGn"),
        "Predictive SD": (sd, sd, "magma_r"),
    }
    panes = figure.subplots(1, 3, sharey=True)
    for axes, (title, (layer, scale, colours)) in zip(panes, panels.items(), strict=True):
        low, high = np.nanpercentile(scale[::4, ::4], [0.5, 99.5])
        image = axes.imshow(layer[::2, ::2], extent=(left, right, bottom, top), cmap=colours, vmin=low, vmax=high)
        axes.set(title=title, xlabel="East (km)", facecolor="#b8d4ea")
        figure.colorbar(image, ax=axes, label=quantity, location="bottom", shrink=0.7, extend="both")
    panes[0].plot(*plots / 1000, ".", color="black", markersize=1)
    panes[0].set(ylabel="North (km)")
    figure.savefig(path, dpi=110)
