"""The k-nearest-neighbour baselines of forest inventories (Finley, Banerjee and McRoberts 2009, 5.1).

The neighbours' own values are the predictive distribution. k is the one that scores best when each plot is left out.
"""

import numpy as np
import pandas as pd
from scipy.spatial import KDTree

from ppdist.assess.responses import design_columns, responses_of
from ppdist.core.jit import Array
from ppdist.jobs.scoring import scores
from ppdist.jobs.scoring.forecasts import HeldOut, request_of
from ppdist.model.frozen import FrozenModel
from ppdist.model.terms.design import Design
from ppdist.model.training_data import PlotColumns

_CHOICES = (2, 3, 4, 5, 7, 10, 14, 20, 28, 40)  # of k, in steps of about √2
_TRIED_PLOTS = 2000  # the most that are left out in turn to choose k: a round number


def forecast(model: FrozenModel, columns: PlotColumns, held: HeldOut, *, by_place: bool) -> list[pd.DataFrame]:
    """Predict each outcome from the plots that are nearest in space, or else in the standardised design matrix."""
    request = request_of(model)
    sites = held.sites
    classes = len(model.family.scored_classes)
    tables = []
    at_plots = request.design_at(columns.data, len(columns.values))
    for j, outcome in enumerate(responses_of(model, columns, held)):
        own_columns, _ = design_columns(request, j)
        if by_place:
            known = columns.places(model)[:, outcome.seen].T
            new = sites.places.coordinates.T
        else:
            units = np.concatenate([_basis_units(part.designs[j]) for part in request.all_site_columns])
            known, new = _standardised(at_plots[outcome.seen][:, own_columns], sites.design[:, own_columns], units)
        if not (known.size and len(new)):
            continue
        _, values, sizes, new_sizes = outcome
        tree = KDTree(known)
        nearest = tree.query(new, k=min(_best_k(tree, values, sizes, classes), tree.n))[1]
        tables.append(held.scored(model, j, np.arange(len(new)), _predict(values / sizes, classes, nearest, new_sizes)))
    return tables


def _basis_units(design: Design) -> Array:
    """For each column of a basis, a unit in which its whole term weighs as much as its covariates would. Else NaN."""
    units = [np.nan if term.is_reported else (term.penalty / len(term.columns)) ** 0.5 for term in design.terms]
    return np.repeat(units, [len(term.coefficients) for term in design.terms])


def _standardised(design: Array, new_design: Array, units: Array) -> tuple[Array, Array]:
    """The columns of the plots' design and of the new sites' that vary among the plots, in `units` or else in SDs.

    A column is left out if it is not defined at all plots, as with a level that only one part of the model has seen.
    """
    varying = np.flatnonzero(np.ptp(design, axis=0) > 0)
    sds = np.where(np.isnan(units), design.std(axis=0), units)[varying]
    return design[:, varying] / sds, new_design[:, varying] / sds


def _best_k(tree: KDTree, values: Array, sizes: Array, classes: int) -> int:
    """The number of neighbours that predicts the plots best, when each is left out."""
    tried = np.random.default_rng(0).permutation(tree.n)[:_TRIED_PLOTS]
    nearest = tree.query(tree.data[tried], k=min(_CHOICES[-1] + 1, tree.n))[1]
    itself_last = np.argsort(nearest == tried[:, None], kind="stable")
    nearest = np.take_along_axis(nearest, itself_last, 1)[:, :-1]
    rates = values / sizes
    return min(
        _CHOICES, key=lambda k: _loss(_predict(rates, classes, nearest[:, :k], sizes[tried]), values[tried], classes)
    )


def _predict(rates: Array, classes: int, nearest: Array, sizes: Array) -> Array:
    """The (sites, k) values of the `nearest` plots, scaled to each site's size; or (sites, classes) probabilities.

    For classes, one more neighbour stands for all plots, so that no class has a probability of zero.
    """
    if not classes:
        return rates[nearest] * sizes[:, None]
    indicators = np.eye(classes)[rates.astype(int)]
    return (indicators[nearest].sum(axis=1) + indicators.mean(axis=0)) / (nearest.shape[1] + 1)


def _loss(predicted: Array, observed: Array, classes: int) -> float:
    """The sum of the Brier scores of probabilities, or of the CRPS of values."""
    if classes:
        return float(np.square(predicted - np.eye(classes)[observed.astype(int)]).sum())
    return float(scores.crps(np.sort(predicted, axis=1), observed).sum())
