"""The baseline that most maps are made with: a quantile regression forest (Meinshausen 2006).

For classes it is a plain random forest. It sees the covariates, the coordinates and any time. It has leaves of five
plots, and a third of the features at each split.
"""

from typing import Any

import numpy as np
import pandas as pd

from ppdist.assess.responses import responses_of
from ppdist.core.jit import Array
from ppdist.io.tables.table import Table
from ppdist.jobs.scoring.forecasts import HeldOut
from ppdist.model.formula.levels import positions_of
from ppdist.model.frozen import FrozenModel
from ppdist.model.training_data import PlotColumns
from ppdist.prediction.request import PredictionRequest
from ppdist.prepare.sites import columns_of_sites

# These are round numbers, which bound the time that it takes.
_TREES = 100
_MOST_PLOTS = 50_000  # of a larger table, it learns from a random sample
_MOST_LEVELS = 100  # of a category. One with more, such as the plots' names, is left out.


def features_of(model: FrozenModel, table: Table) -> Array:
    """The (rows, features) numbers of a table of plots, with a column of 0 and 1 for each level of a category."""
    request = PredictionRequest.at_plots(model, model.family.scored_quantity)
    data = columns_of_sites(request, table)
    levels = request.label_columns
    columns = []
    for name in dict.fromkeys([*model.locating_columns, *request.covariates, *levels]):
        if name not in levels:
            columns.append(data[name])
        elif len(levels[name]) <= _MOST_LEVELS:
            columns += list(positions_of(data[name], levels[name]) == np.arange(len(levels[name]))[:, None])
    return np.transpose(columns).astype(np.float64)


def forecast(
    model: FrozenModel, columns: PlotColumns, held: HeldOut, known: Array, new: Array, draws: int, seed: int
) -> list[pd.DataFrame]:
    """Predict each outcome, from the features of the `known` plots and those of the held-out sites."""
    from sklearn.ensemble import RandomForestClassifier, RandomForestRegressor  # it is slow to import

    rng = np.random.default_rng(seed)
    centre = np.nan_to_num(known).mean(axis=0)  # trees work in float32, which has no digits to spare for a coordinate
    known, new = (np.clip(each - centre, -1e30, 1e30).astype(np.float32) for each in (known, new))
    options = {"min_samples_leaf": 5, "max_features": 1 / 3, "random_state": int(rng.integers(2**31))}
    classes = len(model.family.scored_classes)
    tables = []
    for j, own in enumerate(responses_of(model, columns, held) if len(new) else ()):
        rows = rng.permutation(len(own.values))[:_MOST_PLOTS]
        features, rates = known[own.seen][rows], (own.values / own.sizes)[rows]
        if classes:
            forest = RandomForestClassifier(_TREES, **options).fit(features, rates.astype(int))
            # One more tree stands for all plots, so that no class that they have gets a probability of zero.
            predicted = np.tile(np.bincount(rates.astype(int), minlength=classes) / len(rates), (len(new), 1))
            predicted[:, forest.classes_] += _TREES * forest.predict_proba(new)
            predicted /= _TREES + 1
        else:
            forest = RandomForestRegressor(_TREES, **options).fit(features, rates)
            predicted = rates[_leaf_mates(forest, features, new, draws, rng)] * own.new_sizes[:, None]
        tables.append(held.scored(model, j, np.arange(len(new)), predicted))
    return tables


def _leaf_mates(forest: Any, known: Array, new: Array, draws: int, rng: np.random.Generator) -> Array:
    """(sites, draws) plots, each from the site's leaf in one tree after another. A leaf's draws are stratified."""
    mates = np.empty((len(new), draws), np.int32)
    for number, tree in enumerate(forest.estimators_[:draws]):
        leaves, own_leaves = tree.apply(known), tree.apply(new)
        order = np.argsort(leaves, kind="stable")
        starts, ends = (np.searchsorted(leaves[order], own_leaves, side)[:, None] for side in ("left", "right"))
        count = len(range(number, draws, _TREES))
        shares = (np.arange(count) + rng.random((len(new), 1))) / count
        mates[:, number::_TREES] = order[starts + (shares * (ends - starts)).astype(int)]
    return mates
