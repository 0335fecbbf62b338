"""Any table as the text that the page shows."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from typing import Any

import pandas as pd

from ppdist.report.numbers import number_text, percent_text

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
    "r2": "R²",
    "relative_rmse": "relative RMSE",
}
# The columns that `number_text` does not format.
_FORMATS: Mapping[Any, Any] = {
    **dict.fromkeys(["coverage", "zero_one"], "{:.1%}".format),
    "relative_rmse": percent_text,
    "rhat": "{:.3f}".format,
}


@dataclass(frozen=True)
class TextTable:
    """A table as the page's template takes it."""

    names: list[str]
    numeric: list[bool]  # whether each column holds numbers
    rows: list[tuple[str, ...]]
    more: int  # the rows that are left out
    remarks: Sequence[str] = ()  # for each row, any text that goes under it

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

    @classmethod
    def of_texts(
        cls, labels: pd.DataFrame, numbers: Mapping[str, list[str]], remarks: Sequence[str] = ()
    ) -> "TextTable":
        """Columns that say what each row is about, and then numbers that are written out already."""
        own = cls.of(labels)
        rows = [(*row, *cells) for row, *cells in zip(own.rows or [()] * _MOST_ROWS, *numbers.values(), strict=False)]
        return cls([*own.names, *numbers], own.numeric + [True] * len(numbers), rows, own.more, remarks)


def _number_cells(column: pd.Series) -> list[str]:
    return [*map(_FORMATS.get(column.name, number_text), column)]
