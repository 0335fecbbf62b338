"""What release 47fa128 began, this one must lengthen or finish with the same call, and without starting over.

The tests use only the public interface and the stores' files. They compare results within Monte Carlo error, so they
hold on another processor, and for a sampler that draws other random numbers.
"""

import contextlib
import json
import os
import sys
import tarfile
from pathlib import Path

import numpy as np
import pytest
import zarr

import ppdist
from tests.released import archive, resumable
from tests.released.resumable import LONG, SHORT

pytestmark = pytest.mark.filterwarnings("ignore::ppdist.InputWarning")  # of the rows with gaps

STANDARD_ERRORS = 4.5  # a normal error exceeds this once in 150,000, and there are some hundreds of comparisons
FEWEST_EFFECTIVE_DRAWS = 50  # a round number, which keeps a stuck chain from widening its own tolerance
GROUPS = ["posterior", "sample_stats", "latent"]
# Work that was done again would have the same values. So this is added to one stored variable, and must stay there.
MARK = 1000


@pytest.fixture(scope="module")
def unpacked(tmp_path_factory):
    """Both archives in one folder. No two tests write to the same store."""
    folder = tmp_path_factory.mktemp("resumable")
    for path in (resumable.FIRST_ARCHIVE, resumable.ARCHIVE):
        with tarfile.open(path) as stored:
            stored.extractall(folder, filter="data")
    return folder


@pytest.fixture
def undisturbed(unpacked, monkeypatch):
    """What the release gave for each model when nothing stopped it. This also enters the archives' folder."""
    monkeypatch.chdir(unpacked)
    return json.loads(Path("undisturbed.json").read_text())


@pytest.fixture(scope="module")
def watch_files():
    """A context manager that collects the paths which any thread of this process opens, the `client`'s included."""
    watches = []

    def note(event, arguments):
        if watches and event == "open" and isinstance(arguments[0], str | os.PathLike):
            watches[0].add(Path(arguments[0]).absolute())

    @contextlib.contextmanager
    def watch():
        watches.append(set())
        try:
            yield watches[0]
        finally:
            watches.clear()

    sys.addaudithook(note)
    return watch


def versions(paths):
    """Each file's time of writing and content. The archives' times are in the past, so any rewriting changes this."""
    return {path: (path.stat().st_mtime_ns, path.read_bytes()) for path in paths if path.is_file()}


def records_of(store):
    return [path for path in Path(store).absolute().glob("progress/*/**/*") if path.is_file()]


def last_records(store, chain):
    """The record of a chain's last segment, for each separate logit that has one. Its name is the number of draws."""
    folders = Path(store).absolute().glob(f"progress/**/chains/{chain}")
    return [max(folder.iterdir(), key=lambda record: int(record.name)) for folder in folders]


def stored_draws(store):
    """Where the draws are that the chains' records vouch for, as pairs of an array's path and an index into it."""
    root = Path(store)
    arrays = [path.parent for group in GROUPS for path in root.glob(f"{group}/*/zarr.json")]
    by_draw = [path for path in arrays if zarr.open_array(path).metadata.dimension_names[:2] == ("chain", "draw")]
    for chain in range(2):
        for record in last_records(store, chain):
            owner = record.parents[2]  # `progress`, or `progress/parts/N` for one of several separate logits
            part = [int(owner.name)] if owner.name.isdecimal() else []
            for path in by_draw:
                yield path, (chain, slice(int(record.name)), *part)


def assert_were_read(records, opened):
    """The job must read the records of its preparation, as far as that holds on every processor.

    Those in `design` and `refined` are named by a digest of the points evaluated. Other rounding leads a design from
    the same start to other points, and `refined` begins only where that search ends.
    """
    for folder in {record.parent for record in records}:
        was_read = [record in opened for record in records if record.parent == folder]
        if folder.name == "design":
            assert any(was_read), folder
        elif folder.name != "refined" and folder.parent.name != "chains":
            assert all(was_read), folder
    assert {record for record in records if record.match("refined/coefficients")} <= opened


def assert_agrees(posterior, expected):
    """Each quartile of the undisturbed fit must have its share of the draws below it."""
    effective = np.clip(posterior.summary()["ess_bulk"].min(), FEWEST_EFFECTIVE_DRAWS, 2 * LONG)
    draws = resumable.scalar_draws(posterior)
    for name, quartiles in expected["quartiles"].items():
        assert np.isfinite(draws[name]).all(), name
        for share, quartile in zip(resumable.QUARTILES, quartiles, strict=True):
            tolerance = STANDARD_ERRORS * np.sqrt(2 * share * (1 - share) / effective)  # both fits have an error
            assert (draws[name] < quartile).mean(axis=0).max() < share + tolerance, name
            assert (draws[name] <= quartile).mean(axis=0).min() > share - tolerance, name
    if expected["log_marginal_likelihood"] is not None:
        # A difference of 1 counts as barely worth a mention between two models.
        assert posterior.log_marginal_likelihood == pytest.approx(expected["log_marginal_likelihood"], abs=1)


def on_its_knots(store, client):
    """The quartiles of a fresh fit on a frozen fit's knots, which must be the likeliest of its pilots' layouts.

    The last pilot's layout is random, and the posterior follows the layout. So the release's own result cannot serve.
    """
    _, knots = max(json.loads(path.read_text()) for path in Path(store, "progress", "knots").iterdir())
    np.testing.assert_allclose(zarr.open_array(Path(store, "latent", "knots"))[:], knots)
    formula, table, _, _ = resumable.MODELS["frozen"]
    priors = json.loads(Path(store, "zarr.json").read_text())["attributes"]["model"]["priors"]
    model = ppdist.Model(formula, knots=np.array(knots), priors=priors)
    fresh = ppdist.fit(model, table, crs="EPSG:32633", chains=2, draws=LONG, seed=1, client=client)
    draws = resumable.scalar_draws(fresh)
    quartiles = {name: np.quantile(each, resumable.QUARTILES, axis=0) for name, each in draws.items()}
    return {"quartiles": quartiles, "log_marginal_likelihood": None}


@pytest.fixture
def resume(undisturbed, watch_files, client):
    """A function that repeats a fit's call, and checks all that is promised of the result."""

    def check(model, store, call):
        records = versions(records_of(store))
        assert records
        # A Laplace fit has no state to go on from, and leaves these records empty.
        states = {path for chain in range(2) for path in last_records(store, chain) if json.loads(path.read_text())}
        draws = []
        for path, index in stored_draws(store):
            array = zarr.open_array(path, mode="r+")
            if path.name == "lp":
                array[index] += MARK
            draws.append((path, index, array[index]))

        with watch_files() as opened:
            posterior = call()

        assert versions(records) == records
        assert_were_read(records, opened)
        assert states <= opened
        for path, index, before in draws:
            np.testing.assert_array_equal(zarr.open_array(path)[index], before, err_msg=str(path))
        assert posterior.draws.sizes["draw"] == LONG
        assert_agrees(posterior, on_its_knots(store, client) if model == "frozen" else undisturbed[model])

    return check


@pytest.mark.parametrize("model", resumable.FINISHED)
def test_finished_chains_are_lengthened(model, resume, client):
    store = resumable.store_name(model)
    assert ppdist.open_posterior(store).draws.sizes["draw"] == SHORT
    resume(model, store, lambda: resumable.fitted(model, store, LONG, client))


@pytest.mark.parametrize("name", resumable.LAPLACE_OF_FIRST_ARCHIVE)
def test_a_finished_laplace_fit_is_lengthened(name, resume, client):
    resume(name, f"{name}/fit.zarr", lambda: archive.fitted(name, LONG, client))


@pytest.mark.parametrize(("model", "stage", "count"), resumable.INTERRUPTED)
def test_an_interrupted_fit_is_finished(model, stage, count, resume, client):
    store = resumable.store_name(model, stage)
    assert sum(path.is_file() for path in Path(store, "progress", stage).rglob("*")) == count
    with pytest.raises(ppdist.InputError):
        ppdist.open_posterior(store)
    resume(model, store, lambda: resumable.fitted(model, store, LONG, client))


@pytest.mark.parametrize(("store", "count"), resumable.MAPS.items())
def test_an_interrupted_map_is_finished_around_its_tiles(store, count, tmp_path, monkeypatch, client):
    with tarfile.open(resumable.ARCHIVE) as stored:  # afresh, since another test lengthens the fit of these maps
        stored.extractall(tmp_path, filter="data")
    monkeypatch.chdir(tmp_path)
    working = Path(f"{store}.partial.zarr" if store.endswith(".tif") else store)
    tiles = [int(record.name.partition("_")[0]) for record in working.glob("progress/tiles/*")]
    assert len(tiles) == count
    windows = [np.s_[16 * (tile // 2) : 16 * (tile // 2 + 1), 16 * (tile % 2) : 16 * (tile % 2 + 1)] for tile in tiles]
    medians = zarr.open_array(working / "q50", mode="r+")
    for window in windows:
        medians[window] += MARK
    before = {name: zarr.open_array(working / name)[:] for name in ("mean", "sd", "q2.5", "q50", "q97.5")}

    after = resumable.mapped(store, client).load()

    for name, values in before.items():
        for window in windows:
            np.testing.assert_array_equal(after[name][window], values[window], err_msg=name)
    mean, sd = np.load("undisturbed-map.npy")
    for name, expected in {"mean": mean, "sd": sd}.items():
        np.testing.assert_array_equal(np.isnan(after[name]), np.isnan(expected))
        # The other tiles have the same noise as in the release, and are not integrated as those of a new map are.
        assert np.nanmax(np.abs(after[name] - expected) / sd) < 0.002
    assert after.attrs["mapped_pixels"] == np.isfinite(mean).sum()
    assert working.exists() == store.endswith(".zarr")
