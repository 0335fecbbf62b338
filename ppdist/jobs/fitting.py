"""The fit, from the user's table to a complete posterior store."""

import warnings
from collections.abc import Sequence
from typing import Any

import numpy as np
from distributed import Client

from ppdist.errors import FitWarning, InputError, require_choice, whole_number
from ppdist.inference.diagnostics import captured_share
from ppdist.inference.target import Target
from ppdist.io.location import PathLike
from ppdist.io.posterior import Posterior
from ppdist.io.posterior_store import PosteriorWriter, StoredFit
from ppdist.io.store import Store
from ppdist.io.tables import coordinate_names, read_table
from ppdist.jobs.chains import run_chains
from ppdist.jobs.cluster import connect
from ppdist.jobs.destination import destination
from ppdist.jobs.preparation import prepare
from ppdist.jobs.progress import log
from ppdist.model.spec import Model

METHODS = ("mcmc",)


def fit(
    model: Model,
    plots: Any,
    *,
    coords: Sequence[str] = ("x", "y"),
    crs: Any = None,
    store: PathLike | None = None,
    method: str = "mcmc",
    chains: int = 4,
    draws: int = 1000,
    seed: int = 0,
    overwrite: bool = False,
    client: Client | None = None,
) -> Posterior:
    """Fit a model to field plots. The chains start and tune themselves.

    Parameters
    ----------
    plots
        A CSV file, a DataFrame or a GeoDataFrame. Rows with missing values are dropped, with a warning.
    coords, crs
        The columns of east and north coordinates, and their CRS. A GeoDataFrame brings its own.
    store
        The Zarr store to write; a temporary one by default. If the same inputs started it, it is finished,
        or lengthened to `draws`. One from other inputs is replaced only with `overwrite`.
    draws
        Kept for each chain, after warm-up.
    client
        By default the active Dask client, or else this machine's cores.
    """
    if not isinstance(model, Model):
        raise InputError(f"The first argument must be a ppdist.Model, not a {type(model).__name__}.")
    require_choice("method", method, METHODS)
    chains, draws, seed = (
        whole_number("chains", chains, 1),
        whole_number("draws", draws, 10),
        whole_number("seed", seed, 0),
    )
    names = coordinate_names(coords)
    prepared = prepare(model, read_table(plots, "plots", names, crs), names)
    output = Store(destination(store, "fit.zarr"))
    inputs = prepared.inputs | {"method": method, "chains": chains, "seed": seed}
    facts = {"plots": prepared.plots.sites.shape[1], "dropped_rows": prepared.dropped}
    with connect(client) as cluster:
        writer = PosteriorWriter(output, prepared.model, chains, draws).begin(inputs, facts, overwrite=overwrite)
        if writer is None:
            log.info("%s already exists and holds this fit.", output.location)
        else:
            _complete(cluster, Target(writer.model, prepared.plots), writer, seed)
    posterior = Posterior(StoredFit.open(output))
    for note in posterior.notes():
        warnings.warn(note, FitWarning, stacklevel=2)
    return posterior


def _complete(client: Client, target: Target, writer: PosteriorWriter, seed: int) -> None:
    evaluations = run_chains(client, target, writer, seed)
    captured = None
    if target.model.process.chooses_knots:
        captured = captured_share(target.model, target.plots.sites, float(np.median(writer.read("posterior/phi"))))
    writer.finish({"evaluations": evaluations, "captured_share": captured})
