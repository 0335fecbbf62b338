"""The plots as a store keeps them, and as predictions condition on them."""

import functools
from collections.abc import Mapping
from dataclasses import dataclass

import numpy as np
import pandas as pd

from ppdist.axes import calendar
from ppdist.core.jit import Array
from ppdist.model.formula.levels import positions_of
from ppdist.model.frozen import FrozenModel
from ppdist.model.observed import Observed


@dataclass(frozen=True)
class PlotColumns:
    """The columns that a model used, in the rows that it used."""

    names: list[str]
    labels: dict[str, list[str]]  # of each column of text, whose values are their positions
    values: Array  # (plots, columns), with NaN where one is missing

    @classmethod
    def of(cls, data: Mapping[str, Array]) -> "PlotColumns":
        coded = {name: pd.factorize(values) for name, values in data.items() if values.dtype == object}
        numbers = {name: np.where(codes < 0, np.nan, codes) for name, (codes, _) in coded.items()}
        labels = {name: list(distinct) for name, (_, distinct) in coded.items()}
        return cls(list(data), labels, np.column_stack([numbers.get(name, each) for name, each in data.items()]))

    @functools.cached_property
    def data(self) -> dict[str, Array]:
        found = dict(zip(self.names, self.values.T.copy(), strict=True))
        for name, labels in self.labels.items():
            found[name] = np.array([*labels, None], dtype=object)[np.nan_to_num(found[name], nan=-1).astype(int)]
        return found

    def frame(self, model: FrozenModel) -> pd.DataFrame:
        clock = model.clock
        dates = {clock.column: calendar.dates_of(self.data[clock.column])} if clock and clock.dated else {}
        return pd.DataFrame(self.data | dates).astype(dict.fromkeys(self.labels, "category"))

    def coordinates(self, model: FrozenModel) -> Array:
        return np.array([self.data[name] for name in model.coords])

    def places(self, model: FrozenModel) -> Array:
        """In the embedding space."""
        return model.space.embed(self.coordinates(model))

    def sites(self, model: FrozenModel) -> Array:
        """With their row of regions or times, if the model has any."""
        column, times = model.kernel.region_column, [self.data[model.clock.column]] if model.clock else []
        regions = [positions_of(self.data[column], model.kernel.regions)] if column else []
        return np.vstack([self.places(model), *regions, *times])

    def outcomes(self, model: FrozenModel) -> list[Observed]:
        """As the fit had them."""
        family, found = model.family, []
        trials = family.trials_at(self.data, len(self.values))
        for design in model.designs:
            formula = design.formula
            needs = [formula.outcome, *formula.covariates, *formula.offset_columns]
            seen = ~np.any([pd.isna(self.data[name]) for name in needs], axis=0) & (trials > 0)
            data, count = {name: self.data[name][seen] for name in needs}, int(seen.sum())
            values = family.encode(formula, data[formula.outcome])
            columns = design.matrix(data, count), design.offset(data, count), values, trials[seen]
            found.append(Observed(seen, *columns, design.coefficients))
        return found


@dataclass(frozen=True)
class TrainingData:
    """In a family with a link, the process is drawn at the plots' distinct sites, so only those are kept."""

    coordinates: Array  # (n, 2), in the CRS
    region: Array | None = None  # its number
    response: Array | None = None  # (n, outcomes): transformed, less any offset, and NaN where it is missing
    design: Array | None = None  # (n, all coefficients)

    @classmethod
    def of(cls, model: FrozenModel, columns: PlotColumns) -> "TrainingData":
        sites, gaussian = columns.sites(model), model.family.is_conjugate
        rows = np.arange(sites.shape[1]) if gaussian else np.unique(sites, axis=1, return_index=True)[1]
        places = columns.coordinates(model).T[rows], sites[-1, rows] if model.kernel.regions else None
        if not gaussian:
            return cls(*places)
        outcomes = columns.outcomes(model)
        response = [np.where(each.seen, each.everywhere(each.values - each.offset), np.nan) for each in outcomes]
        return cls(*places, np.transpose(response), np.vstack([each.everywhere(each.design.T) for each in outcomes]).T)

    @property
    def seen(self) -> Array:
        """(outcomes, n)."""
        return np.ones((1, len(self.coordinates)), bool) if self.response is None else ~np.isnan(self.response.T)
