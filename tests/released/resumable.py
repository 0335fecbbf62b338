"""Write `resumable1.tar.xz`: fits to lengthen, and fits and maps that were interrupted, all made by release 47fa128.

Only that release can run this script, which stops its jobs from the inside. From the repository's root:

    mkdir SCRATCH && git archive 47fa128 | tar -x -C SCRATCH
    PYTHONPATH=SCRATCH python tests/released/resumable.py

An archive that has been released is never written again. The tests import the cases and the calls from here.
"""

import contextlib
import json
import shutil
import tarfile
import tempfile
import warnings
from pathlib import Path
from unittest import mock

import numpy as np

import ppdist
from tests import making
from tests.released import archive

ARCHIVE = Path(__file__).resolve().with_name("resumable1.tar.xz")
FIRST_ARCHIVE = ARCHIVE.with_name("format1.tar.xz")
SHORT = 20  # draws in each chain of a finished fit, as in the first archive
LONG = 200  # draws in each chain of the other fits: two segments, and enough to compare posteriors
QUARTILES = [0.25, 0.5, 0.75]

_BINOMIAL = {"family": "binomial", "trials": "trees"}
_SEPARATE = {"family": "multinomial", "separate": True, "priors": {"beta": "N(0,4)"}}
_THREE_OUTCOMES = ["height ~ 1", "girth ~ 1", "elev ~ 1"]  # twelve parameters: more than eight take Hamiltonian moves
# The formula, the table, the model's options and the method.
MODELS = {
    "gaussian": ("height ~ elev", "plots.csv", {}, "mcmc"),
    "anisotropic": ("height ~ elev", "plots.csv", {"anisotropic": True}, "mcmc"),
    "frozen": ("height ~ elev", "plots.csv", {"adaptive": "mixture", "freeze": True}, "mcmc"),
    "counts": ("stems ~ elev", "counts.csv", {"family": "negative_binomial", "exposure": "area"}, "mcmc"),
    "nearest": ("dead ~ elev", "few.csv", _BINOMIAL | {"process": "nearest"}, "mcmc"),
    "separate": ("kind ~ elev", "counts.csv", _SEPARATE, "mcmc"),
    "hamiltonian": (_THREE_OUTCOMES, "outcomes.csv", {}, "mcmc"),
    "grid": ("present ~ elev", "counts.csv", {"family": "binomial"}, "laplace"),
    "variational": (_THREE_OUTCOMES, "outcomes.csv", {}, "laplace"),
}
FINISHED = ["counts", "nearest", "hamiltonian", "anisotropic", "separate"]
# The model, a folder under `progress/`, and the number of records that the job wrote there before it was stopped.
INTERRUPTED = [
    ("gaussian", "modes", 2),
    ("gaussian", "tuning", 6),
    ("frozen", "knots", 3),
    ("counts", "chains", 1),
    ("separate", "parts/1/design", 3),
    ("hamiltonian", "pilots", 10),
    ("grid", "design", 5),
    ("grid", "checks", 5),
    ("variational", "modes", 3),
    ("variational", "design", 5),
]
LAPLACE_OF_FIRST_ARCHIVE = ["tapered", "probit"]
# The number of tiles, out of four, that each map has. The last was stopped as it began to write the GeoTIFF.
MAPS = {"half.zarr": 2, "half.tif": 2, "tiled.tif": 4}


def store_name(model, stage="finished"):
    return f"{model}-{stage.replace('/', '-')}.zarr"


def fitted(model, store, draws, client):
    """The call that starts a fit, and that later finishes or lengthens it."""
    formula, table, options, method = MODELS[model]
    specification = ppdist.Model(formula, knots=5, **options)
    return ppdist.fit(
        specification, table, crs="EPSG:32633", store=store, method=method, chains=2, draws=draws, client=client
    )


def mapped(store, client):
    """The call that starts a map, and that later finishes it."""
    fit = store_name("anisotropic")
    return ppdist.predict_raster(fit, "elev.tif", store=store, tile=16, draws=2 * SHORT, client=client)


def scalar_draws(posterior):
    """The draws of every scalar parameter, by variable, as (chains × draws, scalars) arrays."""
    variables = posterior.draws.data_vars.items()
    return {name: values.to_numpy().reshape(values.shape[0] * values.shape[1], -1) for name, values in variables}


class Interruption(Exception):
    """Stops a job in the middle."""


@contextlib.contextmanager
def interrupted(folder, count):
    """Make the job in this block fail at its next record, once it has written `count` of them in `folder`."""
    from ppdist.io.store import Store

    put_record = Store.put_record
    written = []

    def put_or_fail(store, key, record):
        if len(written) == count:
            raise Interruption
        put_record(store, key, record)
        if (store.scope + key).startswith(f"{folder}/"):
            written.append(key)

    with (
        mock.patch.object(Store, "put_record", put_or_fail),
        mock.patch("ppdist.io.cog.write_cog", side_effect=Interruption),
        contextlib.suppress(Interruption),
        one_thread() as client,
    ):
        yield client
        raise SystemExit(f"The job ended before it had {count} records in {folder}.")


def one_thread():
    """A cluster inside this process, whose tasks therefore see the patches."""
    from ppdist.jobs.cluster import connect

    return connect(workers=1)


def describe(posterior):
    """What a resumed fit is compared with."""
    draws = scalar_draws(posterior)
    return {
        "quartiles": {name: np.quantile(values, QUARTILES, axis=0).tolist() for name, values in draws.items()},
        "log_marginal_likelihood": posterior.log_marginal_likelihood,
    }


def write_inputs():
    making.make_plots(40).to_csv("plots.csv", index=False)
    making.make_counts(60).to_csv("counts.csv", index=False)
    making.make_counts(18).to_csv("few.csv", index=False)  # the records of `nearest` have a value for each plot
    making.make_outcomes().to_csv("outcomes.csv", index=False)
    making.write_raster("elev.tif", making.make_layers()["elev"][60:80, 80:104])


def write_stores():
    with one_thread() as client:
        for model in FINISHED:
            fitted(model, store_name(model), SHORT, client)
    for model, stage, count in INTERRUPTED:
        with interrupted(stage, count) as client:
            fitted(model, store_name(model, stage), LONG, client)
    for store, count in MAPS.items():
        with interrupted("tiles", count) as client:
            mapped(store, client)


def write_undisturbed_results():
    """Run each call from start to end, into a temporary store, and keep what it gave."""
    with one_thread() as client:
        results = {model: describe(fitted(model, None, LONG, client)) for model in MODELS}
        whole = mapped(None, client)
        np.save("undisturbed-map.npy", [whole["mean"], whole["sd"]])
        with tempfile.TemporaryDirectory() as folder, contextlib.chdir(folder), tarfile.open(FIRST_ARCHIVE) as first:
            first.extractall(filter="data")
            for name in LAPLACE_OF_FIRST_ARCHIVE:
                shutil.rmtree(f"{name}/fit.zarr")
                results[name] = describe(archive.fitted(name, LONG, client))
    Path("undisturbed.json").write_text(json.dumps(results))


if __name__ == "__main__":
    if ARCHIVE.exists():
        raise SystemExit(f"{ARCHIVE.name} exists, and stays as it is.")
    with tempfile.TemporaryDirectory() as scratch, contextlib.chdir(scratch), warnings.catch_warnings(action="ignore"):
        write_inputs()
        write_stores()
        write_undisturbed_results()
        shutil.make_archive(str(ARCHIVE).removesuffix(".tar.xz"), "xztar")
