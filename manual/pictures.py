"""The manual's pictures. Each is drawn from what its page's commands have left in the working folder."""

import os
import shutil
import subprocess
import tempfile
from pathlib import Path

import numpy as np
import pandas as pd
import rasterio
from matplotlib.colors import ListedColormap
from matplotlib.figure import Figure
from PIL import Image

from manual.blocks import DOCS

_LAKE = "#b8d4ea"
_BIOMASS, _SD, _CHANCE = {"cmap": "YlGn", "vmin": 0}, {"cmap": "magma_r"}, {"cmap": "cividis", "vmin": 0, "vmax": 1}


def draw(page, *, write):
    """Draw a page's pictures, and with `write` put them in the manual, in a palette of colours to keep them small."""
    for name, picture in _BY_PAGE.get(page.stem, {}).items():
        path = Path(f"picture-{name}.png")
        picture(path)
        if write and path.exists():
            with Image.open(path) as image:
                image.convert("RGB").quantize(256, Image.MAXCOVERAGE, kmeans=1).save(DOCS / "pictures" / f"{name}.png")


def _maps(*panels, points=None):
    """A picture of bands side by side. A panel is a file, a band's name, a title and the options of `imshow`."""

    def picture(path):
        figure = Figure(figsize=(3.6 * len(panels), 4.4), layout="constrained")
        for axes, (file, band, title, style) in zip(figure.subplots(1, len(panels)), panels, strict=True):
            with rasterio.open(file) as source:
                values = source.read(source.descriptions.index(band) + 1)
                left, bottom, right, top = source.bounds
            labels = style.get("labels")
            options = {key: value for key, value in style.items() if key != "labels"}
            image = axes.imshow(values, extent=(left, right, bottom, top), interpolation="nearest", **options)
            bar = figure.colorbar(image, ax=axes, location="bottom", shrink=0.8, pad=0.02)
            if labels:
                bar.set_ticks(list(labels), labels=list(labels.values()))
            axes.set(title=title, xticks=[], yticks=[], facecolor=_LAKE)
        if points:
            plots = pd.read_csv(points)
            figure.axes[0].scatter(plots["x"], plots["y"], s=2, color="black")
        figure.savefig(path, dpi=90)

    return picture


def _intervals(file, label, unit, estimates):
    """A picture of the model's totals with their intervals, beside any of the survey's own `estimates`."""

    def picture(path):
        table = pd.read_csv(file).query(f"{label} != 'all'")
        places = np.arange(len(table))
        figure = Figure(figsize=(7.5, 3.2), layout="constrained")
        axes = figure.subplots()
        errors = abs(table[["total_q2.5", "total_q97.5"]].T - table["total"]).to_numpy()
        axes.errorbar(places, table["total"], errors, fmt="o", label="Model")
        for number, name in enumerate(estimates, 1):
            errors = 1.96 * table[f"{name}_total_se"]
            axes.errorbar(places + 0.15 * number, table[f"{name}_total"], errors, fmt="o", label=name.capitalize())
        axes.set_xticks(places + 0.075 * len(estimates), table[label])
        axes.set(ylabel=f"Total and its 95% interval ({unit})", ylim=(0, None))
        axes.yaxis.set_major_formatter("{x:,.0f}")
        if estimates:
            axes.legend(loc="lower right", ncols=3)
        figure.savefig(path, dpi=90)

    return picture


def _copy_of(file):
    return lambda path: shutil.copy(file, path)


def _top_of_the_report(path):
    """It needs Chromium. Without that, the picture stays as it is."""
    browser = shutil.which("chromium")
    if browser is None:
        return
    flags = ["--headless", "--disable-gpu", "--disable-quic", "--no-first-run", "--disable-background-networking"]
    flags += ["--disable-component-update", "--disable-sync", "--hide-scrollbars", "--window-size=960,1100"]
    flags += ["--no-sandbox"] if hasattr(os, "geteuid") and os.geteuid() == 0 else []
    with tempfile.TemporaryDirectory(ignore_cleanup_errors=True) as profile:
        flags += [f"--user-data-dir={profile}", f"--screenshot={path.resolve()}"]
        subprocess.run([browser, *flags, Path("report.html").resolve().as_uri()], check=True, capture_output=True)


def _named(colours, labels, first=0):
    """The options for a band of codes from `first` on."""
    limits = {"vmin": first - 0.5, "vmax": first + len(labels) - 0.5}
    return {"cmap": ListedColormap(colours), "labels": dict(enumerate(labels, first)), **limits}


_ESTIMATES = ("direct", "assisted")
_BY_PAGE = {
    "tutorial": {
        "demo": _copy_of("map.png"),
        "inputs": _maps(
            ("covariates.tif", "elevation", "Elevation (m), and the plots", {"cmap": "terrain"}),
            ("covariates.tif", "cover", "Canopy cover (%)", {"cmap": "Greens"}),
            ("covariates.tif", "soil", "Soil class", _named(["#d8b365", "#8c510a", "#c7eae5"], "123", 1)),
            points="plots.csv",
        ),
        "map": _maps(
            ("biomass.tif", "mean", "Mean (t/ha)", _BIOMASS),
            ("biomass.tif", "sd", "SD (t/ha)", _SD),
            ("biomass.tif", "applicable", "Area of applicability", _named(["#d55e00", "#eee"], ["outside", "inside"])),
        ),
        "effects": _copy_of("effects.png"),
        "totals": _intervals("biomass.csv", "name", "t", _ESTIMATES),
        "report": _top_of_the_report,
    },
    "zeros": {
        "zeros": _maps(
            ("forest.tif", "mean", "Probability of any biomass", _CHANCE),
            ("map.tif", "mean", "Mean (t/ha)", _BIOMASS),
            ("map.tif", "q2.5", "Lower end of the interval (t/ha)", _BIOMASS),
        )
    },
    "forest-types": {
        "types": _maps(
            (
                "types.tif",
                "most_likely",
                "Most likely",
                _named(["#f0e442", "#d55e00", "#0072b2"], ["birch", "pine", "spruce"], 1),
            ),
            ("types.tif", "mean[spruce]", "Probability of spruce", _CHANCE),
            ("types.tif", "entropy", "Entropy", _SD),
        )
    },
    "many-species": {
        "species": _maps(
            ("species.tif", "mean[oak]", "Oaks on a plot", _BIOMASS),
            ("species.tif", "mean[total]", "Trees of all species", _BIOMASS),
            ("species.tif", "mean[richness]", "Species on a plot", {"cmap": "viridis"}),
        )
    },
    "change": {
        "change": _maps(
            ("change.tif", "mean", "Change in height (m)", {"cmap": "BrBG", "vmin": -6, "vmax": 6}),
            ("change.tif", "p_above_0", "Probability of a gain", _CHANCE),
        )
    },
    "survey-index": {"index": _intervals("index.csv", "time", "kg", ())},
    "small-areas": {"small-areas": _intervals("totals.csv", "name", "t", _ESTIMATES)},
}
