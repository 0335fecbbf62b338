"""The program, and the list of its commands."""

from typing import Annotated

import typer

import ppdist
from ppdist.cli import assessing, fitting, jobs, predicting
from ppdist.cli.help import GroupedHelp
from ppdist.cli.repeats import CheckedCommand

_COMMANDS = {
    "demo": jobs.demo,
    "fit": fitting.fit,
    "summary": fitting.summary,
    "predict": predicting.predict,
    "map": predicting.map_,
    "totals": predicting.totals,
    "propose": predicting.propose,
    "effects": assessing.effects,
    "validate": assessing.validate,
    "compare": assessing.compare,
    "report": assessing.report,
    "knots": fitting.knots,
    "run": jobs.run,
    "status": jobs.status,
}


class _Command(CheckedCommand, GroupedHelp):
    """A command that warns of repeated options, and lists its options by topic."""


app = typer.Typer(
    no_args_is_help=True,
    add_completion=False,
    pretty_exceptions_enable=False,
    rich_markup_mode=None,
    context_settings={"help_option_names": ["-h", "--help"]},
)
for _name, _function in _COMMANDS.items():
    app.command(_name, cls=_Command)(_function)


def _print_version(wanted: bool) -> None:
    if wanted:
        print(f"ppdist {ppdist.__version__}")
        raise typer.Exit


@app.callback()
def _program(
    version: Annotated[bool, typer.Option("--version", callback=_print_version, help="Show the version.")] = False,
) -> None:
    """Wall-to-wall maps with honest uncertainty, from field plots and covariate rasters."""
