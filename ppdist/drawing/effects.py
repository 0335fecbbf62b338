"""A picture of the covariates' importance and their curves."""

import math
from typing import Any

import numpy as np
import pandas as pd
from matplotlib import colormaps
from matplotlib.figure import Figure

from ppdist.drawing.style import BLUE, GREY, Picture, plain_text
from ppdist.errors import printable

# Round numbers, beyond which the picture would be crowded.
_MOST_BARS = 20
_MOST_CURVES = 12  # over all outcomes
_ACROSS = 3
_LABEL_LENGTH = 28


@plain_text()
def draw_effects(curves: pd.DataFrame, importance: pd.DataFrame, units: str | None = None) -> Figure:
    """For each outcome, bars of importance over the curves of the most important covariates, on one scale."""
    outcomes = importance["outcome"].unique()[: _MOST_CURVES // _ACROSS]
    most = _MOST_CURVES // len(outcomes) // _ACROSS * _ACROSS
    ranked = [importance[importance["outcome"] == outcome] for outcome in outcomes]
    heights = []  # in inches
    for rows in ranked:
        heights += [0.9 + 0.22 * min(len(rows), _MOST_BARS), 0.3 + 2.3 * math.ceil(min(len(rows), most) / _ACROSS)]
    figure = Picture(figsize=(9.6, sum(heights)), layout="constrained")
    strips: Any = figure.subfigures(len(heights), 1, height_ratios=heights)
    for outcome, rows, above, below in zip(outcomes, ranked, strips[::2], strips[1::2], strict=True):
        _draw_bars(above.subplots(), rows[:_MOST_BARS], outcome)
        own = curves[curves["outcome"] == outcome]
        names = [name for name in rows["covariate"] if (own["covariate"] == name).any()][:most]
        panes: list[Any] = []
        for number, name in enumerate(names):
            grid = math.ceil(len(names) / _ACROSS), min(len(names), _ACROSS), number + 1
            panes.append(below.add_subplot(*grid, sharey=panes[0] if panes else None))
            _draw_curves(panes[-1], own[own["covariate"] == name])
            panes[-1].set_xlabel(_short(name))
        for pane in panes[::_ACROSS]:
            pane.set_ylabel(
                "Probability" if "class" in own else _short(outcome) + (f" ({_short(units)})" if units else "")
            )
        if panes and len(panes[0].get_legend_handles_labels()[1]) > 1:
            below.legend(*panes[0].get_legend_handles_labels(), loc="outside lower center", ncols=5, frameon=False)
    return figure


def _draw_bars(pane: Any, rows: pd.DataFrame, outcome: str) -> None:
    places = -np.arange(len(rows))
    pane.barh(places, rows["importance"], color=BLUE, alpha=0.6)
    pane.hlines(places, rows["q2.5"], rows["q97.5"], color="black", linewidth=1)
    pane.set_yticks(places, [*map(_short, rows["covariate"])], fontsize=9)
    pane.set_xlabel(f"Importance for {_short(outcome)}, with its 95% interval")


def _draw_curves(pane: Any, rows: pd.DataFrame) -> None:
    """One covariate's curves: one for each class and group that there is."""
    keys = [name for name in ("class", "group") if name in rows]
    lines = list(rows.groupby(keys, sort=False)) if keys else [((), rows)]
    for number, (key, line) in enumerate(lines):
        colour = colormaps["tab10"](number % 10) if keys else BLUE
        label = _short(", ".join(map(str, key))).lstrip("_")  # a legend would skip one that starts so
        if line["level"].notna().all():
            places = np.arange(len(line)) + 0.6 * ((number + 0.5) / len(lines) - 0.5)
            pane.vlines(places, line["q2.5"], line["q97.5"], color=colour)
            pane.plot(places, line["mean"], "o", color=colour, label=label)
            pane.set_xticks(range(len(line)), [*map(_short, line["level"])], rotation=45 * (len(line) > 4), fontsize=8)
            pane.set_xlim(-0.5, len(line) - 0.5)
            continue
        pane.fill_between(line["value"], line["q2.5"], line["q97.5"], color=colour, alpha=0.2, linewidth=0)
        pane.plot(line["value"], line["mean"], color=colour, label=label)
        if not number:  # the plots' own values, as a low histogram
            heights = 0.12 * line["plots"] / line["plots"].max()
            pane.vlines(line["value"], 0, heights, color=GREY, linewidth=3, transform=pane.get_xaxis_transform())
    pane.tick_params(labelsize=9)


def _short(label: str) -> str:
    return printable(label)[:_LABEL_LENGTH]
