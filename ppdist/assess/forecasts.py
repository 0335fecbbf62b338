"""What a fit predicts at plots that it has not seen, scored plot by plot."""

from dataclasses import dataclass

import numpy as np
import pandas as pd

from ppdist.assess import scores
from ppdist.core.jit import Array
from ppdist.io.stores.posterior_store import StoredFit
from ppdist.io.tables.table import Table
from ppdist.model.formula.levels import positions_of
from ppdist.model.frozen import FrozenModel
from ppdist.prediction.request import PredictionRequest
from ppdist.prediction.timed import predictor_of
from ppdist.prepare.sites import Sites, usable_sites


def request_of(model: FrozenModel) -> PredictionRequest:
    return PredictionRequest.of(model, model.family.scored_quantity)


@dataclass(frozen=True)
class HeldOut:
    sites: Sites
    observed: Array  # (outcomes, sites): values or the positions of classes, and NaN where there is none to score
    rows: Array  # by which forecasts know those sites

    @classmethod
    def of(cls, model: FrozenModel, table: Table, rows: Array) -> "HeldOut":
        sites, family, observed = usable_sites(request_of(model), table), model.family, []
        for name in model.loading.outcomes:
            table.require([name], "to score the predictions by")
            values = family.read_response(table, name)[sites.rows]
            known = ~pd.isna(values)
            family.check_response(table.rows(sites.rows[known]), name, values[known], sites.terms.trials[known])
            if classes := family.scored_classes:
                values = np.where((places := positions_of(values, classes)) < 0, np.nan, places)
            observed.append(values)
        return cls(sites, np.array(observed), rows[sites.rows])

    def scored(self, model: FrozenModel, outcome: int, members: Array, values: Array) -> pd.DataFrame:
        """From (members, draws), or the classes' (members, classes) probabilities."""
        known = np.isfinite(self.observed[outcome, members]) & np.isfinite(values).all(axis=1)
        observed, rows = self.observed[outcome, members[known]], self.rows[members[known]]
        if classes := model.family.scored_classes:
            found = scores.of_probabilities(values[known], observed.astype(int), classes)
        else:
            found = scores.of_draws(values[known], observed, (rows + 1) * 0.6180339887 % 1)
        return found.assign(row=rows, outcome=model.loading.outcomes[outcome])


def forecast(fit: StoredFit, held: HeldOut, draws: int, seed: int) -> list[pd.DataFrame]:
    model, sites, found = fit.model, held.sites, []
    predictor = predictor_of(request_of(model), fit.draws.thin(draws), seed=seed, exact=False)
    for members, sample in predictor.sample_sites(sites.points, sites.terms, held.rows.astype(np.uint64)):
        outcomes = list(sample.values)
        if model.family.scored_classes:
            means = sample.values.mean(axis=2, dtype=np.float64)
            outcomes = [means.T] if model.family.classes else [np.column_stack([1 - each, each]) for each in means]
        found += [held.scored(model, j, members, values) for j, values in enumerate(outcomes)]
    return found
