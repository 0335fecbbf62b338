"""Pictures of a fit at its own plots. Each takes a table of `Posterior`, and a description of its coordinates."""

import math
from collections.abc import Callable, Sequence
from typing import Any

import numpy as np
import pandas as pd
from matplotlib.figure import Figure
from scipy.special import ndtri
from scipy.stats import beta

from ppdist.drawing.style import BLUE, GREY, MOST_PLACES, MOST_POINTS, as_map, panels, plain_text, unwrapped

_MOST_LABELS = 12  # of the outcomes, classes or predictors that are drawn: a round number
_BINS = 10  # of plots with similar fitted values, whose means are drawn


@plain_text()
def fitted(table: pd.DataFrame, coords: Sequence[str], geographic: bool) -> Figure:
    """The measurements against their fitted values, with the means of ten groups of plots."""
    by_label = _by_label(table, "observed")
    figure, panes = panels(list(by_label), height=4.6)
    for pane, rows in zip(panes, by_label.values(), strict=True):
        shown = _thinned(rows, MOST_POINTS)
        pane.plot(shown["mean"], shown["observed"], ".", color=GREY, alpha=0.5, label="plots")
        ordered = rows.sort_values("mean")[["mean", "observed"]]
        means = ordered.groupby(np.arange(len(rows)) * _BINS // len(rows)).mean()
        pane.plot(means["mean"], means["observed"], "o", color=BLUE, label="means of ten groups")
        pane.axline((rows["mean"].mean(),) * 2, slope=1, color="black", linewidth=1)
        pane.set(xlabel="Fitted", ylabel="Measured")
    panes[0].legend(frameon=False)
    return figure


@plain_text()
def spatial_effects(table: pd.DataFrame, coords: Sequence[str], geographic: bool) -> Figure:
    """A map of the effect's posterior mean at the plots."""
    by_label = _by_label(table, "mean")
    figure, panes = panels([f"Spatial effect: {label}" for label in by_label], height=5)
    for pane, rows in zip(panes, by_label.values(), strict=True):
        _draw_map(figure, pane, rows, "mean", coords, geographic)
    return figure


@plain_text()
def residuals(table: pd.DataFrame, coords: Sequence[str], geographic: bool) -> Figure:
    """For each outcome, the residuals against normal quantiles, against the predictions, and on a map."""
    has_predictions = "predicted" in table
    by_label = _by_label(table, "predicted" if has_predictions else "pit")
    subjects = ["normal quantiles", *["the predictions"] * has_predictions, "place"]
    titles = [f"{label}, by {subject}" for label in by_label for subject in subjects]
    figure, panes = panels(titles, across=len(subjects), height=3.5)
    for number, rows in enumerate(by_label.values()):
        first, *middle, last = panes[number * len(subjects) : (number + 1) * len(subjects)]
        _draw_quantiles(first, rows["residual"].to_numpy())
        for pane in middle:
            shown = _thinned(rows, MOST_POINTS)
            pane.plot(shown["predicted"], shown["residual"], ".", color=BLUE, alpha=0.4, markersize=4)
            pane.axhline(0, color="black", linewidth=1)
            pane.set(xlabel="Predicted without the plot")
        _draw_map(figure, last, rows, "residual", coords, geographic)
    return figure


DRAWINGS: dict[str, Callable[[pd.DataFrame, Sequence[str], bool], Figure]] = {
    "fitted": fitted,
    "spatial_effects": spatial_effects,
    "residuals": residuals,
}


def _by_label(table: pd.DataFrame, first_value: str) -> dict[str, pd.DataFrame]:
    """Divide a table by its column of labels, which stands before its first column of values."""
    labels = table.iloc[:, table.columns.get_loc(first_value) - 1]
    return {str(label): table[labels == label] for label in labels.unique()[:_MOST_LABELS]}


def _thinned(rows: pd.DataFrame, most: int) -> pd.DataFrame:
    return rows[:: math.ceil(len(rows) / most)]


def _draw_quantiles(pane: Any, values: Any) -> None:
    """The band holds 95% of each order statistic of a standard normal sample."""
    count = len(values)
    ranks = np.unique(np.linspace(1, count, MOST_POINTS).round().astype(int))
    expected = ndtri((ranks - 0.5) / count)
    low, high = (ndtri(beta.ppf(level, ranks, count + 1 - ranks)) for level in (0.025, 0.975))
    pane.fill_between(expected, low, high, color=GREY, alpha=0.3, linewidth=0)
    pane.plot(expected, np.sort(values)[ranks - 1], ".", color=BLUE, markersize=4)
    pane.set(xlabel="If the model is right", ylabel="Quantile residual")


def _draw_map(
    figure: Figure, pane: Any, rows: pd.DataFrame, column: str, coords: Sequence[str], geographic: bool
) -> None:
    rows = _thinned(rows, MOST_PLACES)
    limit = rows[column].abs().quantile(0.99)
    east, north = (rows[f"{name}_input" if f"{name}_input" in rows else name].to_numpy() for name in coords)
    size = float(np.clip(8000 / len(rows), 2, 30))
    dots = pane.scatter(unwrapped(east, geographic), north, size, rows[column], cmap="RdBu_r", vmin=-limit, vmax=limit)
    pane.set_facecolor("#dddddd")
    figure.colorbar(dots, ax=pane, shrink=0.7)
    as_map(pane, geographic, float(north.mean()))
    pane.locator_params(nbins=2)
