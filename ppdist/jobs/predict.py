"""Prediction at the sites of a table."""

from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np
import pandas as pd
import xarray as xr

from ppdist import defaults
from ppdist.core.jit import Array
from ppdist.core.linalg import blas
from ppdist.errors import InputError, flag, warn, whole_number
from ppdist.io.files.location import PathLike
from ppdist.io.posterior import Posterior, stored_fit
from ppdist.io.tables.table import Table, apart
from ppdist.jobs.self_checks import checked
from ppdist.prediction.checks.plausibility import ABSURD
from ppdist.prediction.outputs.extras import Extras
from ppdist.prediction.outputs.layout import MOST_LIKELY, Layout
from ppdist.prediction.outputs.reducers import blank_undefined, layout_of
from ppdist.prediction.request import UNDERIVED, PredictionRequest
from ppdist.prediction.timed import predictor_of
from ppdist.prepare.sites import read_sites, usable_sites
from ppdist.progress import meter

_BLOCK, _VALUE_LIMIT = 16_384, 500_000_000


def predict(
    posterior: Posterior | PathLike,
    sites: Any,
    *,
    rasters: Any = None,
    coords: Sequence[str] | None = None,
    crs: Any = None,
    nodata: Any = None,
    quantity: str | None = None,
    derived: Mapping[str, str] | None = None,
    quantiles: Sequence[float] | None = None,
    exceed: Sequence[float] | None = None,
    keep_draws: int = 0,
    outside: bool = False,
    draws: int = defaults.SITE_DRAWS,
    seed: int = defaults.SEED,
    exact: bool = False,
) -> xr.Dataset:
    """At each site, predict a new observation on the response's own scale; for presence and classes, its probability.

    Parameters
    ----------
    sites
        A table, as for the plots, with the coordinates, any time, and any covariates that `rasters` do not give.
    coords, crs
        As for the plots, unless given.

    The rest is as for `predict_raster`.

    Returns
    -------
    `mean`, `sd`, `q2.5`, `q50` and `q97.5` along `site`, with the table's columns as coordinates.
    Several outcomes add the dimension `outcome`, and coefficients `coefficient`.
    Classes add the dimension `class`, and the variables `most_likely` and `entropy`.
    A site that cannot be predicted is NaN.
    """
    draws = whole_number("draws", draws, 2, defaults.MOST_DRAWS)
    seed = whole_number("seed", seed, 0)
    fit = stored_fit(posterior)
    request = PredictionRequest.of(
        fit.model, quantity, derived, Extras.chosen(draws, quantiles, exceed, keep_draws, outside)
    )
    table, layout = read_sites(request, sites, "sites", rasters, coords, crs, nodata), layout_of(request)
    if len(layout.bands) * len(table.frame) > _VALUE_LIMIT:
        raise InputError(f"That is more than {_VALUE_LIMIT:,} values, the limit. Keep fewer draws, or split the sites.")
    usable, values = usable_sites(request, table), np.full((len(layout.bands), len(table.frame)), np.nan)
    plausibility = checked(fit, request)
    with blas.one_thread(), meter("Predicting", len(usable.rows)) as advance:
        predictor = predictor_of(request, fit.draws.thin(draws), seed=seed, exact=flag("exact", exact))
        for start in range(0, len(usable.rows), _BLOCK):
            rows, reduced = usable.rows[part := slice(start, start + _BLOCK)], len(predictor.layout.bands)
            values[:reduced, rows] = predictor.at_sites(
                usable.points[:, part], usable.terms[part], rows.astype(np.uint64)
            )
            values[reduced:, rows] = usable.outside[part]
            advance(len(rows))
    if request.derived and (underived := blank_undefined(values, request)[1]).any():
        warn(f"{table.where(underived)}: {underived.sum():,} sites have {UNDERIVED}. It is left empty there.")
    if (absurd := plausibility.absurd_sites(layout, values)).any():
        warn(f"{table.where(absurd)}: {absurd.sum():,} sites have {ABSURD}")
    return _dataset(layout, values, table).assign_attrs(quantity=request.quantity)


def _dataset(layout: Layout, values: Array, table: Table) -> xr.Dataset:
    variables = {}
    for variable, part in layout.split(values):
        if variable.name == MOST_LIKELY:  # a table can hold the labels themselves
            part = pd.Series(part).map(dict(zip(layout.codes, layout.classes, strict=True))).to_numpy(dtype=object)
        variables[variable.name] = (
            ("site", *layout.dimensions_of(variable)),
            np.moveaxis(part, -1, 0),
            {"long_name": variable.meaning},
        )
    carried = _carried_columns(table, {*variables, *layout.bands, *layout.coordinates, "site"})
    return xr.Dataset(variables, carried | layout.coordinates)


def _carried_columns(table: Table, taken: set[str]) -> dict[str, Any]:
    carried: dict[str, Any] = {}
    coordinates = dict(zip((table.column(name).name for name in table.coords), table.coordinates(), strict=True))
    if not table.from_file and not table.frame.index.equals(pd.RangeIndex(len(table.frame))):
        carried["site"] = table.frame.index.to_flat_index().to_numpy()
    for position, name in enumerate(apart(table.frame.columns, taken)):
        column = table.frame.iloc[:, position]
        plain = column.to_numpy(None if isinstance(column.dtype, np.dtype) else object)  # whole numbers stay whole
        carried[name] = ("site", coordinates.get(column.name, plain))
    return carried
