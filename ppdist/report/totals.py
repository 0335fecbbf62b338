"""A table of totals, read back and laid out for a report."""

import re
from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd

from ppdist.errors import InputError, warn
from ppdist.io.files.location import Location
from ppdist.io.files.results import HEADLINE_TOTALS
from ppdist.io.stores.posterior_store import StoredFit
from ppdist.io.tables.delimited import read_delimited
from ppdist.jobs.summing.table import COMMAND, FIT_ID, fit_id_of
from ppdist.jobs.summing.tabulation import UNITS
from ppdist.report.numbers import number_text, percent_text, rounded_text
from ppdist.report.tables import TextTable

# Units such as "t/ha" or "kg per km²", as an amount and a unit of area.
_PER_AREA = re.compile(rf"(.+?)\s*(?:/|\sper\s)\s*({'|'.join(UNITS)})")


@dataclass(frozen=True)
class Totals:
    names: pd.DataFrame  # the columns that say what each row is about, as text
    values: pd.DataFrame  # all the others
    units: str | None  # of the response
    are_areas: bool  # whether a total is the area of a class, and a mean its share

    @classmethod
    def read(cls, given: Any, fit: StoredFit, units: str | None) -> "Totals":
        """Read and check a table or a file of totals of this fit."""
        is_file = not isinstance(given, pd.DataFrame)
        table = read_delimited(Location.of(given), None, [("area", "total")])[0] if is_file else given
        _check_totals(table, Location.of(given).name if is_file else "The table of totals", fit)
        table = table.reset_index(drop=True)
        first = table.columns.get_loc("area")
        names = table.iloc[:, :first].astype(object).fillna("").astype(str)
        if is_file:  # drop the apostrophe that keeps a spreadsheet from running a name as a formula
            names = names.replace(r"^'(?= *[-=+@])", "", regex=True).rename(columns=lambda name: name.removeprefix("'"))
        return cls(names, table.iloc[:, first:], units, bool(fit.model.family.scored_classes))

    def _numbers(self, name: str) -> pd.Series:
        return pd.to_numeric(self.values.reindex(columns=[name])[name], errors="coerce").astype(float)

    def _texts(self, name: str) -> pd.Series:
        return self.values.reindex(columns=[name])[name].astype(object).fillna("").astype(str)

    @property
    def has_survey(self) -> bool:
        return bool(self._numbers("direct_mean").notna().any())

    @property
    def design(self) -> str:
        return str(self._texts("design").iloc[0])

    @property
    def command(self) -> str:
        return str(self._texts(COMMAND).iloc[0])

    def zones_with(self, cautions: Sequence[str]) -> list[str]:
        """The names of the zones that have any of these cautions."""
        flags = [bool({*text.split("; ")} & {*cautions}) for text in self._texts("caution")]
        return list(dict.fromkeys(self.names.iloc[:, 0][flags])) if self.names.shape[1] else ["all"] * any(flags)

    # Units.

    @property
    def area_unit(self) -> str:
        return str(self._texts("area_unit").iloc[0])

    @property
    def _amount_and_area(self) -> re.Match[str] | None:
        return _PER_AREA.fullmatch(re.sub(r"(?<=m)(²|\^2)$", "2", self.units or ""))

    @property
    def unit_faults(self) -> list[str]:
        match = self._amount_and_area
        if match is None or match[2] == self.area_unit:
            return []
        return [f"The response is in {self.units}, but was summed per {self.area_unit}. Use `per={match[2]!r}`."]

    def _heading(self, name: str) -> str:
        """A column's heading, with its unit if that is known. The name ends in "total" or "mean"."""
        match = self._amount_and_area
        if name.endswith("mean"):
            unit = "share" if self.are_areas else self.units
        elif self.are_areas:
            unit = self.area_unit
        else:
            unit = match[1] if match and not self.unit_faults else self.units and f"{self.units} × {self.area_unit}"
        return f"{name} ({unit})" if unit else name

    # The tables.

    def of_model(self) -> TextTable:
        columns = {f"area ({self.area_unit})": [*map(number_text, self._numbers("area"))]}
        if (self._numbers("mapped_share") < 0.995).any():
            columns["share mapped"] = [*map(percent_text, self._numbers("mapped_share"))]
        columns[self._heading("total")] = self._rounded("total", "total_sd")
        ends = zip(self._rounded("total_q2.5", "total_sd"), self._rounded("total_q97.5", "total_sd"), strict=True)
        columns["95% interval"] = [f"{low} to {high}" if low else "" for low, high in ends]
        columns["error"] = self._relative("total", "total_sd")
        columns[self._heading("mean")] = [
            rounded_text(mean, self._numbers("mean_sd").median()) for mean in self._numbers("mean")
        ]
        if "inapplicable_share" in self.values:
            columns["unlike the plots"] = [*map(percent_text, self._numbers("inapplicable_share"))]
        return TextTable.of_texts(self.names, columns, remarks=self._texts("caution").tolist())

    def of_survey(self) -> TextTable | None:
        if "direct_total" not in self.values:
            return None
        columns = {"plots": [f"{count:,.0f}" for count in self._numbers("plots")]}
        for name in ("direct", "assisted"):
            columns[self._heading(f"{name} total")] = self._rounded(f"{name}_total", f"{name}_total_se")
            columns[f"{name}: sampling error"] = self._relative(f"{name}_total", f"{name}_total_se")
        columns["plots to match the model"] = [
            f"× {rounded_text(ratio, ratio)}" if np.isfinite(ratio) else ""
            for ratio in self._numbers("relative_efficiency")
        ]
        return TextTable.of_texts(self.names, columns)

    def _rounded(self, name: str, error: str) -> list[str]:
        return [*map(rounded_text, self._numbers(name), self._numbers(error))]

    def _relative(self, name: str, error: str) -> list[str]:
        return [*map(percent_text, self._numbers(error) / self._numbers(name).abs())]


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
