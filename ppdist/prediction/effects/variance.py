"""The shares of the variance among the plots that the covariates, any groups, the process and the noise hold.

In each draw, the noise has one minus the Bayesian R² (Gelman et al. 2019). The rest is divided among the summands of
the linear predictor in proportion to their variances. An additive response is on its transformed scale.
"""

import numpy as np

from ppdist.core.jit import Array
from ppdist.prediction.at_plots.part import Part


def variance_shares(part: Part, rows: Array, linear: Array) -> list[dict[str, Array]]:
    """For each outcome, the draws of each source's share, from the `linear` predictors at these plots."""
    model = part.model
    linear = linear[:, part.is_own[rows]]
    plots = part.columns.rows(rows[part.is_own[rows]])
    count = len(plots.values)
    summands = {"covariates": part.trend(plots.data, count)}
    if model.groups.blocks:
        summands["groups"] = part.group_effects(plots.data, count)
    if model.process.spatial:
        summands["process"] = part.spatial_effects(linear, plots.data)
    expected = part.expected(linear, plots.data, are_measured=True)
    observed = np.array([*plots.observed_by_label(model).values()])

    by_outcome = []
    for j, outcome in enumerate(plots.outcomes(model)):
        family = model.family.of_outcome(j)
        span = model.loading.predictors_of(j)
        if family.is_additive:
            fitted = linear[span][:, outcome.seen] - outcome.offset[:, None]
            measured = (outcome.values - outcome.offset)[None]
        else:
            labels = slice(None) if family.classes else slice(j, j + 1)
            sizes = family.sizes(outcome.trials, outcome.offset)
            fitted = expected[labels][:, outcome.seen] * (outcome.trials / sizes)[:, None]
            measured = observed[labels][:, outcome.seen] / sizes
        noise = (measured[..., None] - fitted).var(axis=1).sum(axis=0)
        noise /= noise + fitted.var(axis=1).sum(axis=0)
        variances = {name: values[span][:, outcome.seen].var(axis=1).sum(axis=0) for name, values in summands.items()}
        whole = np.maximum(sum(variances.values()), 1e-300)
        by_outcome.append({name: (1 - noise) * own / whole for name, own in variances.items()} | {"noise": noise})
    return by_outcome
