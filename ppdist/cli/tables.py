"""Totals, scores and criteria as commands print them."""

import json
from typing import TYPE_CHECKING, Any

import numpy as np
import pandas as pd

from ppdist.errors import printable
from ppdist.io.files.location import Location
from ppdist.io.files.results import HEADLINE_TOTALS

if TYPE_CHECKING:
    from ppdist.assess.scoreboard import Validation

_MOST_ROWS = 60


def _text(table: pd.DataFrame) -> str:
    """Without its index."""
    table = table.rename(columns=lambda name: printable(str(name)))
    table = table.map(lambda cell: printable(cell) if isinstance(cell, str) else cell)
    return str(
        table.to_string(index=False, na_rep="", float_format=lambda x: f"{x:.4g}" if abs(x) < 1000 else f"{x:.0f}")
    )


def _records(table: pd.DataFrame) -> Any:
    """JSON has no NaN and no infinity."""
    table = table.reset_index().replace([np.inf, -np.inf], np.nan)
    return table.astype(object).where(table.notna(), None).to_dict("records")


def totals_text(table: pd.DataFrame, location: Location | None) -> str:
    """The whole table or, if it is in a file too, its main columns. Cautions are shown wherever there are any."""
    cautions = ["caution"] if table["caution"].any() else []
    shown = table.drop(columns=["area_unit", "caution", "fit_id"]).join(table[cautions])
    ending = f"The unit of area is {table['area_unit'].iloc[0]}."
    if location is not None:
        start = table.columns.get_loc("area")
        names = table.iloc[:, sorted({0, min(1, start - 1), start - 1, *np.flatnonzero(table.columns == "time")})]
        shown = pd.concat([names, table[[*HEADLINE_TOTALS, *cautions]]], axis=1)[:_MOST_ROWS]
        ending += f" All {len(table):,} rows, with more columns: {location}"
    return f"{_text(shown)}\n\n{ending}"


def validation_text(found: "Validation") -> str:
    if found.confusion is None:
        ending = "Lower is better. Bias should be near 0, and coverage near 0.95."
    else:
        confusion = _text(found.confusion.rename(columns="as {}".format).reset_index())
        ending = f"Higher is better.\n\n{confusion}"
    return f"Scores on {printable(found.design)}\n\n{_text(found.scores.reset_index())}\n\n{ending}"


def validation_json(found: "Validation") -> str:
    content = {"design": found.design, "scores": _records(found.scores)}
    if found.confusion is not None:
        rows = found.confusion.iterrows()
        content["confusion"] = [{"outcome": at[0], "observed": at[1], "predicted": row.to_dict()} for at, row in rows]
    return json.dumps(content, indent=2)


def comparison_text(table: pd.DataFrame) -> str:
    ending = "Higher is better for elpd_loo, and lower for DIC and D. A difference within two diff_se may be chance."
    return f"{_text(table.reset_index())}\n\n{ending}"


def comparison_json(table: pd.DataFrame) -> str:
    return json.dumps({"models": _records(table)}, indent=2)
