"""Messages name an option as an argument in Python, and as a flag on the command line."""

import ast
import re
from pathlib import Path

import pytest
import typer.main

import ppdist
from ppdist.cli.commands import app
from ppdist.cli.wording import with_flags
from ppdist.io.missing.nodata import parse_nodata
from ppdist.io.missing.sentinels import Sentinel
from tests.making import command

PACKAGE = Path(ppdist.__file__).parent
PARAMETERS = [
    parameter for subcommand in typer.main.get_command(app).commands.values() for parameter in subcommand.params
]


def string_literals():
    """Yield the place and the text of each string outside `cli` and `options`, but for docstrings and declarations."""
    for path in sorted(PACKAGE.rglob("*.py")):
        relative = path.relative_to(PACKAGE)
        if relative.parts[0] in ("cli", "options"):
            continue
        nodes = list(ast.walk(ast.parse(path.read_text(encoding="utf-8"))))
        docstrings = {node.value for node in nodes if isinstance(node, ast.Expr)}
        declared_flags = {node.value for node in nodes if isinstance(node, ast.keyword) and node.arg == "spelled"}
        exempt = docstrings | declared_flags
        for node in nodes:
            if isinstance(node, ast.Constant) and isinstance(node.value, str) and node not in exempt:
                yield f"{relative}:{node.lineno}", node.value


def found_in_source(pattern):
    return [(place, match) for place, text in string_literals() for match in re.findall(pattern, text)]


def test_no_message_has_a_bare_flag():
    flags = {flag for parameter in PARAMETERS for flag in (*parameter.opts, *parameter.secondary_opts)}
    assert "--nodata" in flags
    assert [(place, flag) for place, flag in found_in_source(r"--[a-z][a-z-]*") if flag in flags] == []


def test_every_mention_is_of_a_declared_option():
    mentions = found_in_source(r"`(\w+)=")
    assert mentions
    unknown = [(place, name) for place, name in mentions if with_flags(f"`{name}=`") == f"`{name}=`"]
    # Only the command `knots` has `effective_range`, and only it can print the messages that name it.
    assert [(place, name) for place, name in unknown if name != "effective_range"] == []


def test_an_error_names_an_argument_in_python_and_a_flag_in_a_command(tmp_path):
    with pytest.raises(ppdist.InputError, match="`step=` goes with `dynamic=`"):
        ppdist.Model("height ~ elev", step=1)
    (tmp_path / "plots.csv").write_text("x,y,height,elev\n0,0,10,100\n")
    options = "--formula", "height ~ elev", "--step", 1, "--out", tmp_path / "fit.zarr"
    assert "--step goes with --dynamic" in command("fit", tmp_path / "plots.csv", *options, code=2)


@pytest.mark.parametrize(("code", "printed"), [(65535.0, "65535"), (-9999.0, "-9999"), (1e20, "1e+20")])
def test_the_advice_on_a_gap_works_in_both_spellings(code, printed):
    message = Sentinel(code, places=None, is_certain=True).message("elev")
    arguments = [ast.literal_eval(literal) for literal in re.findall(r"`nodata=(.*?)`", message)]
    words = re.findall(r"--nodata (\S+)\.", with_flags(message))
    assert words == [f"elev={printed}", "elev=none"]
    for advice in (arguments, words):
        assert [parse_nodata(value, ["elev"]) for value in advice] == [{"elev": [code]}, {"elev": None}]
