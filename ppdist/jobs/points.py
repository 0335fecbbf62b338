"""Prediction at the sites of a table."""

from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np
import pandas as pd
import xarray as xr

from ppdist import defaults
from ppdist.core import blas
from ppdist.core.jit import Array
from ppdist.errors import warn, whole_number
from ppdist.io.location import PathLike
from ppdist.io.posterior import Posterior, stored_fit
from ppdist.io.tables import Table, coordinate_names, read_table
from ppdist.jobs.progress import meter
from ppdist.model.design import FAR_OUTSIDE
from ppdist.model.space import Space, convert
from ppdist.model.subject import UNDEFINED, UNDERIVED, Subject, Terms
from ppdist.prediction.layout import MOST_LIKELY, Layout
from ppdist.prediction.predictor import Predictor
from ppdist.prediction.reducers import blank_undefined

_BLOCK = 16_384


def predict(
    posterior: Posterior | PathLike,
    sites: Any,
    *,
    coords: Sequence[str] | None = None,
    crs: Any = None,
    quantity: str | None = None,
    derived: Mapping[str, str] | None = None,
    draws: int = defaults.SITE_DRAWS,
    seed: int = defaults.SEED,
    exact: bool = False,
) -> xr.Dataset:
    """At each site, predict a new observation on the response's own scale; for presence and classes, its probability.

    Parameters
    ----------
    sites
        A CSV file, a DataFrame or a GeoDataFrame with the coordinates and the covariates.
    coords, crs
        As for the plots, unless given.
    quantity
        ``"rate"`` for a count model's expected count in one unit of exposure, or ``"count"`` for a binomial model's
        successes. ``"coefficients"`` gives those that vary in space.
    derived
        Functions of the outcomes, such as ``{"total": "oak + pine"}``. Each is taken draw by draw, as one more outcome.
    draws
        In total, spread evenly over the chains.
    exact
        Use the direct formula for every draw. The default is within 0.001 predictive SDs of it.

    Returns
    -------
    `mean`, `sd`, `q2.5`, `q50` and `q97.5` along `site`, with the table's columns as coordinates.
    Several outcomes add the dimension `outcome`, and coefficients `coefficient`.
    Classes add the dimension `class`, and the variables `most_likely` and `entropy`.
    A site that cannot be predicted is NaN.
    """
    draws, seed = whole_number("draws", draws, 2), whole_number("seed", seed, 0)
    fit = stored_fit(posterior)
    subject = Subject.of(fit.model, quantity, derived)
    table = read_table(sites, "sites", fit.model.coords if coords is None else coordinate_names(coords), crs)
    usable, points, terms = _usable_sites(subject, table)
    with blas.one_thread(), meter("Predicting", len(usable)) as advance:
        predictor = Predictor(subject, fit.draws.thin(draws), seed=seed, exact=exact)
        values = np.full((len(predictor.layout.bands), len(table.frame)), np.nan)
        for start in range(0, len(usable), _BLOCK):
            part = slice(start, start + _BLOCK)
            values[:, usable[part]] = predictor.at_sites(points[:, part], terms[part], usable[part].astype(np.uint64))
            advance(len(usable[part]))
    if subject.derived and (underived := blank_undefined(values, subject)[1]).any():
        warn(f"{table.where(underived)}: {underived.sum():,} sites have {UNDERIVED}. It is left empty there.")
    return _dataset(predictor.layout, values, table).assign_attrs(quantity=subject.quantity)


def _dataset(layout: Layout, values: Array, table: Table) -> xr.Dataset:
    variables = {}
    for variable, part in layout.split(values):
        if variable.name == MOST_LIKELY:  # a table can hold the labels themselves
            part = pd.Series(part).map(dict(zip(layout.codes, layout.classes, strict=True))).to_numpy(dtype=object)
        variables[variable.name] = (("site", *layout.dimensions_of(variable)), part.T, {"long_name": variable.meaning})
    carried = _carried_columns(table, {*variables, *layout.bands, *layout.coordinates, "site"})
    return xr.Dataset(variables, carried | layout.coordinates)


def _usable_sites(subject: Subject, table: Table) -> tuple[Array, Array, Terms]:
    """The rows that can be predicted, with their points and terms."""
    model = subject.model
    given, own = table.coordinates(), Space(table.crs or model.space.crs)
    own.check(given[:, np.isfinite(given).all(axis=0)], table.label)
    model.space.require_convertible(own.crs, table.label)
    xy = convert(given, table.crs, model.space.crs)
    data = model.coordinate_columns(xy)
    covariates = [name for name in subject.columns if name not in data]
    for name in covariates:
        table.require([name], subject.purpose(name))
    data |= {name: table.covariate(name, as_category=name in subject.label_columns) for name in covariates}
    complete = ~np.any([pd.isna(values) for values in data.values()], axis=0)
    if not complete.all():
        warn(f"{table.where(~complete)}: {(~complete).sum():,} sites have missing values, and are not predicted.")
    terms = subject.terms({name: values[complete] for name, values in data.items()}, int(complete.sum()))
    usable = complete.copy()
    usable[complete] = terms.defined
    if (undefined := complete & ~usable).any():
        warn(f"{table.where(undefined)}: {undefined.sum():,} sites have {UNDEFINED}, and are not predicted.")
    if (wild := subject.far_outside(data, len(usable)) & usable).any():
        warn(f"{table.where(wild)}: {wild.sum():,} sites {FAR_OUTSIDE}")
    points = model.space.embed(xy[:, usable])
    if (far := model.extent.is_far(points)).any():
        warn(
            f"{table.label}: {far.sum():,} sites are far from the plots, by up to "
            f"{model.extent.gap(points).max():,.0f} map units. Check their CRS and the order of their coordinates."
        )
    return np.flatnonzero(usable), points, terms[usable[complete]]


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
