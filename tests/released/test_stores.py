"""What a released version stored must open in this one, and mean the same."""

import json
import shutil
import tarfile
from pathlib import Path

import numpy as np
import pytest
import rasterio
import xarray as xr

import ppdist
from ppdist.io.claim import FORMAT
from ppdist.io.posterior import stored_fit
from tests.making import command
from tests.released import archive


@pytest.fixture(scope="module")
def unpacked(tmp_path_factory):
    """The archives of all formats in one folder. No two have a case of the same name."""
    folder = tmp_path_factory.mktemp("released")
    for version in range(1, FORMAT + 1):
        with tarfile.open(Path(__file__).with_name(f"format{version}.tar.xz")) as stored:
            stored.extractall(folder, filter="data")
    return folder


@pytest.fixture
def expected(unpacked, name, monkeypatch):
    monkeypatch.chdir(unpacked)
    return json.loads(Path(name, "expected.json").read_text())


@pytest.mark.parametrize("name", archive.cases())
def test_a_posterior_has_its_parameters_and_predicts_as_it_did(name, expected):
    means = ppdist.open_posterior(f"{name}/fit.zarr").summary()["mean"]
    assert means.to_dict() == pytest.approx(expected["means"], rel=1e-9)
    found, before = archive.predicted(name), np.array(expected["predicted"])
    errors = (found - before) / before[1] / np.sqrt(2 / archive.DRAWS)
    assert np.abs(errors[0]).max() < 4
    assert np.abs(np.median(errors[1])) < 4  # a lone SD of a heavy tail is noisier than that


@pytest.mark.parametrize("name", archive.MAPPED)
def test_a_map_opens_and_is_known_as_that_of_its_fit(name, expected):
    path = f"{name}/{archive.MAPPED[name]}"
    if path.endswith(".tif"):
        with rasterio.open(path) as dataset:
            sds = dataset.read([k + 1 for k, band in enumerate(dataset.descriptions) if band.startswith("sd")])
    else:
        sds = xr.open_zarr(path)["sd"].to_numpy()
    assert np.nansum(sds, dtype=float) == pytest.approx(expected["mapped"]["sum"])
    assert json.loads(command("status", path, "--json"))["complete"]
    ppdist.write_report(f"{name}/fit.zarr", f"{name}.html", map=path)
    assert f"{expected['mapped']['pixels']:,}" in Path(f"{name}.html").read_text()


@pytest.mark.parametrize("name", [each for each in archive.cases() if each != "degrees"])  # that one is confidential
def test_a_posterior_keeps_its_plots(name, expected):
    fit, plots = stored_fit(f"{name}/fit.zarr"), archive.cases()[name][1]
    outcome = fit.model.loading.outcomes[0]
    kept, given = (each.dropna(subset=outcome).sort_values("x") for each in (fit.columns.frame(fit.model), plots))
    np.testing.assert_allclose(kept[["x", "y"]], given[["x", "y"]])
    assert sorted(kept[outcome]) == pytest.approx(sorted(given[outcome]))


@pytest.mark.filterwarnings("ignore::ppdist.InputWarning")  # of the rows with gaps
@pytest.mark.parametrize("name", archive.cases())
def test_the_same_call_knows_a_store_as_its_own(name, expected):
    assert archive.fitted(name).summary()["mean"].to_dict() == pytest.approx(expected["means"], rel=1e-9)
    if name in archive.MAPPED:
        assert float(archive.mapped(name)["sd"].astype(float).sum()) == pytest.approx(expected["mapped"]["sum"])


@pytest.mark.filterwarnings("ignore::ppdist.InputWarning")
@pytest.mark.parametrize("name", ["gaussian", "dynamic", "adaptive", "local", "groups"])
def test_a_chain_goes_on_from_its_records(name, expected, tmp_path, monkeypatch, client):
    before = ppdist.open_posterior(f"{name}/fit.zarr").draws["beta"]
    shutil.copytree(name, tmp_path / name)
    monkeypatch.chdir(tmp_path)
    after = archive.fitted(name, draws=24, client=client).draws["beta"]
    assert after.sizes["draw"] == 24 and after[:, :20].equals(before)


@pytest.mark.parametrize(
    ("store", "parts", "size"),
    [
        ("gaussian/fit.zarr", "latent/knots/c/0/0", None),
        ("gaussian/fit.zarr", "posterior/coefficient/c/0", None),
        ("gaussian/fit.zarr", "posterior/draw/c/0", None),
        ("gaussian/fit.zarr", "latent/knot_values/c/1/0/0", 100),
        ("gaussian/map.zarr", "sd/c/1/1", None),
        ("gaussian/map.zarr", "*/c/1/1", None),
        ("gaussian/map.zarr", "mean/c/1/1", 100),
        ("gaussian/map.zarr", "x/c/0", None),
        ("dynamic/times.zarr", "q50/c/2/0/1", None),
        ("dynamic/times.zarr", "time/c/0", None),
        ("classes/map.tif", "", 12_000),
    ],
)
def test_a_part_that_is_lost_or_cut_is_noticed_without_checksums(unpacked, tmp_path, monkeypatch, store, parts, size):
    name = store.partition("/")[0]
    shutil.copytree(unpacked / name, tmp_path / name)
    for raster in unpacked.glob("*.tif"):
        shutil.copy(raster, tmp_path)
    monkeypatch.chdir(tmp_path)
    for part in Path().glob(f"{store}/{parts}".rstrip("/")):
        part.unlink() if size is None else part.write_bytes(part.read_bytes()[:size])
    assert "is damaged" in command("status", store, code=2)
    if store.endswith(("map.zarr", "times.zarr")):
        before = xr.open_zarr(unpacked / store)
        xr.testing.assert_equal(
            archive.mapped(name)["sd"].isnull().reset_coords(drop=True), before["sd"].isnull().reset_coords(drop=True)
        )
        assert json.loads(command("status", store, "--json"))["complete"]
