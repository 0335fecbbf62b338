"""The pictures of a report. A user's label is drawn as it stands: `$` starts no formula."""

import io
import math
from collections.abc import Iterator, Mapping, Sequence
from contextlib import contextmanager
from typing import Any

import matplotlib
import numpy as np
import pandas as pd
from matplotlib.figure import Figure
from matplotlib.ticker import PercentFormatter

from ppdist.assess.variogram import Variogram
from ppdist.core.jit import Array
from ppdist.errors import printable

_BLUE, _ORANGE, _GREY = "#0072b2", "#d55e00", "#888888"
_MOST_POINTS = 5000


@contextmanager
def plain_text() -> Iterator[None]:
    settings: Any = {"text.parse_math": False, "text.usetex": False, "axes.formatter.useoffset": False, "font.size": 11}
    with matplotlib.rc_context(settings | {"axes.spines.top": False, "axes.spines.right": False}):
        yield


def png(figure: Figure) -> bytes:
    figure.savefig(content := io.BytesIO(), format="png", dpi=100, metadata={"Software": None})
    return content.getvalue()


def panels(titles: Sequence[str], across: int = 2, height: float = 4.0) -> tuple[Figure, list[Any]]:
    columns = min(across, len(titles))
    rows = math.ceil(len(titles) / columns)
    figure = Figure(figsize=(9.6 if columns > 1 else 6.4, height * rows), layout="constrained")
    panes = [figure.add_subplot(rows, columns, number + 1) for number in range(len(titles))]
    for pane, title in zip(panes, titles, strict=True):
        pane.set_title(printable(title)[:60], fontsize=11)
    return figure, panes


def as_map(pane: Any, geographic: bool, latitude: float) -> None:
    pane.set_aspect(1 / max(math.cos(math.radians(latitude)), 0.05) if geographic else "equal")
    pane.ticklabel_format(style="plain")
    pane.locator_params(nbins=4)
    pane.tick_params(labelsize=9)


def knots_over_plots(plots: Array | None, knots: Array, geographic: bool, *, drawn: bool) -> Figure:
    figure, (pane,) = panels([""], height=5.4)
    draw_places(pane, plots, knots, geographic, drawn=drawn)
    figure.legend(loc="outside lower center", ncols=2, frameon=False)
    return figure


def draw_places(pane: Any, plots: Array | None, knots: Array, geographic: bool, *, drawn: bool = False) -> None:
    layers: list[tuple[Any, ...]] = [
        (plots, ".", _GREY, 3, "plots"),
        (knots, "o", _ORANGE, *((1.5, "draws of knots") if drawn else (4, "knots"))),
    ]
    east = np.concatenate([xy[0] for xy, *_ in layers if xy is not None])
    across = geographic and np.ptp(east % 360) < np.ptp(east) - 90  # the antimeridian
    for xy, marker, colour, size, name in layers:
        if xy is not None and xy.size:
            x, y = xy[:, :: math.ceil(xy.shape[1] / 10 / _MOST_POINTS)]
            pane.plot(
                x % 360 if across else x, y, marker, color=colour, markersize=size, label=f"{xy.shape[1]:,} {name}"
            )
    as_map(pane, geographic, float(np.mean(pane.get_ylim())))


def variogram(found: Sequence[Variogram], unit: str) -> Figure:
    figure, panes = panels([each.outcome for each in found])
    for pane, each in zip(panes, found, strict=True):
        if each.fitted is not None:
            low, middle, high = np.quantile(each.fitted[1], [0.025, 0.5, 0.975], axis=0)
            pane.fill_between(each.fitted[0], low, high, color=_BLUE, alpha=0.15, linewidth=0)
            pane.plot(each.fitted[0], middle, color=_BLUE, label="model, with its 95% band")
        pane.plot(each.distances, each.semivariances, "o", color="black", label="plots")
        pane.set(xlabel=f"Distance between plots{unit}", ylabel="Half the squared difference", xlim=0, ylim=0)
    panes[0].legend(loc="lower right", frameon=False)
    return figure


def traces(parameters: Mapping[str, Array]) -> Figure:
    figure, panes = panels(list(parameters), across=3, height=2.0)
    for pane, chains in zip(panes, parameters.values(), strict=True):
        step = math.ceil(chains.shape[1] / 1000)
        pane.plot(np.arange(chains.shape[1])[::step], chains[:8, ::step].T, linewidth=0.4, alpha=0.7)
        pane.tick_params(labelsize=8)
    return figure


def observed_against_predicted(forecasts: Mapping[str, pd.DataFrame]) -> Figure:
    figure, panes = panels(list(forecasts), height=4.8)
    for pane, table in zip(panes, forecasts.values(), strict=True):
        table = table[:: math.ceil(len(table) / _MOST_POINTS)]
        held = table["observed"].between(table["q2.5"], table["q97.5"])
        for rows, colour, name in ((held, _BLUE, "inside its 95% interval"), (~held, _ORANGE, "outside it")):
            pane.plot(table["mean"][rows], table["observed"][rows], ".", color=colour, alpha=0.5, label=name)
        pane.axline((table["mean"].mean(),) * 2, slope=1, color="black", linewidth=1)
        pane.set(xlabel="Predicted", ylabel="Measured")
    figure.legend(handles=panes[0].lines[:2], loc="outside lower center", ncols=2, frameon=False, markerscale=2)
    return figure


def calibration(forecasts: Mapping[str, pd.DataFrame], classes: Sequence[str]) -> Figure:
    figure, panes = panels(list(forecasts), height=4.4)
    for pane, table in zip(panes, forecasts.values(), strict=True):
        if classes:
            labels = classes[1:] if len(classes) == 2 else classes
            stated = table.reindex(columns=[f"p[{label}]" for label in labels]).fillna(0).to_numpy().ravel()
            happened = (table["observed"].to_numpy()[:, None] == np.array(labels, dtype=object)).ravel()
            bins = pd.DataFrame({"x": stated, "y": happened}).groupby(np.minimum(stated * 10, 9).astype(int))
            x, y = bins.mean()[bins.size() >= 5].to_numpy().T
            pane.set(xlabel="Probability that was given", ylabel="How often it was so")
        else:
            x = np.linspace(0.05, 0.95, 19)
            y = (np.abs(table["pit"].to_numpy() - 0.5)[:, None] <= x / 2).mean(axis=0)
            pane.set(xlabel="Level of the interval", ylabel="Plots that it holds")
        pane.plot([0, 1], [0, 1], color="black", linewidth=1)
        pane.plot(x, y, "o-", color=_BLUE)
        pane.xaxis.set_major_formatter(PercentFormatter(1))
        pane.yaxis.set_major_formatter(PercentFormatter(1))
    return figure
