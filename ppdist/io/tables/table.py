"""Tables of plots, sites or knots, and the checked columns that come out of them."""

from collections.abc import Iterable, Mapping, Sequence
from dataclasses import dataclass, field, replace
from numbers import Number

import numpy as np
import pandas as pd
import pyproj

from ppdist.core.jit import Array
from ppdist.errors import InputError, listing, suggestion
from ppdist.io.missing.sentinels import Screen
from ppdist.io.tables import numerals
from ppdist.io.tables.header import matches
from ppdist.model.formula.levels import level_number
from ppdist.model.formula.spelling import unified

# In a text file or a spreadsheet, these mean a missing class. "None" and "-" do not, because they may well be classes.
MISSING_WORDS = ("NA", "N/A", "n/a", "N.A.", "n.a.", "NAN", "NULL", "null")
# What programs leave of a missing value when they turn it into text. These are no class in any format.
_PRINTED_GAPS = ("", "NaN", "nan", "#N/A", "<NA>")


@dataclass(frozen=True)
class Table:
    frame: pd.DataFrame
    label: str  # for messages
    unit: str  # what the frame's index counts: "line" or "row"
    crs: pyproj.CRS | None
    coords: tuple[str, str]  # the columns that hold the coordinates
    from_file: bool = False
    delimiter: str = ""  # of a text file
    has_nulls: bool = False  # whether its format tells a missing value from any text, as a GeoPackage does
    screens: Mapping[str, Screen] = field(default_factory=dict)  # for the columns whose gaps something is known of

    def where(self, flagged: Array) -> str:
        """The place of the first flagged row, for a message."""
        count = int(flagged.sum())
        more = f" (and {count - 1:,} more)" if count > 1 else ""
        return f"{self.label}, {self.unit} {self.frame.index[int(flagged.argmax())]}{more}"

    def rows(self, keep: Array) -> "Table":
        return replace(self, frame=self.frame.iloc[keep])

    def has(self, name: str) -> bool:
        return bool(matches(name, self.frame.columns))

    def is_same(self, first: str, second: str) -> bool:
        """Whether two names mean one column."""
        return self.has(first) and matches(first, self.frame.columns) == matches(second, self.frame.columns)

    def require(self, names: Sequence[str], purpose: str) -> None:
        columns = [str(name) for name in self.frame.columns]
        for name in names:
            if not (found := matches(name, self.frame.columns)):
                raise InputError(
                    f"{self.label} has no column {name!r} {purpose}. It has {listing(columns)}."
                    + suggestion(name, columns)
                )
            if len(found) > 1:
                named = " or ".join(dict.fromkeys(map(repr, found)))
                raise InputError(f"{self.label} has {len(found)} columns named {named}. Rename all but one.")

    def column(self, name: str) -> pd.Series:
        return self.frame[matches(name, self.frame.columns)[0]]

    def with_columns(self, columns: Mapping[str, Array]) -> "Table":
        """In place of any that have their names."""
        replaced = [each for name in columns for each in matches(name, self.frame.columns)]
        added = pd.DataFrame(columns, index=self.frame.index)
        return replace(self, frame=pd.concat([self.frame.drop(columns=replaced), added], axis=1))

    def spelling(self, names: Iterable[str]) -> "Table":
        """With the coordinates under whichever of these names mean the same columns."""
        meant = {(*matches(name, self.frame.columns),): name for name in names if self.has(name)}
        east, north = (meant.get((*matches(name, self.frame.columns),), name) for name in self.coords)
        return replace(self, coords=(east, north))

    def screen(self, name: str) -> Screen:
        """What tells the gaps from the data in a column."""
        return self.screens.get(name) or Screen(name)

    def with_screens(self, screens: Iterable[Screen]) -> "Table":
        return replace(self, screens={**self.screens, **{screen.name: screen for screen in screens}})

    def trusting(self, names: Iterable[str]) -> "Table":
        """With every number of these columns taken as data, because their gaps are already out."""
        return self.with_screens(Screen(name, declared=None) for name in names)

    def labels(self, name: str) -> Array:
        """A column as text, with None where it is missing. Where the format has nulls, "NA" is text like any other."""
        column = self.column(name)
        has_nulls = self.has_nulls or isinstance(column.dtype, pd.CategoricalDtype)
        missing = _PRINTED_GAPS if has_nulls else _PRINTED_GAPS + MISSING_WORDS
        labels = np.array([str(cell).strip() for cell in column.to_numpy(dtype=object)], dtype=object)
        labels[column.isna().to_numpy() | pd.Series(labels, dtype=object).isin(missing).to_numpy()] = None
        return labels

    def numbers(self, name: str, advice: str = "") -> Array:
        """A column as finite numbers, with NaN where it is missing."""
        return self.screen(name).screened(self._numbers(name, advice), self.where)

    def classes(self, name: str) -> Array:
        """A column as the names of classes, with None where it is missing.

        Among numeric codes, whatever means a missing number means a missing class.
        """
        labels = unified(self.labels(name))
        present = {
            label: level_number(label) for label in pd.unique(labels) if label and not numerals.is_missing(label)
        }
        if present and None not in present.values():
            numbers = pd.Series(labels, dtype=object).map(present).to_numpy(dtype=np.float64)
            labels[np.isnan(self.screen(name).for_classes().screened(numbers, self.where))] = None
        return labels

    def _numbers(self, name: str, advice: str, cells: Array | None = None) -> Array:
        if pd.api.types.is_numeric_dtype(column := self.column(name)):
            values = column.to_numpy(dtype=np.float64, na_value=np.nan)
        else:
            cells, raw = self.labels(name) if cells is None else cells, column.to_numpy(dtype=object)
            typed = np.array([not isinstance(cell, str) and isinstance(cell, Number) for cell in raw], dtype=bool)
            try:
                values = numerals.parse(np.where(typed, np.array(None), cells), self._decimal_marks)
            except numerals.Unreadable as error:
                found, remedy = error.args
                raise InputError(
                    f"{self.where(cells == found)}: the column {name!r} must hold numbers, but has {found!r}. "
                    f"{remedy} {advice}".strip()
                ) from None
            values[typed] = raw[typed]
        if (infinite := np.isinf(values)).any():
            raise InputError(f"{self.where(infinite)}: the column {name!r} is infinite. Correct it, or leave it empty.")
        return values

    def _decimal_marks(self) -> set[str]:
        """The one that the table shows. If it shows both or neither, the one that goes with its delimiter."""
        found = numerals.decimal_marks(self.frame[:2000].to_numpy(dtype=object).ravel())
        if len(found) == 1:
            return found
        return {"."} if self.delimiter in ("", ",", " ") else {","} & found if self.delimiter == ";" else set()

    def holds_classes(self, name: str) -> bool:
        """Whether a column is one of words, and not one of numbers with mistakes in it."""
        if isinstance((column := self.column(name)).dtype, pd.CategoricalDtype):
            return True
        if pd.api.types.is_numeric_dtype(column):
            return False
        text = pd.Series(self.labels(name), dtype=object).dropna().drop_duplicates()
        text = text[~text.map(numerals.is_missing).astype(bool)]
        return bool(len(text)) and float(text.str.match(r"\W{0,2}\d").mean()) < 0.5

    def covariate(self, name: str, *, as_category: bool) -> Array:
        if as_category:
            return self.classes(name)
        return self.numbers(name, f"If the column holds classes, write C({name}) in the formula.")

    def coordinates(self) -> Array:
        self.require(self.coords, "for the coordinates (name them with --coords or coords=)")
        return np.array([self._coordinate(*each) for each in zip(self.coords, ("NS", "EW"), strict=True)])

    def _coordinate(self, name: str, foreign: str) -> Array:
        screen = self.screen(name).for_coordinates()
        if pd.api.types.is_numeric_dtype(self.column(name)):
            return screen.screened(self._numbers(name, ""), self.where)
        cells, angles = self.labels(name), dict[int, float]()
        if not set("NSEW°º˚").isdisjoint("".join(filter(None, cells))):
            for row, cell in enumerate(cells):
                if cell and (angle := numerals.degrees(cell)):
                    if angle[1] and angle[1] in foreign:
                        raise InputError(
                            f"{self.where(cells == cell)}: {name!r} is {cell!r}, so the coordinates are swapped. "
                            "Longitude comes first."
                        )
                    cells[row], angles[row] = None, angle[0]
        values = self._numbers(name, "", cells)
        values[list(angles)] = list(angles.values())
        return screen.screened(values, self.where)


def apart(names: Iterable[object], taken: Iterable[str]) -> list[str]:
    """A user's columns under names that differ from each other, and from those that a result adds."""
    found, used = list[str](), set(taken)
    for name in map(str, names):
        while name in used:
            name += "_input"
        found.append(name)
        used.add(name)
    return found
