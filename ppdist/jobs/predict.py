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
from ppdist.io.stores.posterior_store import StoredFit
from ppdist.io.tables.table import Table, distinct_names
from ppdist.jobs.mapping.recipe import with_applicability
from ppdist.jobs.self_checks import checked
from ppdist.prediction.checks.plausibility import ABSURD
from ppdist.prediction.choice import predictor_of
from ppdist.prediction.outputs.extras import Extras
from ppdist.prediction.outputs.layout import MOST_LIKELY, Layout
from ppdist.prediction.outputs.reducers import blank_undefined
from ppdist.prediction.request import UNDERIVED, PredictionRequest
from ppdist.prediction.sites import Sites
from ppdist.prepare.groupings import report_unnamed_groups
from ppdist.prepare.sites import SiteReader, usable_sites
from ppdist.progress import meter

_BLOCK = 16_384  # the sites between two reports of progress: a round number
_VALUE_LIMIT = 500_000_000  # bands × sites, which is 4 GB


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
    applicability: bool = False,
    draws: int = defaults.SITE_DRAWS,
    seed: int = defaults.SEED,
    exact: bool = False,
) -> xr.Dataset:
    """At each site, predict a new observation on the response's own scale; for presence and classes, its probability.

    Parameters
    ----------
    posterior
        What `fit` returned, or the path or URL of its store.
    sites
        A CSV, Excel, Parquet or GIS file, a DataFrame or a GeoDataFrame. It has the coordinates, any time, and any
        covariates that `rasters` do not give.
    rasters
        Rasters that give covariates at the table's rows, in place of its columns: paths, URLs, folders or xarray
        objects, as one, a list, or a dictionary by covariate.
    coords
        The table's columns of east and north coordinates, if they are not named as the plots' were, or x and y or the
        like.
    crs
        The CRS of the table's coordinates, if it is not that of the plots. A GIS file brings its own.
    nodata
        Numbers that mark gaps in the table and the rasters without being declared there, besides those that the fit was
        given: one, a list, or a dictionary by column.
    quantity
        What to predict in place of the default. ``"rate"`` is a count model's expected count in one unit of exposure,
        and ``"count"`` a binomial model's successes. A count needs the exposure or the trials, if the plots had a
        column of them. ``"mean"`` is a Gaussian response without its nugget, ``"effect"`` the spatial process alone,
        and ``"coefficients"`` those that vary in space. ``"correlation"`` is that of a local covariance, and
        ``"loadings"`` the entries of its matrix A(s). ``"knots"`` is the density of adaptive knots.
    derived
        Functions of the outcomes, such as ``{"total": "oak + pine"}``. Each is taken draw by draw, as one more outcome.
    quantiles
        Levels such as ``[0.05, 0.95]``, whose quantiles are added to the median and the 95% interval.
    exceed
        Thresholds. Each adds a variable such as `p_above_20`, the probability of exceeding it.
    keep_draws
        How many raw draws to keep, as the variable `draws`. Within one, sites have independent noise, so use
        `predict_totals` for sums.
    outside
        Whether to add the variable `outside`: the number of covariates that are outside the plots' range.
    applicability
        Whether to add `dissimilarity`, which says how unlike the most similar plot's the covariates are together, and
        `applicable`, which is 1 where that is within what cross-validation has tested (Meyer and Pebesma 2021).
    draws
        The number of posterior draws to use, in total. They are spread evenly over the chains.
    seed
        The seed of the predictive noise, where there is any: in kept draws, derived outcomes, changes and models with a
        local covariance. All else is integrated over the draws, and does not depend on it.
    exact
        Whether to use the direct formula for every site and draw. The default is within 0.01 predictive SDs of it.

    Returns
    -------
    xarray.Dataset
        `mean`, `sd`, `q2.5`, `q50` and `q97.5` along `site`, with the table's columns as coordinates.
        Several outcomes add the dimension `outcome`, and coefficients `coefficient`.
        Classes add the dimension `class`, and the variables `most_likely` and `entropy`.
        A site that cannot be predicted is NaN.

    Examples
    --------
    >>> import numpy as np, pandas as pd, ppdist
    >>> rng = np.random.default_rng(0)
    >>> plots = pd.DataFrame(rng.uniform(0, 1000, (40, 3)), columns=["x", "y", "elev"])
    >>> plots["height"] = 10 + plots["elev"] / 100 + 2 * np.sin(plots["x"] / 100) + rng.normal(0, 0.5, 40)
    >>> model = ppdist.Model("height ~ elev", knots=25)
    >>> posterior = ppdist.fit(model, plots, crs="EPSG:32633", method="laplace", draws=100)
    >>> sites = pd.DataFrame({"x": [300, 300], "y": [500, 500], "elev": [100, 900]})
    >>> predicted = ppdist.predict(posterior, sites, exceed=[15])
    >>> list(predicted.data_vars)
    ['mean', 'sd', 'q2.5', 'q50', 'q97.5', 'p_above_15']
    >>> predicted["p_above_15"].round().values.tolist()
    [0.0, 1.0]
    """
    draws = whole_number("draws", draws, 2, defaults.MOST_DRAWS)
    seed = whole_number("seed", seed, 0)
    fit = stored_fit(posterior)
    extras = Extras.chosen(draws, quantiles, exceed, keep_draws, outside, applicability)
    request = with_applicability(PredictionRequest.of(fit.model, quantity, derived, extras), fit)
    layout = request.layout
    reader = SiteReader.of(fit.model, sites, "sites", rasters, coords, crs, nodata)
    request = request.with_groups(reader.has_column)
    report_unnamed_groups(request, "give the sites a column {0}")
    table = reader.completed(request)
    if len(layout.bands) * len(table.frame) > _VALUE_LIMIT:
        raise InputError(
            f"That is more than {_VALUE_LIMIT:,} values, the limit. Lower `keep_draws=`, or split the sites."
        )
    rows, usable = usable_sites(request, table)
    plausibility = checked(fit, request)

    bands = np.full((len(layout.bands), len(table.frame)), np.nan)
    _predict_rows(bands, rows, usable, request, fit, draws=draws, seed=seed, exact=flag("exact", exact))
    if request.derived:
        _, underived = blank_undefined(bands, layout, len(request.derived))
        if underived.any():
            warn(f"{table.where(underived)}: {underived.sum():,} sites have {UNDERIVED}. It is left empty there.")
    absurd = plausibility.absurd_sites(layout, bands)
    if absurd.any():
        warn(f"{table.where(absurd)}: {absurd.sum():,} sites have {ABSURD}")
    return _dataset(layout, bands, table).assign_attrs(quantity=request.quantity)


def _predict_rows(
    bands: Array,
    rows: Array,
    sites: Sites,
    request: PredictionRequest,
    fit: StoredFit,
    *,
    draws: int,
    seed: int,
    exact: bool,
) -> None:
    """Fill in the (bands, table's rows) array at the `rows` that the `sites` come from."""
    with blas.one_thread(), meter("Predicting", len(sites)) as advance:
        predictor = predictor_of(request, fit.draws, draws, seed=seed, exact=exact)
        for start in range(0, len(sites), _BLOCK):
            block = slice(start, start + _BLOCK)
            bands[:, rows[block]] = predictor.predict(sites[block])
            advance(len(rows[block]))


def _dataset(layout: Layout, bands: Array, table: Table) -> xr.Dataset:
    variables = {}
    for variable, values in layout.split(bands):
        if variable.name == MOST_LIKELY:  # a table can hold the labels themselves
            labels = dict(zip(layout.codes, layout.classes, strict=True))
            values = pd.Series(values).map(labels).to_numpy(dtype=object)
        dimensions = ("site", *layout.dimensions_of(variable))
        variables[variable.name] = (dimensions, np.moveaxis(values, -1, 0), {"long_name": variable.meaning})
    carried = _carried_columns(table, {*variables, *layout.bands, *layout.coordinates, "site"})
    return xr.Dataset(variables, carried | layout.coordinates)


def _carried_columns(table: Table, taken: set[str]) -> dict[str, Any]:
    """The table's columns and any index of its own, as coordinates along `site` whose names avoid those `taken`."""
    carried: dict[str, Any] = {}
    coordinates = dict(zip((table.column(name).name for name in table.coords), table.coordinates(), strict=True))
    if not table.from_file and not table.frame.index.equals(pd.RangeIndex(len(table.frame))):
        carried["site"] = table.frame.index.to_flat_index().to_numpy()
    for position, name in enumerate(distinct_names(table.frame.columns, taken)):
        column = table.frame.iloc[:, position]
        values = column.to_numpy(None if isinstance(column.dtype, np.dtype) else object)  # whole numbers stay whole
        carried[name] = ("site", coordinates.get(column.name, values))
    return carried
