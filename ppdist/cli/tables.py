"""Totals, validation scores and comparisons of fits, as commands print them."""

import json
from typing import TYPE_CHECKING, Any

import numpy as np
import pandas as pd

from ppdist.errors import printable
from ppdist.io.files.location import Location
from ppdist.io.files.results import HEADLINE_TOTALS

if TYPE_CHECKING:
    from ppdist.assess.scoreboard import Validation

_MOST_ROWS = 60  # printed of totals that are also in a file: about one screen


def _text(table: pd.DataFrame) -> str:
    """Lay a table out for the terminal, without its index."""
    table = table.rename(columns=lambda name: printable(str(name)))
    table = table.map(lambda cell: printable(cell) if isinstance(cell, str) else cell)
    return str(table.to_string(index=False, na_rep="", float_format=_number_text))


def _number_text(number: float) -> str:
    """Write four significant digits, but a large number in full and without an exponent."""
    return f"{number:.4g}" if abs(number) < 1000 else f"{number:.0f}"


def _records(table: pd.DataFrame) -> Any:
    """List a table's rows, index included, for JSON. It has no NaN and no infinity, so those become None."""
    table = table.reset_index().replace([np.inf, -np.inf], np.nan)
    return table.astype(object).where(table.notna(), None).to_dict("records")


def totals_text(table: pd.DataFrame, location: Location | None) -> str:
    """The whole table or, if it is in a file too, its main columns. Cautions are shown wherever there are any."""
    cautions = ["caution"] if table["caution"].any() else []
    ending = f"The unit of area is {table['area_unit'].iloc[0]}."
    if location is None:
        shown = table.drop(columns=["area_unit", "caution", "fit_id"]).join(table[cautions])
    else:
        shown = pd.concat([_row_labels(table), table[[*HEADLINE_TOTALS, *cautions]]], axis=1)[:_MOST_ROWS]
        ending += f" All {len(table):,} rows, with more columns: {location}"
    return f"{_text(shown)}\n\n{ending}"


def _row_labels(totals: pd.DataFrame) -> pd.DataFrame:
    """Of the columns before `area`, which say what a row is about: the first two, the last, and any time."""
    last = totals.columns.get_loc("area") - 1
    positions = {0, min(1, last), last, *np.flatnonzero(totals.columns == "time")}
    return totals.iloc[:, sorted(positions)]


def validation_text(validation: "Validation") -> str:
    """The scores of each method, how to read them, and for classes the confusion matrix."""
    if validation.confusion is None:
        ending = "Lower is better. Bias should be near 0, and coverage near 0.95."
    else:
        confusion = _text(validation.confusion.rename(columns="as {}".format).reset_index())
        ending = f"Higher is better.\n\n{confusion}"
    return f"Scores on {printable(validation.design)}\n\n{_text(validation.scores.reset_index())}\n\n{ending}"


def validation_json(validation: "Validation") -> str:
    content = {"design": validation.design, "scores": _records(validation.scores)}
    if validation.confusion is not None:
        content["confusion"] = [
            {"outcome": outcome, "observed": observed, "predicted": counts.to_dict()}
            for (outcome, observed), counts in validation.confusion.iterrows()
        ]
    return json.dumps(content, indent=2)


def comparison_text(table: pd.DataFrame) -> str:
    """The criteria of each fit, how to read them, and why any are left out."""
    remarks = ["Higher is better for elpd_loo, and lower for DIC and D. A difference within two diff_se may be chance."]
    if table["elpd_diff"].isna().any():
        remarks.append("A fit with no elpd_diff is not ranked: its place in this table means nothing.")
    if table["DIC"].isna().any():
        remarks.append("DIC is left out where it has failed, as a negative pD shows. That does not affect elpd_loo.")
    return f"{_text(table.reset_index())}\n\n" + "\n".join(remarks)


def comparison_json(table: pd.DataFrame) -> str:
    return json.dumps({"models": _records(table)}, indent=2)
