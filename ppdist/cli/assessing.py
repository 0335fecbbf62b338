"""The commands that judge a fit."""

from dataclasses import replace
from typing import Any

import ppdist
from ppdist.cli.building import command
from ppdist.cli.output_options import JSON, out_option
from ppdist.errors import InputError
from ppdist.options import functions, kinds
from ppdist.options.declaration import Option, Topic


@command(
    *functions.VALIDATE,
    out_option("SCORES.csv", "Write each plot's prediction and scores.", required=False),
    JSON,
    functions.OVERWRITE,
    *functions.CLUSTER,
    loads="ppdist.assess.validation",
)
def validate(
    out: str | None, json: bool, overwrite: bool, workers: int | None, scheduler: str | None, **arguments: Any
) -> None:
    """Score a fit on plots that it has not seen, beside simpler methods."""
    from ppdist.cli.tables import validation_json, validation_text
    from ppdist.cluster.clients import running_on
    from ppdist.io.files.results import scores_file
    from ppdist.io.tables.delimited import write_delimited

    location = None if out is None else scores_file(out, [arguments["holdout"]], overwrite=overwrite)
    with running_on(workers, scheduler):
        validation = ppdist.validate(**arguments)
    if location is not None:
        write_delimited(validation.predictions, location)
    print(validation_json(validation) if json else validation_text(validation))


@command(*functions.COMPARE, JSON, loads="ppdist.assess.comparison")
def compare(json: bool, **arguments: Any) -> None:
    """Rank fits by leave-one-out prediction, and give their DIC and Gelfand and Ghosh's D."""
    from ppdist.cli.tables import comparison_json, comparison_text

    table = ppdist.compare(**arguments)
    print(comparison_json(table) if json else comparison_text(table))


@command(
    functions.POSTERIOR,
    Option("path", kinds.PATH, "The page to write.", Topic.OUTPUT, "REPORT.html", required=True, spelled="--out"),
    Option("map", kinds.PATH, "Show this map of the fit.", Topic.OUTPUT, "MAP"),
    Option("totals", kinds.PATH, "Show what 'ppdist totals' wrote.", Topic.OUTPUT, "TOTALS.csv"),
    replace(functions.HOLDOUT, help="Validate on these plots, and not by folds.", metavar="FILE", positional=False),
    *functions.SITE_TABLE,
    *functions.FOLDS,
    Option(
        "validated",
        kinds.SWITCH,
        "Test the fit on unseen plots.",
        Topic.VALIDATION,
        default=True,
        spelled="--validate/--no-validate",
    ),
    functions.SEED,
    functions.OVERWRITE,
    *functions.CLUSTER,
    loads="ppdist.assess.validation",
)
def report(
    posterior: str,
    path: str,
    map: str | None,
    totals: str | None,
    validated: bool,
    overwrite: bool,
    workers: int | None,
    scheduler: str | None,
    **arguments: Any,
) -> None:
    """Validate a fit, and write one HTML page on it with all its pictures."""
    from ppdist.cluster.clients import running_on
    from ppdist.report.page import Report

    design_is_given = any(arguments[name] is not None for name in ("holdout", "folds", "block"))
    if not validated and (design_is_given or arguments["method"] is not None):
        raise InputError(
            "`holdout=`, `folds=`, `block=` and `method=` say how to validate. Leave out `validated=False`."
        )
    page = Report.of(posterior, path, map, totals, overwrite=overwrite)
    validation = None
    # A confidential store has no plots to cross-validate, which is an error only if the user asked for that.
    if validated and (design_is_given or not page.fit.confidential):
        with running_on(workers, scheduler):
            validation = ppdist.validate(posterior, **arguments)
    page.write(validation)
    print(f"Report: {page.location}")
