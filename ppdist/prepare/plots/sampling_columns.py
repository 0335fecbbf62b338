"""The columns that describe a survey's design, read at the plots that a fit uses."""

from dataclasses import replace

import pandas as pd

from ppdist.core.jit import Array
from ppdist.errors import InputError, warn
from ppdist.model.formula.spelling import unified, warn_of_lookalikes
from ppdist.model.sampling import Sampling
from ppdist.prepare.plots.plot_rows import PlotRows


def with_sampling(rows: PlotRows, sampling: Sampling) -> PlotRows:
    """Add the design's columns to those of the model, so that the store keeps them. Every plot must have them."""
    table = rows.table
    table.require(sampling.columns, "for the sampling design")
    data = dict(rows.data)
    for name in sampling.columns:
        if name == sampling.weights and name not in data:
            data[name] = table.numbers(name)
        elif name not in data:
            data[name] = unified(table.labels(name))
            warn_of_lookalikes(data[name], name, "strata" if name in sampling.strata else "clusters", table.where)
        missing = pd.isna(data[name])
        if missing.any():
            raise InputError(
                f"{table.where(missing)}: {name!r} is empty, but every plot needs its place in the sampling design. "
                "Fill it in, or take that row out."
            )
    if sampling.weights is not None:
        weights = table.numbers(sampling.weights)
        if (weights <= 0).any():
            raise InputError(
                f"{table.where(weights <= 0)}: {sampling.weights!r} is {weights[weights <= 0][0]:g}, but a sampling "
                "weight is the area or the number of units that a plot stands for, and must be above 0."
            )
        if data[sampling.weights].dtype == object:
            raise InputError(f"{sampling.weights!r} cannot be both a category of the model and the sampling weights.")
    _warn_of_strata(sampling, data)
    return replace(rows, data=data)


def _warn_of_strata(sampling: Sampling, data: dict[str, Array]) -> None:
    if not sampling.strata:
        return
    if sampling.weights is None:
        warn(
            "The plots have strata but no sampling weights, so each stratum is taken to have as large a share of the "
            "area as it has of the plots. Unless they were allotted so, the survey's own estimates are biased or seem "
            "too precise. Give `sampling_weights=`: each stratum's area over its number of plots."
        )
    count = len(data[sampling.strata[0]])
    if sampling.at_plots(data, count).clusters.max() > sampling.labelled_clusters(data, count).max():
        warn(
            f"Some labels of {sampling.cluster!r} occur in several strata, and count as a different cluster in each. "
            "If they are different, give them different labels. If they are the same, the survey's standard errors "
            "may be too small, so put each cluster in one stratum."
        )
