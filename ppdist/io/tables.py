"""Tables of plots, sites or knots, and the checked columns that come out of them."""

import os
from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
import pandas as pd
import pyproj

from ppdist.core.jit import Array
from ppdist.errors import InputError, listing, suggestion
from ppdist.io.delimited import read_delimited
from ppdist.io.location import Location
from ppdist.model.space import parse_crs, same_crs

_MISSING = ("", "NA", "N/A", "n/a", "NaN", "nan", "NAN", "NULL", "null", "#N/A", "<NA>")
_TRUTH = {"True": "1", "TRUE": "1", "true": "1", "False": "0", "FALSE": "0", "false": "0"}


@dataclass(frozen=True)
class Table:
    frame: pd.DataFrame
    label: str  # for messages
    unit: str  # what the frame's index counts: "line" or "row"
    crs: pyproj.CRS | None
    coords: tuple[str, str]  # the columns that hold the coordinates

    def where(self, flagged: Array) -> str:
        """The place of the first flagged row, for a message."""
        count = int(flagged.sum())
        more = f" (and {count - 1:,} more)" if count > 1 else ""
        return f"{self.label}, {self.unit} {self.frame.index[int(flagged.argmax())]}{more}"

    def rows(self, keep: Array) -> "Table":
        """Those rows with no columns: enough to say where something is."""
        return replace(self, frame=self.frame.iloc[keep, :0])

    def require(self, names: Sequence[str], purpose: str) -> None:
        columns = [str(name) for name in self.frame.columns]
        for name in names:
            if name not in self.frame.columns:
                raise InputError(
                    f"{self.label} has no column {name!r} {purpose}. It has {listing(columns)}."
                    + suggestion(name, columns)
                )
            if columns.count(name) > 1:
                raise InputError(f"{self.label} has {columns.count(name)} columns named {name!r}. Rename all but one.")

    def labels(self, name: str) -> Array:
        """A column as text, with None where it is missing."""
        column = self.frame[name]
        text = column.astype(object).map(str).str.strip()
        labels = text.to_numpy(dtype=object, copy=True)
        labels[(column.isna() | text.isin(_MISSING)).to_numpy()] = None
        return labels

    def numbers(self, name: str, advice: str = "") -> Array:
        """A column as finite numbers, with NaN where it is missing."""
        if self._is_numeric(name):
            values = self.frame[name].to_numpy(dtype=np.float64, na_value=np.nan)
        else:
            text = self.labels(name)
            for word, number in _TRUTH.items():
                text[text == word] = number
            wrong = pd.isna(pd.to_numeric(text, errors="coerce")) & pd.notna(text)
            if wrong.any():
                found = text[wrong.argmax()]
                hint = "Write decimals with a point, and no thousands separator" if "," in found else "Correct it"
                raise InputError(
                    f"{self.where(wrong)}: the column {name!r} must hold numbers, but has {found!r}. "
                    f"{hint}, or leave the cell empty. {advice}".strip()
                )
            values = text.astype(np.float64)  # NumPy reads every digit, which pandas does not promise
        if (infinite := np.isinf(values)).any():
            raise InputError(f"{self.where(infinite)}: the column {name!r} is infinite. Correct it, or leave it empty.")
        return values

    def holds_classes(self, name: str) -> bool:
        """Whether a column is one of words, and not one of numbers with mistakes in it."""
        if isinstance(self.frame[name].dtype, pd.CategoricalDtype):
            return True
        if self._is_numeric(name):
            return False
        text = pd.Series(self.labels(name)).dropna().drop_duplicates().astype(str)
        return bool(len(text)) and float(text.str.match(r"\W{0,2}\d").mean()) < 0.5

    def covariate(self, name: str, *, as_category: bool) -> Array:
        if as_category:
            return self.labels(name)
        return self.numbers(name, f"If the column holds classes, write C({name}) in the formula.")

    def coordinates(self) -> Array:
        self.require(self.coords, "for the coordinates (name them with --coords or coords=)")
        return np.array([self.numbers(name) for name in self.coords])

    def _is_numeric(self, name: str) -> bool:
        return bool(pd.api.types.is_numeric_dtype(self.frame[name]))


def coordinate_names(coords: str | Sequence[str]) -> tuple[str, str]:
    names = [name.strip() for name in coords.split(",")] if isinstance(coords, str) else list(coords or ())
    if len(names) != 2 or names[0] == names[1] or not all(isinstance(name, str) for name in names):
        raise InputError(f"coords must name two different columns, east then north, such as x,y. It is {coords!r}.")
    return names[0], names[1]


def read_table(source: Any, role: str, coords: tuple[str, str], crs: Any = None) -> Table:
    """A CSV file, a DataFrame, or a GeoDataFrame, whose points become the coordinate columns."""
    stated = parse_crs(crs)
    if isinstance(source, str | os.PathLike):
        location = Location.of(source)
        return Table(read_delimited(location), location.name, "line", stated, coords)
    label = f"The {role} table"
    if not isinstance(source, pd.DataFrame):
        raise InputError(f"{label} must be a path, a DataFrame or a GeoDataFrame, not a {type(source).__name__}.")
    if source.columns.nlevels > 1:
        raise InputError(f"{label} has column names of {source.columns.nlevels} levels. Give each column one name.")
    if getattr(source, "active_geometry_name", None) is None:
        return Table(source, label, "row", stated, coords)
    geometry, own = source.geometry, parse_crs(source.crs)
    table = Table(pd.DataFrame(source.drop(columns=geometry.name)), label, "row", own or stated, coords)
    if own is not None and stated is not None and not same_crs(own, stated):
        raise InputError(f"{label} is in {own.name!r}, but crs= says {stated.name!r}. Leave crs= out, or use to_crs().")
    kinds = geometry.geom_type
    if (other := (kinds.notna() & (kinds != "Point")).to_numpy()).any():
        raise InputError(f"{table.where(other)}: the geometry is a {kinds[other].iloc[0]}. Only points can be used.")
    points = dict(zip(coords, (geometry.x.to_numpy(), geometry.y.to_numpy()), strict=True))
    # A column that is named like a coordinate may be something else, such as the response.
    if any(name in table.frame and not np.array_equal(table.frame[name], values) for name, values in points.items()):
        table = replace(table, coords=("geometry_x", "geometry_y"))
    for name, values in zip(table.coords, points.values(), strict=True):
        table.frame[name] = values
    return table
