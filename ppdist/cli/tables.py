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
    from ppdist.jobs.effects import Effects

_MOST_ROWS = 60  # printed of totals that are also in a file: about one screen
_SURVEY_TOTALS = (
    "plots",
    "direct_total",
    "direct_total_se",
    "assisted_total",
    "assisted_total_se",
    "relative_efficiency",
)


def _text(table: pd.DataFrame) -> str:
    """Lay a table out for the terminal, without its index."""
    table = table.rename(columns=lambda name: printable(str(name)))
    table = table.where(table.notna(), np.nan)  # None would be spelt out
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
    of_survey = [*table.loc[:, "plots":"design"].columns, "command"] if "direct_total" in table else []
    if location is None:
        shown = table.drop(columns=["area_unit", "caution", "fit_id", *of_survey]).join(table[cautions])
    else:
        shown = pd.concat([_row_labels(table), table[[*HEADLINE_TOTALS, *cautions]]], axis=1)[:_MOST_ROWS]
        ending += f" All {len(table):,} rows, with more columns: {location}"
    if not of_survey:
        return f"{_text(shown)}\n\n{ending}"
    survey = pd.concat([_row_labels(table), table[list(_SURVEY_TOTALS)]], axis=1)[: len(shown)]
    heading = f"The survey's own estimates ({printable(table['design'].iloc[0])}):"
    return f"{_text(shown)}\n\n{heading}\n{_text(survey)}\n\n{ending}"


def _row_labels(totals: pd.DataFrame) -> pd.DataFrame:
    """Of the columns before `area`, which say what a row is about: the first two, the last, and any time."""
    last = totals.columns.get_loc("area") - 1
    positions = {0, min(1, last), last, *np.flatnonzero(totals.columns == "time")}
    return totals.iloc[:, sorted(positions)]


def proposal_text(table: pd.DataFrame, location: Location, *, is_totals: bool) -> str:
    last = table.iloc[-1]
    goal = "the zones' totals" if is_totals else "the map's mean surface"
    return (
        f"{len(table):,} new plots are expected to cut the SD of {goal} by {1 - last['sd_left']:.1%}, and as many at "
        f"random by {1 - last['sd_left_at_random']:.1%}: {location}"
    )


def effects_text(found: "Effects", table: Location | None, picture: Location | None) -> str:
    """The importances and the shares of variance, and where the rest is."""
    parts = [f"Shares of the variance among the plots:\n{_text(found.variance.round(3))}"]
    if len(found.importance):
        heading = "Importance, in SDs of the response on the model's scale:"
        parts.insert(0, f"{heading}\n{_text(found.importance[:_MOST_ROWS].round(3))}")
    files = [f"{name}: {location}" for name, location in (("Table", table), ("Picture", picture)) if location]
    return "\n\n".join([*parts, "\n".join(files) or "--out writes the curves, and --plot draws them."])


def validation_text(validation: "Validation") -> str:
    """The scores of each method, how to read them, the model's lead, and for classes the confusion matrix."""
    scores = validation.scores
    names = [name for name in scores.columns[1:] if not name.endswith("_se")]
    rows = []
    for (outcome, method), row in scores.iterrows():
        rows.append({"outcome": outcome, "method": method, "plots": f"{row['plots']:.0f}", **row[names]})
        if method == "model":
            rows.append({"method": "its SE", **{name: row[f"{name}_se"] for name in names}})
    parts = [f"Scores on {printable(validation.design)}", _text(pd.DataFrame(rows))]
    if validation.confusion is None:
        compared = ["rmse", "rmse_se", "crps", "crps_se"]
        parts.append("Lower is better. Bias should be near 0, coverage near 0.95, and r2 near 1.")
    else:
        compared = ["quadratic", "quadratic_se", "log_score", "log_score_se"]
        parts.append("Higher is better.")
    if len(validation.differences):
        heading = "The model's scores less each other method's. A difference within two SEs may be chance."
        parts.append(f"{heading}\n{_text(validation.differences[compared].reset_index())}")
    if validation.confusion is not None:
        parts.append(_text(validation.confusion.rename(columns="as {}".format).reset_index()))
    return "\n\n".join(parts)


def validation_json(validation: "Validation") -> str:
    content = {"design": validation.design, "scores": _records(validation.scores)}
    content["differences"] = _records(validation.differences)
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
