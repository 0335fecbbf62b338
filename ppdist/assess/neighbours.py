"""The k-nearest-neighbour baselines of forest inventories (Finley, Banerjee and McRoberts 2009, 5.1).

The neighbours' own values are the predictive distribution. k is the one that scores best when each plot is left out.
"""

from functools import partial

import numpy as np
import pandas as pd
from scipy.spatial import KDTree

from ppdist.assess import scores
from ppdist.assess.forecasts import HeldOut, request_of
from ppdist.core.jit import Array
from ppdist.model.frozen import FrozenModel
from ppdist.model.training_data import PlotColumns

_CHOICES, _TRIED_PLOTS = (2, 3, 4, 5, 7, 10, 14, 20, 28, 40), 2000


def forecast(model: FrozenModel, columns: PlotColumns, held: HeldOut, *, by_place: bool) -> list[pd.DataFrame]:
    """Nearest in space, or else in the standardised columns of the design matrix."""
    family, request, terms, found = model.family, request_of(model), held.sites.terms, []
    classes = len(family.scored_classes)
    for j, (own, span) in enumerate(zip(columns.outcomes(model), request.spans, strict=True)):
        values = own.values if classes else columns.data[model.loading.outcomes[j]][own.seen]
        if by_place:
            known, new = columns.sites(model)[: model.space.axes, own.seen].T, held.sites.points.T
        else:
            varies = np.flatnonzero(np.ptp(own.design, axis=0) > 0)
            known, new = (
                each[:, varies] / own.design[:, varies].std(axis=0) for each in (own.design, terms.design[:, span])
            )
        if not (known.size and len(new)):
            continue
        # A count is carried over in proportion to its trials or exposure.
        has_offset = request.uses_offset(model.designs[j])
        sizes = family.sizes(own.trials, own.offset if has_offset else None)
        new_sizes = family.sizes(terms.trials, terms.design[:, span.stop - 1] if has_offset else None)
        predict, tree = partial(_predict, values / sizes, classes), KDTree(known)
        tried = np.random.default_rng(0).permutation(len(known))[:_TRIED_PLOTS]
        near = tree.query(known[tried], k=min(_CHOICES[-1] + 1, tree.n))[1]
        near = np.take_along_axis(near, np.argsort(near == tried[:, None], kind="stable"), 1)[:, :-1]
        losses = {k: _loss(predict(near[:, :k], sizes[tried]), values[tried], classes) for k in _CHOICES}
        near = tree.query(new, k=min(min(losses, key=losses.__getitem__), tree.n))[1]
        found.append(held.scored(model, j, np.arange(len(new)), predict(near, new_sizes)))
    return found


def _predict(values: Array, classes: int, near: Array, sizes: Array) -> Array:
    """One more neighbour stands for all plots, so that no class has a probability of zero."""
    if not classes:
        return values[near] * sizes[:, None]
    members = np.eye(classes)[values.astype(int)]
    return (members[near].sum(axis=1) + members.mean(axis=0)) / (near.shape[1] + 1)


def _loss(predicted: Array, observed: Array, classes: int) -> float:
    if classes:
        return float(np.square(predicted - np.eye(classes)[observed.astype(int)]).sum())
    return float(scores.crps(np.sort(predicted, axis=1), observed).sum())
