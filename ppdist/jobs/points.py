"""Prediction at the sites of a table."""

from collections.abc import Sequence
from typing import Any

import numpy as np
import pandas as pd
import xarray as xr

from ppdist.core import blas
from ppdist.errors import warn, whole_number
from ppdist.io.location import PathLike
from ppdist.io.posterior import Posterior, stored_fit
from ppdist.io.tables import Table, coordinate_names, read_table
from ppdist.jobs.progress import meter
from ppdist.model.design import FAR_OUTSIDE
from ppdist.model.frozen import FrozenModel
from ppdist.model.space import Space, convert
from ppdist.prediction.predictor import Predictor
from ppdist.prediction.reducers import Summary

_BLOCK = 16_384


def predict(
    posterior: Posterior | PathLike,
    sites: Any,
    *,
    coords: Sequence[str] | None = None,
    crs: Any = None,
    draws: int = 1000,
    seed: int = 0,
    exact: bool = False,
) -> xr.Dataset:
    """Predict a new observation at each site, on the response's own scale.

    Parameters
    ----------
    sites
        A CSV file, a DataFrame or a GeoDataFrame with the coordinates and the covariates.
    coords, crs
        As for the plots, unless given.
    draws
        In total, spread evenly over the chains.
    exact
        Use the direct formula for every draw. The default is within 0.001 predictive SDs of it.

    Returns
    -------
    `mean`, `sd`, `q2.5`, `q50` and `q97.5` along `site`, with the table's columns as coordinates.
    A site that cannot be predicted is NaN.
    """
    draws, seed = whole_number("draws", draws, 2), whole_number("seed", seed, 0)
    fit, reducer = stored_fit(posterior), Summary()
    names = fit.model.coords if coords is None else coordinate_names(coords)
    table = read_table(sites, "sites", names, crs)
    usable, points, design = _usable_sites(fit.model, table)
    values = np.full((len(reducer.variables), len(table.frame)), np.nan)
    with blas.one_thread(), meter("Predicting", len(usable)) as advance:
        predictor = Predictor(fit.model, fit.draws.thin(draws), reducer, seed=seed, exact=exact)
        for start in range(0, len(usable), _BLOCK):
            part = slice(start, start + _BLOCK)
            values[:, usable[part]] = predictor.at_sites(points[:, part], design[part], usable[part].astype(np.uint64))
            advance(len(usable[part]))
    variables = {
        name: ("site", row, {"long_name": meaning})
        for (name, meaning), row in zip(reducer.variables.items(), values, strict=True)
    }
    return xr.Dataset(variables, coords=_carried_columns(table, {*variables, "site"}))


def _usable_sites(model: FrozenModel, table: Table) -> tuple[Any, Any, Any]:
    """The rows that can be predicted, with their points and design."""
    given, own = table.coordinates(), Space(table.crs or model.space.crs)
    own.check(given[:, np.isfinite(given).all(axis=0)], table.label)
    model.space.require_convertible(own.crs, table.label)
    xy = convert(given, table.crs, model.space.crs)
    data = model.coordinate_columns(xy)
    covariates = [name for name in model.design.formula.covariates if name not in data]
    table.require(covariates, "for the formula")
    data |= {name: table.covariate(name, as_category=name in model.design.levels) for name in covariates}
    complete = ~np.any([pd.isna(values) for values in data.values()], axis=0)
    if not complete.all():
        warn(f"{table.where(~complete)}: {(~complete).sum():,} sites have missing values, and are not predicted.")
    design = model.design.matrix({name: values[complete] for name, values in data.items()}, int(complete.sum()))
    usable = complete.copy()
    usable[complete] = np.isfinite(design).all(axis=1)
    if (undefined := complete & ~usable).any():
        warn(
            f"{table.where(undefined)}: {undefined.sum():,} sites have a category that no plot had, or a value "
            "that a transform does not allow, and are not predicted."
        )
    if (wild := model.design.far_outside(data, len(usable)) & usable).any():
        warn(f"{table.where(wild)}: {wild.sum():,} sites {FAR_OUTSIDE}")
    points = model.space.embed(xy[:, usable])
    if (far := model.extent.is_far(points)).any():
        warn(
            f"{table.label}: {far.sum():,} sites are far from the plots, by up to "
            f"{model.extent.gap(points).max():,.0f} map units. Check their CRS and the order of their coordinates."
        )
    return np.flatnonzero(usable), points, design[usable[complete]]


def _carried_columns(table: Table, taken: set[str]) -> dict[str, Any]:
    carried: dict[str, Any] = {}
    if table.unit == "row" and not table.frame.index.equals(pd.RangeIndex(len(table.frame))):
        carried["site"] = table.frame.index.to_flat_index().to_numpy()
    for position, label in enumerate(table.frame.columns):
        name = str(label)
        while name in taken or name in carried:
            name += "_input"
        column = table.numbers(label) if label in table.coords else table.frame.iloc[:, position].to_numpy()
        carried[name] = ("site", column)
    return carried
