"""What a fit predicts at plots that it has not seen, scored plot by plot."""

from dataclasses import dataclass

import numpy as np
import pandas as pd

from ppdist.core.jit import Array
from ppdist.io.tables.table import Table
from ppdist.jobs.scoring import scores
from ppdist.model.formula.levels import positions_of
from ppdist.model.frozen import FrozenModel
from ppdist.prediction.draws import Draws
from ppdist.prediction.request import PredictionRequest
from ppdist.prediction.sites import Sites
from ppdist.prediction.timed import sampling_predictor
from ppdist.prepare.sites import usable_sites

_GOLDEN = 0.6180339887  # the fractional parts of its multiples are spread evenly, and break ties without a generator


def request_of(model: FrozenModel) -> PredictionRequest:
    """The request for the quantity that is compared with held-out plots."""
    model.variation.warn_of_prediction(model.designs)
    return PredictionRequest.at_plots(model, model.family.scored_quantity)


@dataclass(frozen=True)
class HeldOut:
    """The held-out plots that a model can predict, with what was measured there."""

    sites: Sites
    observed: Array  # (outcomes, sites): values or the positions of classes, and NaN where there is none to score
    rows: Array  # each site's number among all plots that are scored

    @classmethod
    def of(cls, model: FrozenModel, table: Table, rows: Array) -> "HeldOut":
        """Read a table whose rows have these numbers among all plots that are scored."""
        family = model.family
        usable, sites = usable_sites(request_of(model), table, rows)
        observed = []
        for j, name in enumerate(model.loading.outcomes):
            table.require([name], "to score the predictions by")
            values = family.of_outcome(j).read_response(table, name)[usable]
            known = ~pd.isna(values)
            family.of_outcome(j).check_response(table.rows(usable[known]), name, values[known], sites.sizes[known])
            if family.scored_classes:
                positions = positions_of(values, family.scored_classes)
                values = np.where(positions < 0, np.nan, positions)
            observed.append(values)
        return cls(sites, np.array(observed), rows[usable])

    def scored(self, model: FrozenModel, outcome: int, members: Array, values: Array) -> pd.DataFrame:
        """Score one outcome at some sites, from (members, draws) draws or (members, classes) probabilities."""
        known = np.isfinite(self.observed[outcome, members]) & np.isfinite(values).all(axis=1)
        observed = self.observed[outcome, members[known]]
        rows = self.rows[members[known]]
        if model.family.scored_classes:
            table = scores.of_probabilities(values[known], observed.astype(int), model.family.scored_classes)
        else:
            table = scores.of_draws(values[known], observed, (rows + 1) * _GOLDEN % 1)
        return table.assign(row=rows, outcome=model.loading.outcomes[outcome])


def forecast(model: FrozenModel, draws: Draws, held: HeldOut, count: int, seed: int) -> list[pd.DataFrame]:
    """Predict and score the held-out plots by `count` draws. There is a table for each outcome and block of sites."""
    predictor = sampling_predictor(request_of(model), draws.thin(count), seed=seed, exact=False)
    tables = []
    for members, sample in predictor.sample(held.sites):
        for outcome, values in enumerate(model.family.scored_forecasts(sample.values)):
            tables.append(held.scored(model, outcome, members, values))
    return tables
