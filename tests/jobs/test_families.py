"""Presence, counts and classes, from a table to maps and files; and Laplace fits as jobs."""

import json
import os
from functools import partial
from xml.etree import ElementTree

import numpy as np
import pandas as pd
import pytest
import rasterio
import xarray as xr
from rio_cogeo import cog_validate
from typer.testing import CliRunner

import ppdist
from ppdist.cli.commands import app
from ppdist.cli.summaries import summary_text
from ppdist.cluster.clients import connect
from ppdist.inference.latent.target import LatentTarget
from ppdist.io.stores.maps.class_map import Palette
from ppdist.prediction.outputs.layout import MOST_LIKELY, Layout, Variable
from tests.cli import running
from tests.making import CRS, NORTH, WEST, make_counts, write_raster

LABELS = {"oak": "=Oak, <red>", "birch": "Björk", "pine": "pine & spruce"}
SHAPE = (40, 600)


@pytest.fixture(scope="module")
def layers(tmp_path_factory):
    folder = tmp_path_factory.mktemp("layers")
    rng = np.random.default_rng(0)
    values = {
        "elev": rng.normal(0, 1, SHAPE),
        "area": rng.uniform(1, 3, SHAPE),
        "trees": rng.integers(0, 9, SHAPE) * 1.0,
    }
    values["elev"][:5] = np.nan
    return {name: write_raster(folder / f"{name}.tif", layer) for name, layer in values.items()}


def read(path):
    with rasterio.open(path) as dataset:
        return dataset.read(1)


@pytest.fixture(scope="module")
def fit(client):
    def fit(formula, plots=None, *, store=None, draws=50, client=client, **options):
        model = ppdist.Model(formula, knots=6, **options)
        plots = make_counts() if plots is None else plots
        return ppdist.fit(model, plots, crs=CRS, store=store, method="laplace", chains=2, draws=draws, client=client)

    return fit


@pytest.fixture(scope="module")
def mapped(client):
    def mapped(*arguments, **options):
        result = ppdist.predict_raster(*arguments, draws=40, client=client, **options)
        return result.compute(scheduler="synchronous")

    return mapped


@pytest.fixture(scope="module")
def classes(fit):
    return fit("kind ~ elev", make_counts().replace({"kind": LABELS}), family="multinomial", baseline="Björk")


def test_classes_keep_their_labels(classes):
    assert list(classes.draws["class"]) == ["=Oak, <red>", "pine & spruce"]
    assert classes.summary().at["beta[pine & spruce,elev]", "q97.5"] < 0
    sites = make_counts(30, seed=3).assign(elev=[np.nan, *np.linspace(-3, 3, 29)])
    with pytest.warns(ppdist.InputWarning, match="missing"):
        found = ppdist.predict(classes, sites)
    assert found["mean"].dims == ("site", "class") and found["entropy"].dims == ("site",)
    np.testing.assert_allclose(found["mean"].sum("class")[1:], 1, rtol=1e-5)
    assert pd.isna(found["most_likely"][0].item())
    assert list(found["most_likely"][1:]) == list(found["mean"][1:].idxmax("class"))
    assert list(found["most_likely"][[1, -1]]) == ["pine & spruce", "Björk"]


def test_a_map_of_classes(classes, layers, mapped, tmp_path):
    zarr = mapped(classes, layers["elev"], store=tmp_path / "map.zarr", tile=37)
    tiff = mapped(classes, layers["elev"], store=tmp_path / "map.tif")
    names = ["=Oak, <red>", "Björk", "pine & spruce"]
    assert list(zarr["class"]) == names and zarr["q2.5"].dims == ("class", "y", "x")
    assert zarr["most_likely"].attrs["flag_values"] == [1, 2, 3]
    xr.testing.assert_allclose(zarr, tiff, atol=1e-5)
    np.testing.assert_array_equal(zarr["most_likely"][5:], zarr["mean"][:, 5:].argmax("class") + 1)
    assert np.isnan(zarr["entropy"][:5]).all()

    assert all(cog_validate(tmp_path / name, strict=True)[0] for name in ("map.tif", "map.class.tif"))
    with rasterio.open(tmp_path / "map.tif") as dataset:
        assert dataset.descriptions[1] == "mean[Björk]" and dataset.descriptions[-2:] == ("most_likely", "entropy")
    with rasterio.open(tmp_path / "map.class.tif") as dataset:
        np.testing.assert_array_equal(dataset.read(1, masked=True).astype(float).filled(np.nan), tiff["most_likely"])
        assert len({dataset.colormap(1)[code] for code in (1, 2, 3)}) == 3
        assert [dataset.tags(1)[f"CLASS_{code}"] for code in (1, 2, 3)] == names
        assert set(np.unique(dataset.read(1, out_shape=(20, 300)))) <= {1, 2, 3, 255}
    rasterio.shutil.copy(tmp_path / "map.class.tif", tmp_path / "seen.vrt", driver="VRT")  # what GDAL itself reads
    assert [entry.text for entry in ElementTree.parse(tmp_path / "seen.vrt").iter("Category")][1:] == names


def test_the_class_file_is_guarded_made_again_and_replaced_with_its_map(
    classes, layers, posterior, rasters, mapped, tmp_path
):
    (theirs := tmp_path / "map.class.tif").write_text("the user's own")
    with pytest.raises(ppdist.InputError, match="map.class.tif already exists"):
        mapped(classes, layers["elev"], store=tmp_path / "map.tif")
    assert theirs.read_text() == "the user's own"
    for _ in range(2):
        theirs.unlink()
        mapped(classes, layers["elev"], store=tmp_path / "map.tif")
    assert read(theirs).shape == SHAPE
    mapped(
        posterior, rasters, store=tmp_path / "map.tif", bounds=(WEST, NORTH - 2000, WEST + 2000, NORTH), overwrite=True
    )
    assert [path.name for path in tmp_path.iterdir()] == ["map.tif"]


def test_numeric_labels_are_the_codes_of_the_map(fit, layers, mapped, tmp_path):
    plots = make_counts().assign(kind=lambda table: table["kind"].map({"oak": 41.0, "birch": 0.0, "pine": 311.0}))
    with pytest.warns(ppdist.InputWarning, match="takes no knots"):
        posterior = fit("kind ~ elev", plots, family="multinomial", process="none")
    assert list(mapped(posterior, layers["elev"], store=tmp_path / "map.tif")["class"]) == ["0", "41", "311"]
    assert set(np.unique(read(tmp_path / "map.class.tif"))) - {41} == {0, 311, 65_535}


def test_a_count_is_the_rate_times_the_exposure_raster(fit, layers, mapped):
    posterior = fit("stems ~ elev", family="poisson", exposure="area")
    rate = mapped(posterior, layers["elev"], quantity="rate")
    count = mapped(posterior, [layers["elev"], layers["area"]])
    np.testing.assert_allclose(count["mean"], rate["mean"] * read(layers["area"]), rtol=1e-3)
    assert (count.attrs["quantity"], rate.attrs["quantity"]) == ("count", "rate")
    with pytest.raises(ppdist.InputError, match="'area' for the count .`quantity='rate'`"):
        mapped(posterior, layers["elev"])
    with pytest.raises(ppdist.InputError, match="no column 'area' for the count .`quantity='rate'`"):
        ppdist.predict(posterior, make_counts().drop(columns="area"))
    with pytest.raises(ppdist.InputError, match="cannot predict 'probability'"):
        mapped(posterior, layers["elev"], quantity="probability")

    in_hectares = fit("stems ~ elev + offset(log(area / 100))", family="poisson")
    np.testing.assert_allclose(
        mapped(in_hectares, layers["elev"], quantity="rate")["mean"], 100 * rate["mean"], rtol=1e-3
    )


def test_successes_are_the_probability_times_the_trials_raster(fit, layers, mapped, tmp_path):
    posterior = fit("dead ~ elev", family="binomial", trials="trees")
    trees = read(layers["trees"])
    trees[10, :2] = -1, 2.5
    with pytest.warns(ppdist.InputWarning, match="2 pixels have .* number of trials"):
        count = mapped(posterior, [layers["elev"], write_raster(tmp_path / "trees.tif", trees)], quantity="count")
    trees[10, :2] = np.nan
    np.testing.assert_allclose(count["mean"], mapped(posterior, layers["elev"])["mean"] * trees, rtol=1e-5)
    assert not (count["q97.5"] > trees).any()


def test_a_gaussian_offset_is_taken_off_and_put_back(fit):
    plots = make_counts().assign(total=lambda table: table["area"] + 100 * table["trees"])
    found = ppdist.predict(fit("total ~ elev + offset(100 * trees)", plots), plots)["mean"]
    np.testing.assert_allclose(
        found, ppdist.predict(fit("area ~ elev", plots), plots)["mean"] + 100 * plots["trees"], atol=2e-3
    )


def test_a_laplace_fit_goes_on_after_an_interruption_and_can_be_lengthened(fit, tmp_path, monkeypatch):
    run = partial(fit, "stems ~ elev", family="poisson")
    evaluate = LatentTarget.__call__
    calls = []

    def failing_once(target, position, near):
        calls.append(tuple(position))
        if len(calls) == 60:
            raise ZeroDivisionError
        return evaluate(target, position, near)

    with connect(workers=2) as other:
        whole = run(draws=130, client=other)
    monkeypatch.setattr(LatentTarget, "__call__", failing_once)
    with pytest.raises(ZeroDivisionError):
        run(store=tmp_path / "fit.zarr")
    run(store=tmp_path / "fit.zarr")
    evaluated = len(calls)
    longer = run(store=tmp_path / "fit.zarr", draws=130)
    assert len(calls) == evaluated + 32 and calls.count(calls[0]) == 1  # only the anchors again
    xr.testing.assert_allclose(longer.draws, whole.draws, rtol=1e-9)
    assert longer.laplace_error == pytest.approx(whole.laplace_error)


def test_chains_of_a_count_model_resume_where_they_stopped(client, tmp_path):
    run = partial(
        ppdist.fit, ppdist.Model("stems ~ 1", family="poisson", knots=4), make_counts(40), chains=1, client=client
    )
    run(draws=30, store=tmp_path / "fit.zarr")
    xr.testing.assert_identical(run(draws=120, store=tmp_path / "fit.zarr").draws, run(draws=120).draws)


def test_the_commands(layers, classes, tmp_path, monkeypatch):
    def command(line):
        result = CliRunner().invoke(app, line.split())
        assert result.exit_code == 0, result.output
        return result.stdout

    monkeypatch.chdir(tmp_path)
    make_counts().to_csv("plots.csv", index=False)
    options = "--family binomial --link probit --trials 4 --method laplace --knots 6 --draws 50 --workers 1"
    text = command(f"fit plots.csv --formula dead~elev --crs {CRS} {options} --out fit.zarr")
    assert "binomial, probit link, trials 4" in text and "Log marginal likelihood" in text and "rhat" not in text
    facts = json.loads(command("summary fit.zarr --json"))
    assert facts["method"] == "laplace" and 0 < facts["laplace_error"] < 1 and facts["log_marginal_likelihood"] < 0
    command("predict fit.zarr plots.csv --quantity count --out counts.csv")
    assert pd.read_csv("counts.csv")["q97.5"].max() == 4

    for _ in range(2):  # earlier predictions are replaced
        assert "120 of 120 sites" in command(f"predict {classes.store} plots.csv --out classes.csv")
    table = pd.read_csv("classes.csv")
    assert set(table["most_likely"]) == {"'=Oak, <red>", "Björk", "pine & spruce"}
    assert (table["q2.5[Björk]"] < table["mean[Björk]"]).all()

    job = '[model]\nformula = "kind ~ elev"\nfamily = "multinomial"\nbaseline = "oak"\nknots = 4\n'
    job += f'[fit]\nplots = "plots.csv"\ncrs = "{CRS}"\nmethod = "laplace"\nout = "job.zarr"\n'
    (tmp_path / "job.toml").write_text(job + f"[map]\nrasters = '{layers['elev']}'\ndraws = 20\nout = 'map.tif'\n")
    assert command("run job.toml --dry-run").count("Time estimate") == 2


def test_a_terminal_that_lacks_a_letter_still_gets_the_summary(classes):
    assert (
        "Bj\\xf6rk" in running.ppdist("summary", classes.store, env=os.environ | {"PYTHONIOENCODING": "ascii"}).stdout
    )


def test_control_characters_in_a_label_stay_text(fit):
    posterior = fit(
        "kind ~ 1", make_counts(40).replace({"birch": "\x1b[2Jbirch"}), family="multinomial", baseline="oak"
    )
    assert "beta[\\x1b[2Jbirch,Intercept]" in summary_text(posterior) and "\x1b" not in summary_text(posterior)
    sidecar = Palette(
        Layout((Variable(MOST_LIKELY, ""),), "class", tuple(posterior.draws["class"].to_numpy()))
    ).sidecar()
    assert [entry.text for entry in ElementTree.fromstring(sidecar).iter("Category")][1] == "\\x1b[2Jbirch"
