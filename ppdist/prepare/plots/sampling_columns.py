"""The columns that describe a survey's design, read at the plots that a fit uses."""

from dataclasses import replace

import pandas as pd

from ppdist.errors import InputError
from ppdist.model.sampling import Sampling
from ppdist.prepare.plots.plot_rows import PlotRows


def with_sampling(rows: PlotRows, sampling: Sampling) -> PlotRows:
    """Add the design's columns to those of the model, so that the store keeps them. Every plot must have them."""
    table = rows.table
    table.require(sampling.columns, "for the sampling design")
    data = dict(rows.data)
    for name in sampling.columns:
        if name not in data:
            data[name] = table.numbers(name) if name == sampling.weights else table.labels(name)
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
    return replace(rows, data=data)
