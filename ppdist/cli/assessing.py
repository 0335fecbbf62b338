"""The commands that judge a fit."""

import os
from pathlib import Path
from typing import Any

import ppdist
from ppdist.cli.building import command
from ppdist.cli.output_options import JSON, out_option
from ppdist.errors import InputError
from ppdist.options import functions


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
        validation = _resumably(arguments)
    if location is not None:
        write_delimited(validation.predictions, location)
    print(validation_json(validation) if json else validation_text(validation))


def _resumably(arguments: dict[str, Any]) -> "ppdist.Validation":
    """Validate, with a working store beside a fit on this machine if that folder can be written to.

    The store's name follows the arguments, so that different validations of one fit can run at once.
    """
    from ppdist.io.files.fingerprint import digest
    from ppdist.io.files.location import Location
    from ppdist.io.stores.store import working_store

    fit = Location.of(arguments["posterior"])
    if arguments.get("store") is None and fit.is_local and os.access(Path(fit.url).parent, os.W_OK):
        own = digest({name: value for name, value in arguments.items() if name != "posterior"})[:8]
        arguments = arguments | {"store": working_store(fit.extended(f".validation-{own}")).url}
    return ppdist.validate(**arguments)


@command(*functions.EFFECTS, *functions.EFFECT_FILES, functions.OVERWRITE, loads="ppdist.jobs.effect_files")
def effects(out: str | None, plot: str | None, overwrite: bool, **arguments: Any) -> None:
    """Show what each covariate does, how much it matters, and how the variance divides."""
    from ppdist.cli.tables import effects_text
    from ppdist.jobs.effect_files import EffectFiles

    files = EffectFiles.of(out, plot, overwrite=overwrite)
    found = ppdist.effects(**arguments)
    files.write(found)
    print(effects_text(found, files.table, files.picture))


@command(*functions.COMPARE, JSON, loads="ppdist.assess.comparison")
def compare(json: bool, **arguments: Any) -> None:
    """Rank fits by leave-one-out prediction, and give their DIC and Gelfand and Ghosh's D."""
    from ppdist.cli.tables import comparison_json, comparison_text

    table = ppdist.compare(**arguments)
    print(comparison_json(table) if json else comparison_text(table))


@command(*functions.REPORT, functions.OVERWRITE, *functions.CLUSTER, loads="ppdist.assess.validation")
def report(
    posterior: str,
    path: str,
    map: str | None,
    totals: str | None,
    zones: str | None,
    units: str | None,
    validated: bool,
    overwrite: bool,
    workers: int | None,
    scheduler: str | None,
    **arguments: Any,
) -> None:
    """Validate a fit, and write one HTML page on it with all its pictures."""
    from ppdist.cluster.clients import running_on
    from ppdist.report.page import Report

    design_is_given = any(arguments[name] is not None for name in ("holdout", "folds", "block", "cluster"))
    if not validated and (design_is_given or arguments["method"] is not None):
        raise InputError(
            "`holdout=`, `folds=`, `block=` and `method=` say how to validate. Leave out `validated=False`."
        )
    page = Report.of(posterior, path, map, totals, zones, units, overwrite=overwrite)
    validation = None
    # A confidential store has no plots to cross-validate, which is an error only if the user asked for that.
    if validated and (design_is_given or not page.fit.confidential):
        with running_on(workers, scheduler):
            validation = _resumably(arguments | {"posterior": posterior})
    verdict = page.write(validation, arguments | {"validated": validated})
    print(f"{verdict}\nReport: {page.location}")
