"""The fit, from the user's table to a complete posterior store."""

from collections.abc import Sequence
from typing import Any

from distributed import Client

from ppdist import defaults
from ppdist.errors import InputError
from ppdist.io.claim import Replace
from ppdist.io.files.location import PathLike
from ppdist.io.posterior import Posterior
from ppdist.jobs.choosing.plan import plan_choice
from ppdist.jobs.destination import destination
from ppdist.jobs.fitting.plan import plan_fit
from ppdist.jobs.fitting.running import run_fit
from ppdist.model.spec import Model


def fit(
    model: Model,
    plots: Any,
    *,
    rasters: Any = None,
    coords: Sequence[str] | None = None,
    crs: Any = None,
    nodata: Any = None,
    sampling_weights: str | None = None,
    strata: str | Sequence[str] | None = None,
    cluster: str | None = None,
    store: PathLike | None = None,
    method: str = defaults.METHOD,
    chains: int = defaults.CHAINS,
    draws: int = defaults.CHAIN_DRAWS,
    ess: int | None = None,
    seed: int = defaults.SEED,
    confidential: bool = False,
    overwrite: bool = False,
    client: Client | None = None,
) -> Posterior:
    """Fit a model to field plots. The chains start and tune themselves.

    Parameters
    ----------
    model : Model
        The formula, family, process, knots and priors. With `auto`, whatever it leaves open is chosen first.
    plots : path, DataFrame or GeoDataFrame
        A table with a row for each plot. A file may be CSV, Excel, Parquet or a GIS format. Rows with missing values
        are dropped, with a warning.
    rasters : optional
        Covariate rasters, as for `predict_raster`. A covariate that one of them has is taken from it, at each plot.
    coords : (str, str), optional
        The columns of the east and north coordinates, if they are not x and y or the like. Points bring their own.
    crs : optional
        The coordinate reference system of those columns, such as ``"EPSG:32618"``. Points bring their own.
    nodata : number, list or dict, optional
        Numbers that mark gaps in the table and the rasters without being declared there: one, a list, or a dictionary
        by column, such as ``{"elev": 65535}``. They also hold for whatever is predicted from the fit. Well-known ones,
        such as -9999, are noticed without it. ``{"elev": "none"}`` says that every number of that column is data.
    sampling_weights : str, optional
        The column of the area, or the number of units, that each plot stands for. Like `strata` and `cluster`, it
        serves the survey's own estimates in `predict_totals`, and does not change the draws.
    strata : str or list of str, optional
        The column of the survey's strata. With several, each combination of their values is a stratum.
    cluster : str, optional
        The column that is the same for plots that were chosen together, as subplots are. Folds keep those together.
    store : path or URL, optional
        The Zarr store to write; a temporary one by default. If the same inputs started it, it is finished, or
        lengthened to `draws`.
    method : {"mcmc", "laplace", "ccd", "mode"}
        Laplace is an approximation that is many times faster, and measures its own error. The last two are quicker
        still, and do not: they take the covariance parameters at a central composite design, or at their mode alone.
        A model with `auto` also chooses this, unless it is given.
    chains : int
        The number of chains. A Laplace fit lays its draws out in the same way.
    draws : int
        The number of draws that each chain keeps, after warm-up.
    ess : int, optional
        Stop the chains once they agree and every parameter has this many effective draws. `draws` is then their limit.
        400 is enough for a map.
    seed : int
        The seed of all random numbers. The draws do not depend on the cluster, or on interruptions.
    confidential : bool
        Whether to leave the plots out of the store. It can then be mapped, but not validated by folds or compared.
    overwrite : bool
        Whether to replace a store that was made from other inputs.
    client : distributed.Client, optional
        The Dask cluster to use. By default that is the active client, or else this machine's cores.

    Returns
    -------
    Posterior
        The draws and their summary, which `predict`, `predict_raster` and `predict_totals` take.

    Warns
    -----
    FitWarning
        For each reason to doubt the fit, such as chains that disagree or knots that are too sparse.

    Examples
    --------
    >>> import numpy as np
    >>> import pandas as pd
    >>> import ppdist
    >>> rng = np.random.default_rng(0)
    >>> plots = pd.DataFrame(rng.uniform(0, 5000, (60, 2)), columns=["x", "y"])
    >>> plots["cover"] = rng.uniform(0, 1, 60)
    >>> terrain = np.sin(plots["x"] / 700) * np.cos(plots["y"] / 700)
    >>> plots["height"] = 10 + 5 * plots["cover"] + terrain + rng.normal(0, 0.3, 60)
    >>> model = ppdist.Model("height ~ cover", knots=30)
    >>> posterior = ppdist.fit(model, plots, method="laplace", draws=100)
    >>> round(posterior.summary().at["beta[cover]", "mean"])
    5
    """
    if not isinstance(model, Model):
        raise InputError(f"The first argument must be a ppdist.Model, not a {type(model).__name__}.")
    output = destination(store, "fit.zarr")
    replacing = Replace.asked(overwrite)
    reading = {"rasters": rasters, "coords": coords, "crs": crs, "nodata": nodata}
    sampling = {"sampling_weights": sampling_weights, "strata": strata, "cluster": cluster}
    settings: dict[str, Any] = {
        **reading,
        **sampling,
        "method": method,
        "chains": chains,
        "draws": draws,
        "ess": ess,
        "seed": seed,
        "confidential": confidential,
    }
    if not model.auto:
        return run_fit(plan_fit(model, plots, output, **settings), replacing, client)
    choosing = plan_choice(model, plots, output, **settings)
    posterior = run_fit(choosing.fit_plan(choosing.choose(replacing, client)), replacing, client)
    choosing.discard_records()
    return posterior
