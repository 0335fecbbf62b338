"""The report's pictures of the plots, the draws and the validation."""

import math
from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np
import pandas as pd
from matplotlib.figure import Figure
from matplotlib.ticker import PercentFormatter

from ppdist.assess.variogram import Variogram
from ppdist.core.jit import Array
from ppdist.drawing.style import BLUE, GREY, MOST_PLACES, MOST_POINTS, ORANGE, as_map, panels, unwrapped
from ppdist.errors import printable

# Round numbers, beyond which a picture gets slower to draw and no clearer.
_MOST_TRACE_DRAWS = 1000
_MOST_TRACE_CHAINS = 8

_FEWEST_IN_BIN = 5  # the cases that a point of a reliability diagram needs: a round number


def knots_over_plots(plots: Array | None, knots: Array, geographic: bool, *, drawn: bool) -> Figure:
    figure, (pane,) = panels([""], height=5.4)
    draw_places(pane, plots, knots, geographic, drawn=drawn)
    figure.legend(loc="outside lower center", ncols=2, frameon=False)
    return figure


def draw_places(pane: Any, plots: Array | None, knots: Array, geographic: bool, *, drawn: bool = False) -> None:
    """Plot (2, n) plots and knots. `drawn` says that the knots are pooled from several draws of adaptive ones."""
    east = knots[0] if plots is None else np.concatenate([plots[0], knots[0]])
    crosses_antimeridian = (unwrapped(east, geographic) != east).any()

    def draw(places: Array, marker: str, colour: str, size: float, name: str) -> None:
        if places.size:
            x, y = places[:, :: math.ceil(places.shape[1] / MOST_PLACES)]
            x = x % 360 if crosses_antimeridian else x
            pane.plot(x, y, marker, color=colour, markersize=size, label=f"{places.shape[1]:,} {name}")

    if drawn:
        draw(knots, "o", ORANGE, 1.5, "draws of knots")
    else:
        draw(knots, "o", ORANGE, 4, "knots")
    if plots is not None:  # on top, since a small survey has a knot at every plot
        draw(plots, ".", GREY, 2, "plots")
    as_map(pane, geographic, float(np.mean(pane.get_ylim())))


def variogram(variograms: Sequence[Variogram], unit: str) -> Figure:
    """Plot each outcome's empirical variogram over the model's. `unit` ends the label of the distances."""
    figure, panes = panels([empirical.outcome for empirical in variograms])
    for pane, empirical in zip(panes, variograms, strict=True):
        if empirical.fitted is not None:
            distances, curves = empirical.fitted
            low, median, high = np.quantile(curves, [0.025, 0.5, 0.975], axis=0)
            pane.fill_between(distances, low, high, color=BLUE, alpha=0.15, linewidth=0)
            pane.plot(distances, median, color=BLUE, label="model, with its 95% band")
        pane.plot(empirical.distances, empirical.semivariances, "o", color="black", label="plots")
        pane.set(xlabel=f"Distance between plots{unit}", ylabel="Half the squared difference", xlim=0, ylim=0)
    panes[0].legend(loc="lower right", frameon=False)
    return figure


def traces(parameters: Mapping[str, Array]) -> Figure:
    """Plot each parameter's (chains, draws) values in the order in which they were drawn."""
    figure, panes = panels(list(parameters), across=3, height=2.0)
    for pane, chains in zip(panes, parameters.values(), strict=True):
        step = math.ceil(chains.shape[1] / _MOST_TRACE_DRAWS)
        pane.plot(np.arange(chains.shape[1])[::step], chains[:_MOST_TRACE_CHAINS, ::step].T, linewidth=0.4, alpha=0.7)
        pane.tick_params(labelsize=8)
    return figure


def observed_against_predicted(forecasts: Mapping[str, pd.DataFrame], units: str | None) -> Figure:
    unit = f" ({printable(units)})" if units else ""
    figure, panes = panels(list(forecasts), height=4.8)
    for pane, table in zip(panes, forecasts.values(), strict=True):
        table = table[:: math.ceil(len(table) / MOST_POINTS)]
        covered = table["observed"].between(table["q2.5"], table["q97.5"])
        for rows, colour, name in ((covered, BLUE, "inside its 95% interval"), (~covered, ORANGE, "outside it")):
            pane.plot(table["mean"][rows], table["observed"][rows], ".", color=colour, alpha=0.5, label=name)
        pane.axline((table["mean"].mean(),) * 2, slope=1, color="black", linewidth=1)
        pane.set(xlabel=f"Predicted{unit}", ylabel=f"Measured{unit}")
    figure.legend(handles=panes[0].lines[:2], loc="outside lower center", ncols=2, frameon=False, markerscale=2)
    return figure


def calibration(forecasts: Mapping[str, pd.DataFrame], classes: Sequence[str]) -> Figure:
    """Plot each outcome's stated probabilities, of `classes` or else of intervals, against how often they held."""
    figure, panes = panels(list(forecasts), height=4.4)
    for pane, table in zip(panes, forecasts.values(), strict=True):
        if classes:
            stated, realised = _reliability(table, classes)
            pane.set(xlabel="Probability that was given", ylabel="How often it was so")
        else:
            stated = np.linspace(0.05, 0.95, 19)
            realised = (np.abs(table["pit"].to_numpy() - 0.5)[:, None] <= stated / 2).mean(axis=0)
            pane.set(xlabel="Level of the interval", ylabel="Plots that it holds")
        pane.plot([0, 1], [0, 1], color="black", linewidth=1)
        pane.plot(stated, realised, "o-", color=BLUE)
        pane.xaxis.set_major_formatter(PercentFormatter(1))
        pane.yaxis.set_major_formatter(PercentFormatter(1))
    return figure


def _reliability(forecast: pd.DataFrame, classes: Sequence[str]) -> Array:
    """The (2, bins) mean probability and frequency in each tenth of the probabilities, pooled over the classes."""
    labels = classes[1:] if len(classes) == 2 else classes
    stated = forecast.reindex(columns=[f"p[{label}]" for label in labels]).fillna(0).to_numpy().ravel()
    happened = (forecast["observed"].to_numpy()[:, None] == np.array(labels, dtype=object)).ravel()
    bins = pd.DataFrame({"stated": stated, "happened": happened}).groupby(np.minimum(stated * 10, 9).astype(int))
    return bins.mean()[bins.size() >= _FEWEST_IN_BIN].to_numpy().T
