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
_MARK_ROWS = 2000  # the table's decimal mark is sought in this many rows, a round number that bounds the cost


@dataclass(frozen=True)
class Table:
    """A user's table with its cells as they were read, which are parsed and checked when a column is asked for.

    Columns are looked up by `header.matches`, so case and accents matter only where they tell two columns apart.
    """

    frame: pd.DataFrame
    label: str  # what messages call the table
    unit: str = "row"  # what the frame's index counts, such as "line" or "row"
    crs: pyproj.CRS | None = None
    coords: tuple[str, str] = ("", "")  # the columns that hold the coordinates, east then north
    from_file: bool = False
    delimiter: str = ""  # between the fields of a text file, and empty for other formats
    has_nulls: bool = False  # whether its format tells a missing value from any text, as a GeoPackage does
    screens: Mapping[str, Screen] = field(default_factory=dict)  # by column, where its gaps have rules of their own

    def where(self, flagged: Array) -> str:
        """The place of the first flagged row, for a message."""
        count = int(flagged.sum())
        more = f" (and {count - 1:,} more)" if count > 1 else ""
        return f"{self.label}, {self.unit} {self.frame.index[int(flagged.argmax())]}{more}"

    def rows(self, keep: Array) -> "Table":
        """Select rows, by flags or by positions."""
        return replace(self, frame=self.frame.iloc[keep])

    def has(self, name: str) -> bool:
        return bool(matches(name, self.frame.columns))

    def is_same(self, first: str, second: str) -> bool:
        """Whether two names mean one column."""
        return self.has(first) and matches(first, self.frame.columns) == matches(second, self.frame.columns)

    def require(self, names: Sequence[str], purpose: str) -> None:
        """Refuse the table unless each name means exactly one column. `purpose` is a phrase such as "for the time"."""
        columns = [str(name) for name in self.frame.columns]
        for name in names:
            matching = matches(name, self.frame.columns)
            if not matching:
                raise InputError(
                    f"{self.label} has no column {name!r} {purpose}. It has {listing(columns)}."
                    + suggestion(name, columns)
                )
            if len(matching) > 1:
                named = " or ".join(dict.fromkeys(map(repr, matching)))
                raise InputError(f"{self.label} has {len(matching)} columns named {named}. Rename all but one.")

    def column(self, name: str) -> pd.Series:
        return self.frame[matches(name, self.frame.columns)[0]]

    def with_columns(self, columns: Mapping[str, Array]) -> "Table":
        """Add columns, in place of any that have their names."""
        replaced = [column for name in columns for column in matches(name, self.frame.columns)]
        added = pd.DataFrame(columns, index=self.frame.index)
        return replace(self, frame=pd.concat([self.frame.drop(columns=replaced), added], axis=1))

    def spelling(self, names: Iterable[str]) -> "Table":
        """Respell the coordinates' names as in `names`, such as a formula's, where they mean the same columns."""
        columns = self.frame.columns
        spellings = {tuple(matches(name, columns)): name for name in names if self.has(name)}
        east, north = (spellings.get(tuple(matches(name, columns)), name) for name in self.coords)
        return replace(self, coords=(east, north))

    def screen(self, name: str) -> Screen:
        """The rules that tell the gaps from the data in a column."""
        return self.screens.get(name) or Screen(name)

    def with_screens(self, screens: Iterable[Screen]) -> "Table":
        return replace(self, screens={**self.screens, **{screen.name: screen for screen in screens}})

    def without_screening(self, names: Iterable[str]) -> "Table":
        """Take every number of these columns as data, because their gaps are already out."""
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
        """A column as finite numbers, with NaN where it is missing. `advice` ends the error for any other cell."""
        return self.screen(name).screened(self._numbers(name, advice), self.where)

    def classes(self, name: str) -> Array:
        """A column as the names of classes, with None where it is missing.

        Among numeric codes, whatever means a missing number means a missing class.
        """
        labels = unified(self.labels(name))
        distinct = [label for label in pd.unique(labels) if label and not numerals.is_missing(label)]
        codes = {label: level_number(label) for label in distinct}
        if codes and None not in codes.values():
            numbers = pd.Series(labels, dtype=object).map(codes).to_numpy(dtype=np.float64)
            labels[np.isnan(self.screen(name).for_classes().screened(numbers, self.where))] = None
        return labels

    def declared_order(self, name: str) -> tuple[str, ...]:
        """The classes of a column from lowest to highest, if it is an ordered category, and else nothing."""
        dtype = self.column(name).dtype
        is_ordered = isinstance(dtype, pd.CategoricalDtype) and dtype.ordered
        return tuple(str(label).strip() for label in dtype.categories) if is_ordered else ()

    def _numbers(self, name: str, advice: str, cells: Array | None = None) -> Array:
        """A column as numbers, before any screening. `cells` may replace the column's `labels` as the text to parse."""
        column = self.column(name)
        if pd.api.types.is_numeric_dtype(column):
            values = column.to_numpy(dtype=np.float64, na_value=np.nan)
        else:
            values = self._parsed(name, advice, self.labels(name) if cells is None else cells)
        infinite = np.isinf(values)
        if infinite.any():
            raise InputError(f"{self.where(infinite)}: the column {name!r} is infinite. Correct it, or leave it empty.")
        return values

    def _parsed(self, name: str, advice: str, cells: Array) -> Array:
        """Parse a column's text. Cells that are numbers already, as in a workbook, are taken as they are."""
        raw = self.column(name).to_numpy(dtype=object)
        is_number = np.array([not isinstance(cell, str) and isinstance(cell, Number) for cell in raw], dtype=bool)
        try:
            values = numerals.parse(np.where(is_number, np.array(None), cells), self._decimal_marks)
        except numerals.Unreadable as error:
            raise InputError(
                f"{self.where(cells == error.cell)}: the column {name!r} must hold numbers, but has {error.cell!r}. "
                f"{error.remedy} {advice}".strip()
            ) from None
        values[is_number] = raw[is_number]
        return values

    def _decimal_marks(self) -> set[str]:
        """The decimal mark that the table shows. If it shows both or neither, its delimiter may suggest one."""
        shown = numerals.decimal_marks(self.frame[:_MARK_ROWS].to_numpy(dtype=object).ravel())
        if len(shown) == 1:
            return shown
        if self.delimiter in ("", ",", " "):
            return {"."}
        if self.delimiter == ";":
            return {","} & shown
        return set()

    def holds_classes(self, name: str) -> bool:
        """Whether a column is one of words, and not one of numbers with mistakes in it."""
        column = self.column(name)
        if isinstance(column.dtype, pd.CategoricalDtype):
            return True
        if pd.api.types.is_numeric_dtype(column):
            return False
        text = pd.Series(self.labels(name), dtype=object).dropna().drop_duplicates()
        text = text[~text.map(numerals.is_missing).astype(bool)]
        return bool(len(text)) and float(text.str.match(r"\W{0,2}\d").mean()) < 0.5

    def covariate(self, name: str, *, as_category: bool) -> Array:
        """A column as the names of classes, or else as numbers."""
        if as_category:
            return self.classes(name)
        return self.numbers(name, f"If the column holds classes, write C({name}) in the formula.")

    def coordinates(self) -> Array:
        """The (2, n) coordinates, east then north, with NaN where one is missing."""
        self.require(self.coords, "for the coordinates (name them with `coords=`)")
        east, north = self.coords
        return np.array([self._coordinate(east, ("N", "S")), self._coordinate(north, ("E", "W"))])

    def _coordinate(self, name: str, wrong_hemispheres: tuple[str, str]) -> Array:
        """Read one coordinate, whose cells may be numbers or angles such as 47°12'N."""
        screen = self.screen(name).for_coordinates()
        if pd.api.types.is_numeric_dtype(self.column(name)):
            return screen.screened(self._numbers(name, ""), self.where)
        cells = self.labels(name)
        angles = self._take_angles(name, cells, wrong_hemispheres)
        values = self._numbers(name, "", cells)
        values[list(angles)] = list(angles.values())
        return screen.screened(values, self.where)

    def _take_angles(self, name: str, cells: Array, wrong_hemispheres: tuple[str, str]) -> dict[int, float]:
        """Return the degrees of the cells that are angles, by their positions, and put None in those `cells`."""
        if set("NSEW°º˚").isdisjoint("".join(filter(None, cells))):
            return {}
        angles = {}
        for row, cell in enumerate(cells):
            angle = numerals.degrees(cell) if cell else None
            if angle is None:
                continue
            degrees, hemisphere = angle
            if hemisphere in wrong_hemispheres:
                raise InputError(
                    f"{self.where(cells == cell)}: {name!r} is {cell!r}, so the coordinates are swapped. "
                    "Longitude comes first."
                )
            angles[row] = degrees
            cells[row] = None
        return angles


def distinct_names(names: Iterable[object], taken: Iterable[str]) -> list[str]:
    """Add "_input" to a user's column names until they differ from each other and from those `taken` by a result."""
    distinct = []
    used = set(taken)
    for name in map(str, names):
        while name in used:
            name += "_input"
        distinct.append(name)
        used.add(name)
    return distinct
