"""The declarations of options, against the functions that take them, and in help and messages."""

import inspect
import json
import logging
import subprocess
import sys
import tomllib

import pytest

import ppdist
from ppdist import progress
from ppdist.cli.terminal import terminal
from ppdist.cli.wording import with_flags, with_job_keys
from ppdist.errors import distance, warn
from ppdist.model.families.names import FAMILY_CLASSES
from ppdist.options import functions
from tests.making import command


@pytest.mark.parametrize(
    ("name", "options"),
    [
        ("fit", functions.FIT),
        ("predict", functions.PREDICT),
        ("predict_raster", functions.MAP),
        ("predict_totals", functions.TOTALS),
        ("validate", functions.VALIDATE),
        ("effects", functions.EFFECTS),
        ("propose", functions.PROPOSE),
        ("compare", functions.COMPARE),
    ],
)
def test_the_declarations_mirror_the_signatures(name, options):
    parameters = inspect.signature(getattr(ppdist, name)).parameters.values()
    defaults = {
        parameter.name: None if parameter.default is parameter.empty else parameter.default
        for parameter in parameters
        if parameter.name not in ("model", "client")
    }
    assert {option.name: option.default for option in options} == defaults


@pytest.mark.parametrize(
    ("name", "heading", "flag"),
    [
        ("fit", "Correlation function", "--two-ranges"),
        ("map", "Grid and extent", "--mask"),
        ("totals", "Zones", "--by"),
    ],
)
def test_help_is_grouped_by_topic(name, heading, flag):
    text = command(name, "--help")
    (section,) = (section for section in text.split("\n\n") if section.startswith(f"{heading}:"))
    assert flag in section and "`" not in text


def test_help_lists_the_registered_families():
    script = (
        "from ppdist.model.families.names import FAMILY_CLASSES; FAMILY_CLASSES['newcomer'] = 'Newcomer'\n"
        "from ppdist.cli.commands import app; app(['fit', '--help'])"
    )
    text = subprocess.check_output([sys.executable, "-c", script], text=True)
    assert all(name in text for name in [*FAMILY_CLASSES, "newcomer"])


@pytest.mark.parametrize(
    ("python", "flags", "job"),
    [
        ("`trials=`", "--trials", "trials"),
        ("`store=`", "--out", "out"),
        ("`process='nearest'`", "--process nearest", 'process = "nearest"'),
        ("`time_knots=3`", "--time-knots 3", "time_knots = 3"),
        ("`step='5 years'`", "--step '5 years'", 'step = "5 years"'),
        ("`dynamic=True`", "--dynamic", "dynamic = true"),
        ("`exact=False`", "no --exact", "exact = false"),
        ("`taper=None`", "no --taper", "no taper"),
        ("`overwrite=True`", "--overwrite", "--overwrite"),
        ("`nodata=-9999`", "--nodata -9999", "nodata = -9999"),
        ("`nodata={'elev': 65535}`", "--nodata elev=65535", "nodata = { elev = 65535 }"),
        ("`nodata={'a b': [1, 2]}`", "--nodata 'a b=1' --nodata 'a b=2'", 'nodata = { "a b" = [1, 2] }'),
        ("`priors={'tau2': 'IG(2,1)'}`", "--prior 'tau2=IG(2,1)'", 'priors = { tau2 = "IG(2,1)" }'),
        ("`coords=('lon', 'lat')`", "--coords lon,lat", 'coords = ["lon", "lat"]'),
        ("`rasters=['a.tif', 'b.tif']`", "--raster a.tif --raster b.tif", 'rasters = ["a.tif", "b.tif"]'),
        ("`formula='y ~ `a b`'`", "--formula 'y ~ `a b`'", 'formula = "y ~ `a b`"'),
    ],
)
def test_a_message_names_options_in_the_callers_terms(python, flags, job):
    message = f"The plot's `id` is odd. Use {python}, or the fit's {python}."
    assert with_flags(message) == message.replace(python, flags)
    assert with_job_keys(message) == message.replace(python, job)
    if " = " in job:
        assert tomllib.loads(job)


@pytest.mark.parametrize(
    "text", ["`client=`", "`unknown=3`", "`knots=my_table`", "`knots=...`", "`knots=={[1]}`", "`trials`", "trials=3"]
)
def test_anything_else_in_a_message_stays(text):
    assert with_flags(text) == with_job_keys(text) == text


def test_a_commands_own_spelling_comes_first():
    assert with_flags("`rasters=` or `rasters={'elev': 'a.tif'}`", functions.MAP) == "RASTERS or elev=a.tif"


def test_python_is_told_the_argument():
    with pytest.raises(ppdist.InputError, match="^`time_knots=` must be a whole number"):
        ppdist.Model("a ~ b", time="year", time_knots=0)
    with pytest.raises(ppdist.InputError, match="^`block=`, if not 'auto', must be a distance"):
        distance("block, if not 'auto',", -1)


def test_warnings_and_notices_are_reworded(capsys):
    with terminal("ppdist.errors", with_flags):
        warn("Try `exact=True`.")
        progress.log.log(logging.INFO, "Try `draws=10`.")
    assert capsys.readouterr().err == "Warning: Try --exact.\nTry --draws 10.\n"


def test_notes_are_reworded(posterior, monkeypatch):
    monkeypatch.setattr(ppdist.Posterior, "notes", lambda self: ["Try `process='nearest'`."])
    assert "Warning: Try --process nearest." in command("summary", posterior.store)
    assert json.loads(command("summary", posterior.store, "--json"))["notes"] == ["Try --process nearest."]
