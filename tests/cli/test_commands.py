import json
import re
import subprocess
import sys
from functools import partial

import pandas as pd
import pytest
import rasterio
from matplotlib.image import imread
from typer.testing import CliRunner

from ppdist import Model, fit
from ppdist.cli.commands import app
from tests.cli.running import ppdist
from tests.making import CRS, VARIABLES, assert_within_sds, command, stacked


def invoke(*arguments, code=0):
    result = CliRunner().invoke(app, list(map(str, arguments)), catch_exceptions=False)
    assert result.exit_code == code, result.stderr
    return result


def test_fit_summary_predict_and_map(plots, posterior, rasters, reference_map, tmp_path):
    gap = pd.DataFrame({"x": [1.0]})
    pd.concat([plots, gap]).assign(id="007").to_csv(tmp_path / "plots.csv", index=False)
    formula = "height ~ scale(elev) + C(soil)"
    options = ["--formula", formula, "--crs", CRS, "--knots", 12, "--draws", 200, "--workers", 2, "--out", "fit.zarr"]
    fitted = ppdist("fit", "plots.csv", *options, cwd=tmp_path)
    assert "beta[C(soil)[T.2]]" in fitted.stdout and "Sampling" not in fitted.stdout
    assert "dropped 1 of 121 rows" in fitted.stderr and "800/800" in fitted.stderr

    store = tmp_path / "fit.zarr"
    assert invoke("summary", store).stdout == fitted.stdout
    assert json.loads(invoke("summary", store, "--json").stdout)["parameters"] == posterior.summary().to_dict("index")

    assert "120 of 121" in invoke("predict", store, tmp_path / "plots.csv", "--out", tmp_path / "out.csv").stdout
    predicted = pd.read_csv(tmp_path / "out.csv", dtype={"id": str})
    assert list(predicted) == [*plots, "id", *VARIABLES] and set(predicted["id"]) == {"007"}
    invoke("predict", store, tmp_path / "plots.csv", "--out", tmp_path / "out.csv")
    for own in ("\nx,y\n1,2\n", "stand,mean,sd,q50\r1,2,3,4\r"):
        (tmp_path / "own.csv").write_text(own)
        invoke("predict", store, tmp_path / "plots.csv", "--out", tmp_path / "own.csv", code=2)
    assert predicted["mean"].corr(predicted["height"]) > 0.7

    invoke("map", store, f"elev={rasters[0]}", rasters[1], "--draws", 60, "--out", tmp_path / "map.tif")
    with rasterio.open(tmp_path / "map.tif") as dataset:
        assert_within_sds(dataset.read(), stacked(reference_map), 1e-5)


@pytest.mark.parametrize(
    ("arguments", "cause"),
    [
        ("fit plots.csv --formula height~[red]x --out new.zarr", "[red]x"),
        ("fit absent.csv --formula height~1 --out new.zarr", "absent.csv does not exist"),
        ("fit plots.csv --formula height~1 --out new.zarr --prior tau2", "--prior takes NAME=SPEC"),
        ("fit plots.csv --formula height~1 --out new.zarr --prior beta=flat --prior beta=N(0,1)", "two priors"),
        ("fit plots.csv --formula height~1 --out new.zarr --knots -3", "--knots must be"),
        ("fit plots.csv --formula height~1 --out new.zarr --draws 0", "--draws must be"),
        ("fit plots.csv --formula height~1 --out new.zarr --coords x", "two different columns"),
        ("fit plots.csv --formula height~1 --out new.zarr --method variational", "not supported"),
        ("fit plots.csv --formula height~1 --out new.zarr --workers 0", "--workers must be"),
        ("fit plots.csv --formula height~1 --out plots.csv/new.zarr", "plots.csv"),
        ("summary plots.csv", "not a ppdist posterior"),
        ("predict FIT plots.csv --out plots.csv --overwrite", "is one of the inputs"),
        ("predict FIT sites.csv --out plots.csv", "already exists"),
        ("predict FIT plots.csv --out new.xlsx", "should end in .csv"),
        ("map FIT absent.tif --out new.tif", "absent.tif does not exist"),
        ("demo .", "the demo would replace it"),
    ],
)
def test_a_mistake_exits_with_2_and_leaves_nothing(arguments, cause, plots, posterior, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    plots.to_csv("plots.csv", index=False)
    result = invoke(*(posterior.store if word == "FIT" else word for word in arguments.split()), code=2)
    assert cause in result.stderr and not result.stdout
    assert [path.name for path in tmp_path.iterdir()] == ["plots.csv"]


def test_help_imports_nothing_heavy():
    script = "import sys, ppdist.cli.commands; print({'numpy', 'dask', 'numba', 'pydantic'} & set(sys.modules))"
    assert subprocess.check_output([sys.executable, "-c", script], text=True).strip() == "set()"
    assert all(command in invoke("--help").stdout for command in ("demo", "fit", "summary", "predict", "map"))


def test_a_script_needs_no_main_guard(plots, tmp_path):
    plots.to_csv(tmp_path / "plots.csv")
    (tmp_path / "script.py").write_text(
        "import ppdist.cluster.clients\nppdist.cluster.clients.MOST_THREADS = 0  # processes, as on a large machine\n"
        "print(ppdist.fit(ppdist.Model('height ~ 1', process='none'), 'plots.csv', draws=300))"
    )
    result = subprocess.run([sys.executable, "script.py"], cwd=tmp_path, capture_output=True, text=True, timeout=300)
    assert (result.stdout, result.stderr) == ("<Posterior of 'height ~ 1': 4 chains of 300 draws>\n", "")


def test_a_corner_of_the_demo(tmp_path, monkeypatch):
    monkeypatch.setattr("ppdist.demo.run.SIDE", 200)
    monkeypatch.setattr("ppdist.demo.run._PLOTS", 150)
    model = Model("sqrt(biomass) ~ cover", zeros=True, knots=9)  # the search is left to the whole demo's test
    monkeypatch.setattr("ppdist.demo.run.Model", lambda *_, **__: model)
    monkeypatch.setattr("ppdist.demo.run.fit", partial(fit, chains=1, method="ccd"))
    share = re.search(r"hold the truth at ([\d.]+)%", command("demo", tmp_path))
    assert 90 < float(share[1]) < 99.5 and imread(tmp_path / "map.png").std() > 0.1
