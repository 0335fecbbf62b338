"""The commands on real data, against independent fits."""

import json

import numpy as np
import pandas as pd
import pytest
import rasterio
from rio_cogeo import cog_validate

from ppdist import open_posterior
from tests.cli.running import ppdist
from tests.making import assert_within_sds


@pytest.fixture(scope="module")
def reference(data):
    return json.loads((data / "reference.json").read_text())["bcef"]


@pytest.fixture(scope="module")
def store(data, reference, tmp_path_factory):
    store = tmp_path_factory.mktemp("bcef") / "fit.zarr"
    ppdist(
        "fit",
        data / reference["plots"],
        "--knots",
        data / reference["knots"],
        *reference["arguments"],
        "--chains",
        2,
        "--draws",
        600,
        "--out",
        store,
    )
    return store


def assert_agrees(store, reference, notes=0):
    summary = json.loads(ppdist("summary", store, "--json").stdout)
    assert [note for note in summary["notes"] if "--process nearest" in note] == summary["notes"]
    assert len(summary["notes"]) == notes
    for name, expected in reference["posterior"].items():
        assert summary["parameters"][name]["mean"] == pytest.approx(expected["mean"], abs=0.25 * expected["sd"])
        assert summary["parameters"][name]["sd"] == pytest.approx(expected["sd"], rel=0.25)


def test_the_posterior_agrees(store, reference):
    assert_agrees(store, reference, notes=1)


def test_held_out_plots(store, data, tmp_path):
    ppdist("predict", store, data / "bcef_holdout.csv", "--out", tmp_path / "predicted.csv")
    table = pd.read_csv(tmp_path / "predicted.csv")
    assert np.sqrt(((table["mean"] - table["FCH"]) ** 2).mean()) == pytest.approx(4.78, abs=0.03)
    assert 0.94 <= table["FCH"].between(table["q2.5"], table["q97.5"]).mean() <= 0.975


@pytest.mark.thorough
def test_the_nearest_process_is_sharper(data, reference, tmp_path):
    options = ["--formula", "FCH ~ PTC", "--process", "nearest", "--knots", 25, "--method", "laplace", "--chains", 1]
    ppdist("fit", data / reference["plots"], *options, "--out", tmp_path / "fit.zarr")
    ppdist("predict", tmp_path / "fit.zarr", data / "bcef_holdout.csv", "--out", tmp_path / "predicted.csv")
    table = pd.read_csv(tmp_path / "predicted.csv")
    assert np.sqrt(((table["mean"] - table["FCH"]) ** 2).mean()) <= 4.08
    assert 0.93 <= table["FCH"].between(table["q2.5"], table["q97.5"]).mean() <= 0.97


@pytest.mark.thorough
def test_the_map(store, data, tmp_path):
    for name, options in {"tuned.tif": [], "exact.tif": ["--exact"]}.items():
        ppdist("map", store, data / "bcef_ptc.tif", "--draws", 40, "--out", tmp_path / name, *options)
    assert cog_validate(tmp_path / "tuned.tif", strict=True)[0]
    with rasterio.open(tmp_path / "tuned.tif") as tuned, rasterio.open(data / "bcef_ptc.tif") as source:
        assert (tuned.crs, tuned.transform, tuned.shape) == (source.crs, source.transform, source.shape)
        values = tuned.read()
    assert np.isfinite(values).sum(axis=(1, 2)).tolist() == [84_144] * 5
    with rasterio.open(tmp_path / "exact.tif") as exact:
        assert_within_sds(values, exact.read(), 0.01)


@pytest.mark.thorough
@pytest.mark.parametrize("method", ["mcmc", "laplace"])
def test_hemlock_agrees(data, method, tmp_path):
    reference = json.loads((data / "reference.json").read_text())["hemlock"]
    pd.read_csv(data / reference["plots"])[: reference["first_rows"]].to_csv(tmp_path / "plots.csv", index=False)
    options = ["--knots", data / reference["knots"], "--method", method, "--chains", 2, *reference["arguments"]]
    ppdist("fit", tmp_path / "plots.csv", *options, "--out", tmp_path / "fit.zarr")
    assert_agrees(tmp_path / "fit.zarr", reference)


@pytest.mark.thorough
@pytest.mark.parametrize("name", ["bartlett", "pm10"])
def test_several_processes_agree(data, name, tmp_path):
    """These chains are short, so their own error is allowed for. benchmarks/references.py runs the whole fits."""
    reference = json.loads((data / "reference.json").read_text())[name]
    knots = ["--knots", data / reference["knots"]] if "knots" in reference else []
    options = [*knots, *reference["arguments"], "--chains", 1, "--draws", 700, "--workers", 1]
    ppdist("fit", data / reference["plots"], *options, "--out", tmp_path / "fit.zarr")
    table = open_posterior(tmp_path / "fit.zarr").summary()
    for parameter, expected in reference["posterior"].items():
        error = table.at[parameter, "ess_bulk"] ** -0.5
        assert error < 0.12
        assert table.at[parameter, "mean"] == pytest.approx(expected["mean"], abs=(0.25 + 2 * error) * expected["sd"])
        assert table.at[parameter, "sd"] == pytest.approx(expected["sd"], rel=0.25 + 4 * error)
