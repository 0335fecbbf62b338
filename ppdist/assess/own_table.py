"""Columns of a fit's own plots that its store may lack, such as one of folds."""

from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd

from ppdist.core.jit import Array
from ppdist.errors import InputError, quietly
from ppdist.io import provenance
from ppdist.io.files.location import split_part
from ppdist.io.stores.posterior_store import StoredFit
from ppdist.io.tables.table import Table
from ppdist.io.tables.times import time_columns
from ppdist.model.formula.spelling import unified, warn_of_lookalikes
from ppdist.prepare.plots.plot_table import table_of_columns
from ppdist.prepare.sites import SiteReader, coordinates_of


@dataclass(frozen=True)
class OwnTable:
    """A column is taken from the `source` that the user gave, or else from the store, or else from the fitted file."""

    fit: StoredFit
    source: Any = None
    coords: Any = None
    crs: Any = None
    nodata: Any = None

    def labels(self, name: str, option: str) -> Array:
        """The text in a column at each of the fit's plots. `option` is the argument that names it."""
        if not isinstance(name, str):
            raise InputError(f"`{option}=` must be the name of a column, not a {type(name).__name__}.")
        table = table_of_columns(self.fit.model, self.fit.columns)
        if self.source is not None or not table.has(name):
            table = self._read(name)
        table.require([name], f"for `{option}=`")
        labels = unified(table.labels(name))
        warn_of_lookalikes(labels, name, f"labels for `{option}=`", table.where)
        if pd.isna(labels).any():
            raise InputError(
                f"{table.where(pd.isna(labels))}: {name!r} is empty, but `{option}=` needs it at every plot."
            )
        return labels

    def _read(self, name: str) -> Table:
        """The rows of the user's table that are the fit's plots, in their order."""
        source, coords, crs = self.source, self.coords, self.crs
        if source is None:
            arguments = self.fit.attributes.get(provenance.ATTRIBUTE, {})
            source, coords, crs = self._fitted_file(arguments.get("plots"), name), arguments.get("coords"), None
        with quietly():  # the fit has given those
            table = SiteReader.of(self.fit.model, source, "plots", None, coords, crs, self.nodata).table
            known = self._identities(table_of_columns(self.fit.model, self.fit.columns))
            rows = self._identities(table).get_indexer(known)
        if (rows < 0).any():
            raise InputError(
                f"{table.label} lacks {np.sum(rows < 0):,} of the fit's plots, or has other values for them. "
                "A column of folds or clusters must come from the table that was fitted."
            )
        return table.rows(rows)

    def _fitted_file(self, path: Any, name: str) -> str:
        """Only a file on this machine is opened, since the store may be someone else's."""
        if isinstance(path, str) and "://" not in path:
            for candidate in (path, self.fit.store.location.beside(path).url):
                file, _ = split_part(candidate)
                if file.is_local and file.exists():
                    return candidate
        raise InputError(
            f"The fit has not kept the column {name!r}, and the table that it was made from is not at hand. Give that "
            "table as `holdout=`."
        )

    def _identities(self, table: Table) -> pd.MultiIndex:
        """A plot is known by its place, its time and its responses, and among equals by its order."""
        model = self.fit.model
        table.require(model.loading.outcomes, "to know the fit's plots by")
        columns = [*coordinates_of(model, table).round(6), *time_columns(model.clock, table).values()]
        if model.clock is not None:
            columns[-1] = model.clock.snapped(columns[-1]).round(6)
        columns += [
            model.family.of_outcome(j).read_response(table, name) for j, name in enumerate(model.loading.outcomes)
        ]
        texts = pd.Series(["|".join(map(str, row)) for row in zip(*columns, strict=True)])
        return pd.MultiIndex.from_arrays([texts, texts.groupby(texts).cumcount()])
