"""Options that would be ignored or misread, and results that would land on a user's file."""

import pandas as pd
import pytest
from typer.main import get_command

import ppdist
from ppdist.cli.commands import app
from ppdist.cli.repeats import CheckedCommand
from ppdist.jobs.job_file import read_job
from tests.making import command


def test_a_switch_is_true_or_false(posterior, plots, rasters, tmp_path):
    for call in (
        lambda: ppdist.fit(ppdist.Model("height ~ 1"), plots, overwrite="no"),
        lambda: ppdist.predict_raster(posterior, rasters, overwrite="no"),
        lambda: ppdist.predict_raster(posterior, rasters, exact="no"),
        lambda: ppdist.predict(posterior, plots, exact="no"),
        lambda: ppdist.write_report(posterior, tmp_path / "report.html", overwrite="no"),
    ):
        with pytest.raises(ppdist.InputError, match="True or False"):
            call()
    with pytest.raises(ppdist.InputError, match="`smoothness=` must be a number"):
        ppdist.Model("height ~ 1", kernel="matern", smoothness=True)


def test_a_store_is_not_named_like_another_format(posterior, plots, rasters, tmp_path):
    with pytest.raises(ppdist.InputError, match="should end in .zarr"):
        ppdist.fit(ppdist.Model("height ~ 1"), plots, store=tmp_path / "fit.nc")
    with pytest.raises(ppdist.InputError, match="should end in .zarr, .tif or .vrt"):
        ppdist.predict_raster(posterior, rasters, store=tmp_path / "map.jp2")


def test_options_that_would_do_nothing_are_refused(posterior, plots, tmp_path):
    plots.to_csv(table := tmp_path / "plots.csv", index=False)
    unvalidated = "report", posterior.store, "--no-validate", "--holdout", table, "--out", tmp_path / "report.html"
    assert "Leave out --no-validate" in command(*unvalidated, code=2)
    ranged = "knots", table, "--range", 1000, "--family", "poisson", "--out", tmp_path / "knots.csv"
    assert "leave them out" in command(*ranged, code=2)


def test_scores_do_not_replace_a_table_that_only_looks_like_them(posterior, tmp_path):
    (table := tmp_path / "own.csv").write_text("outcome,observed\noak,3\n")
    assert "already exists" in command("validate", posterior.store, "--out", table, code=2)


def test_quantiles_may_come_from_a_generator(posterior, plots):
    assert "q10" in ppdist.predict(posterior, plots[:2], quantiles=map(float, ["0.1"]), draws=20)


def test_advice_to_drop_dynamic_comes_only_where_that_helps():
    options = {"time": "year", "dynamic": True, "family": "poisson"}
    with pytest.raises(ppdist.InputError, match="Without `dynamic=True`"):
        ppdist.Model("stems ~ 1", **options)
    with pytest.raises(ppdist.InputError, match=r"regions\.$"):
        ppdist.Model("stems ~ 1", regions="zone", **options)


def test_seen_plots_count_however_many_share_a_place(posterior, plots, client):
    with pytest.warns(ppdist.InputWarning, match="60 held-out plots are at places"):
        ppdist.validate(posterior, pd.concat([plots[:20]] * 3), draws=20, client=client)


def test_empty_totals_are_named(posterior, rasters, client, tmp_path):
    totals = ppdist.predict_totals(posterior, rasters, draws=4, client=client)
    with pytest.raises(ppdist.InputError, match="no rows"):
        ppdist.write_report(posterior, tmp_path / "report.html", totals=totals[:0])


def test_totals_may_have_another_grid_than_the_map(tmp_path):
    sections = [
        '[model]\nformula = "height ~ 1"',
        '[fit]\nplots = "plots.csv"\nout = "fit.zarr"',
        '[map]\ngrid = "elev.tif"\ntile = 64\nout = "map.zarr"',
        '[totals]\nresolution = 100\nout = "totals.csv"',
    ]
    (tmp_path / "job.toml").write_text("\n".join(sections))
    assert set(read_job(tmp_path / "job.toml").totals) == {"resolution", "tile", "output"}


@pytest.mark.parametrize(
    "text",
    [
        "a = " + "[" * 5000 + "]" * 5000,
        "a = " + "{b = " * 5000 + "1" + "}" * 5000,
        "a" + ".b" * 100_000 + " = 1",
        "[a" + ".b" * 100_000 + "]",
    ],
    ids=["lists", "tables", "keys", "sections"],
)
def test_a_deeply_nested_job_file_is_named(tmp_path, text):
    (tmp_path / "job.toml").write_text(text)
    assert "job.toml has lists or tables nested too deeply" in command("run", tmp_path / "job.toml", code=2)


def test_an_option_with_two_values_gets_a_warning(posterior, plots, tmp_path):
    plots[:2].to_csv(sites := tmp_path / "sites.csv", index=False)
    outs = "--out", tmp_path / "first.csv", f"--out={tmp_path / 'last.csv'}"
    harmless = "--draws", 20, "--draws", "020", "--quantiles", 0.1, "--quantiles", 0.9, "--exact", "--exact"
    said = command("predict", posterior.store, sites, *outs, *harmless)
    assert said.count("Warning") == 1 and "--out is given more than once" in said
    assert (tmp_path / "last.csv").exists() and not (tmp_path / "first.csv").exists()
    said = command("report", tmp_path / "none.zarr", "--out", "r.html", "--validate", "--no-validate", code=2)
    assert "The last, --no-validate, is used." in said


def test_every_command_warns_of_repeated_options():
    assert all(isinstance(subcommand, CheckedCommand) for subcommand in get_command(app).commands.values())
