"""The tables of a report: reading a table of totals, and turning any table into text."""

from collections.abc import Mapping
from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd

from ppdist.errors import InputError, warn
from ppdist.io.files.location import Location
from ppdist.io.files.results import HEADLINE_TOTALS
from ppdist.io.stores.posterior_store import StoredFit
from ppdist.io.tables.delimited import read_delimited
from ppdist.jobs.summing.table import FIT_ID, fit_id_of

_MOST_ROWS = 500  # a round number, beyond which a page is no place for a table
_HEADINGS = {
    "rmse": "RMSE",
    "mae": "MAE",
    "crps": "CRPS",
    "zero_one": "share right",
    "sd": "SD",
    "q2.5": "2.5%",
    "q50": "median",
    "q97.5": "97.5%",
    "ess_bulk": "effective draws",
    "rhat": "R-hat",
    "total_q2.5": "total: 2.5%",
    "total_q97.5": "total: 97.5%",
    "mean_q2.5": "mean: 2.5%",
    "mean_q97.5": "mean: 97.5%",
}
# The columns that `number_text` does not format.
_FORMATS: Mapping[Any, str] = {"coverage": "{:.1%}", "zero_one": "{:.1%}", "mapped_share": "{:.1%}", "rhat": "{:.3f}"}


@dataclass(frozen=True)
class TextTable:
    """A table as the page's template takes it."""

    names: list[str]
    numeric: list[bool]  # whether each column holds numbers
    rows: list[tuple[str, ...]]
    more: int  # the rows that are left out

    @classmethod
    def of(cls, frame: pd.DataFrame, *, keep_names: bool = False) -> "TextTable":
        """Columns of numbers get headings in plain words, unless it is to `keep_names`."""
        names = []
        numeric = []
        cells = []
        for position, name in enumerate(frame.columns):
            column = frame.iloc[:_MOST_ROWS, position]
            is_numeric = pd.api.types.is_numeric_dtype(column)
            numeric.append(is_numeric)
            names.append(
                _HEADINGS.get(name, str(name).replace("_", " ")) if is_numeric and not keep_names else str(name)
            )
            cells.append(_number_cells(column) if is_numeric else [*map(str, column)])
        return cls(names, numeric, list(zip(*cells, strict=True)), max(len(frame) - _MOST_ROWS, 0))


def _number_cells(column: pd.Series) -> list[str]:
    if column.name in _FORMATS:
        return [_FORMATS[column.name].format(value) for value in column]
    return [number_text(value) for value in column]


def number_text(value: float) -> str:
    """Three significant digits, or all the digits before the point if there are more. NaN is an empty text."""
    if np.isnan(value):
        return ""
    if 100 <= abs(value) < 1e15 or isinstance(value, int):
        return f"{value:,.0f}"
    return f"{value:#.3g}".rstrip(".")


def read_totals(given: Any, fit: StoredFit) -> pd.DataFrame:
    """Read and check a table or file of totals of this fit, and keep the columns that the page shows."""
    is_file = not isinstance(given, pd.DataFrame)
    table = read_delimited(Location.of(given), None, [("area", "total")])[0] if is_file else given
    _check_totals(table, Location.of(given).name if is_file else "The table of totals", fit)
    names = table.iloc[:, : table.columns.get_loc("area")].fillna("").astype(str)
    if is_file:  # drop the apostrophe that keeps a spreadsheet from running a name as a formula
        names = names.replace(r"^'(?= *[-=+@])", "", regex=True).rename(columns=lambda name: name.removeprefix("'"))
    numbers = table[list(HEADLINE_TOTALS)].apply(pd.to_numeric, errors="coerce")
    numbers = numbers.rename(columns={"area": f"area ({table['area_unit'].iloc[0]})"})
    cautions = table.iloc[:, names.shape[1] :].filter(["caution"]).fillna("").astype(str)
    return pd.concat([names, numbers, cautions.loc[:, (cautions != "").any()]], axis=1)


def _check_totals(table: pd.DataFrame, label: str, fit: StoredFit) -> None:
    if not {*HEADLINE_TOTALS, "area_unit"} <= {*table.columns}:
        raise InputError("The totals must be a table that 'ppdist totals' wrote.")
    if table.empty:
        raise InputError("The totals have no rows.")
    if FIT_ID not in table:
        warn(
            f"The totals have no column {FIT_ID}, so nothing shows that they are of this fit. Make sure that they are."
        )
    elif (table[FIT_ID] != fit_id_of(fit)).any():
        raise InputError(f"{label} is of another fit than {fit.store.location}. Run 'ppdist totals' on this one.")
