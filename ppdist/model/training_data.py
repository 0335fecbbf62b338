"""The plots as a store keeps them, and as predictions condition on them."""

import functools
from collections.abc import Callable, Mapping
from dataclasses import dataclass, replace

import numpy as np
import pandas as pd

from ppdist.axes.steps import Steps
from ppdist.core.jit import Array
from ppdist.model.families.family import Family
from ppdist.model.formula.levels import positions_of
from ppdist.model.frozen import FrozenModel
from ppdist.model.noise import Noise
from ppdist.model.observed import Observed, PlotGroups
from ppdist.model.terms.design import Design
from ppdist.model.two_part import POSITIVE, PRESENCE


@dataclass(frozen=True)
class PlotColumns:
    """The columns that a model used, in the rows that it used, as one matrix of numbers."""

    names: list[str]
    labels: dict[str, list[str]]  # the distinct texts of each column of text, which `values` holds as positions
    values: Array  # (plots, columns), with NaN where one is missing

    @classmethod
    def of(cls, data: Mapping[str, Array]) -> "PlotColumns":
        """Pack columns of numbers and text. `data` unpacks them."""
        labels = {}
        columns = []
        for name, values in data.items():
            if values.dtype == object:
                codes, distinct = pd.factorize(values)
                labels[name] = list(distinct)
                columns.append(np.where(codes < 0, np.nan, codes))
            else:
                columns.append(values)
        return cls(list(data), labels, np.column_stack(columns))

    @functools.cached_property
    def data(self) -> dict[str, Array]:
        """Each column under its name: numbers with NaN for gaps, or text with None."""
        data = dict(zip(self.names, self.values.T.copy(), strict=True))
        for name, labels in self.labels.items():
            codes = np.nan_to_num(data[name], nan=-1).astype(int)
            data[name] = np.array([*labels, None], dtype=object)[codes]
        return data

    def rows(self, keep: Array) -> "PlotColumns":
        """Select plots, by flags or by their numbers."""
        return replace(self, values=self.values[keep])

    def observed_by_label(self, model: FrozenModel) -> dict[str, Array]:
        """The values of each outcome, or for each class whether a plot is of it."""
        observed: dict[str, Array] = {}
        for j, design in enumerate(model.designs):
            observed |= model.family.of_outcome(j).observed_by_label(design.formula, self.data[design.formula.outcome])
        return observed

    def frame(self, model: FrozenModel) -> pd.DataFrame:
        """The plots as a table that can be fitted again, with dates as dates and text as categories."""
        data = self.data | model.variation.dates_in(self.data)
        return pd.DataFrame(data).astype(dict.fromkeys(self.labels, "category"))

    def coordinates(self, model: FrozenModel) -> Array:
        """The plots' (2, n) coordinates in the CRS."""
        return np.array([self.data[name] for name in model.coords])

    def places(self, model: FrozenModel) -> Array:
        """The plots' (axes, n) points in the embedding space."""
        return model.space.embed(self.coordinates(model))

    def sites(self, model: FrozenModel) -> Array:
        """The plots' `places`, with a row of their regions or times if the model has any."""
        rows = [self.places(model)]
        if model.kernel.region_column:
            rows.append(positions_of(self.data[model.kernel.region_column], model.kernel.regions))
        rows += [self.data[name] for name in model.variation.locating_columns]
        return np.vstack(rows)

    def outcomes(self, model: FrozenModel) -> list[Observed]:
        """Each outcome's arrays, as the fit had them."""
        trials = model.family.trials_at(self.data, len(self.values))
        outcomes = []
        for j, design in enumerate(model.designs):
            incomplete = np.any([pd.isna(self.data[name]) for name in design.formula.columns], axis=0)
            seen = ~incomplete & (trials > 0)
            data = {name: values[seen] for name, values in self.data.items()}
            outcomes.append(observed_of(design, model.family.of_outcome(j), model.noise, seen, data))
        return outcomes


def plots_of_part(name: str, model: FrozenModel, columns: PlotColumns) -> tuple[PlotColumns, Array]:
    """All plots with the response that the submodel of this name sees, and flags for those that it was fitted to."""
    everywhere = np.ones(len(columns.values), bool)
    outcome = model.loading.outcomes[0]
    if name == PRESENCE:
        return PlotColumns.of(columns.data | {outcome: 1.0 * (columns.data[outcome] > 0)}), everywhere
    return columns, columns.data[outcome] > 0 if name == POSITIVE else everywhere


def observed_of(design: Design, family: Family, noise: Noise, seen: Array, data: Mapping[str, Array]) -> Observed:
    """One outcome's arrays, from the `data` of the plots at which it was `seen`."""
    formula = design.formula
    count = int(seen.sum())
    return Observed(
        seen=seen,
        design=design.matrix(data, count),
        offset=design.offset(data, count),
        values=family.encode(formula, data[formula.outcome]),
        trials=family.trials_at(data, count),
        coefficients=design.coefficients,
        groups=[PlotGroups(effect.codes(data), effect.multipliers(data, count)) for effect in design.groups],
        noise=noise.at_plots(data, formula),
        penalties=design.penalties if design.penalties.any() else None,
    )


@dataclass(frozen=True)
class TrainingData:
    """What a prediction that conditions on nearby plots needs of them.

    A conjugate family needs every plot's response and covariates. In any other, the process is drawn at the plots'
    distinct sites, so only those sites are needed.
    """

    coordinates: Array  # (n, 2), in the CRS
    region: Array | None = None  # (n,): the number of each row's region, if the kernel has regions
    response: Array | None = None  # (n, outcomes): transformed, less any offset, and NaN where it is missing
    design: Array | None = None  # (n, all coefficients): the outcomes' design matrices, with zeros where one is missing
    time: Array | None = None  # (n,), if the model has time

    @classmethod
    def of(cls, model: FrozenModel, columns: PlotColumns) -> "TrainingData":
        sites = columns.sites(model)
        _, first_plots = _rows_of(model, sites)
        coordinates = np.ascontiguousarray(columns.coordinates(model).T[first_plots])
        region = sites[-1, first_plots] if model.kernel.regions else None
        time = sites[-1, first_plots] if model.clock else None
        response, design = model.family.training_values(lambda: columns.outcomes(model))
        return cls(coordinates, region, response, design, time)

    def at_step(self, steps: Steps, step: int) -> "TrainingData | None":
        """The rows of one step of a dynamic model, as those of a spatial one. None if the step has none."""
        assert self.time is not None and self.response is not None and self.design is not None
        rows = steps.index(self.time) == step
        return (
            TrainingData(self.coordinates[rows], None, self.response[rows], self.design[rows]) if rows.any() else None
        )

    @staticmethod
    def own_rows(model: FrozenModel, sites: Array) -> Array:
        """For each of the plots' (axes, n) sites, the row that holds that plot alone, or -1 if there is none.

        Where the process is drawn at the distinct sites, a repeated one serves several plots.
        """
        rows, _ = _rows_of(model, sites)
        steps = model.variation.steps
        if steps is not None:  # the rows are those of `at_step`
            return pd.Series(rows).groupby(steps.index(sites[-1])).cumcount().to_numpy()
        return np.where(np.bincount(rows + 1)[rows + 1] == 1, rows, -1)

    @property
    def seen(self) -> Array:
        """(outcomes, n) flags of where each outcome was measured. Without responses, it is one row of True."""
        return np.ones((1, len(self.coordinates)), bool) if self.response is None else ~np.isnan(self.response.T)


def _rows_of(model: FrozenModel, sites: Array) -> tuple[Array, Array]:
    """Each plot's row in the `TrainingData`, or -1 if the process is not drawn there, and each row's first plot."""
    rows = model.family.training_rows(sites)
    _, first_plots = np.unique(rows, return_index=True)
    drawn = model.process.drawn_among(sites[:, first_plots], model.space.axes)
    numbers = np.full(len(first_plots), -1)
    numbers[drawn] = np.arange(len(drawn))
    return numbers[rows], first_plots[drawn]


def linked_plots(model: FrozenModel, read_columns: Callable[[], PlotColumns]) -> TrainingData | None:
    """The plots on which predictions condition, if the residual ties new sites to them. Else they are not read."""
    return TrainingData.of(model, read_columns()) if model.process.is_local else None


def drawn_sites(linked: TrainingData | None) -> int:
    """The number of sites at which the process itself is drawn, given a model's `linked_plots`."""
    return 0 if linked is None or linked.response is not None else len(linked.coordinates)
