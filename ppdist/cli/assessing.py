"""The commands that judge a fit."""

from typing import Annotated, Any

from typer import Argument, Option

import ppdist
from ppdist import defaults
from ppdist.cli.options import (
    Coords,
    Draws,
    Fit,
    Json,
    Nodata,
    Overwrite,
    Raster,
    Scheduler,
    Seed,
    SiteCrs,
    Workers,
    number_or_name,
)
from ppdist.cli.terminal import terminal
from ppdist.errors import InputError

Folds = Annotated[int | None, Option(metavar="K", help="For cross-validation. The default is 5.")]
Block = Annotated[
    str | None, Option(metavar="SIZE|auto", help="Hold out square blocks of this side, and not single plots.")
]
Method = Annotated[str | None, Option(metavar="M", help="For the folds' fits: mcmc or laplace. The fit's, by default.")]


def validate(
    store: Fit,
    holdout: Annotated[
        str | None, Argument(metavar="[HOLDOUT]", help="Plots that the fit has not seen. Else, cross-validation.")
    ] = None,
    raster: Raster = None,
    coords: Coords = None,
    crs: SiteCrs = None,
    nodata: Nodata = None,
    folds: Folds = None,
    block: Block = None,
    method: Method = None,
    out: Annotated[str | None, Option(metavar="SCORES.csv", help="Write each plot's prediction and scores.")] = None,
    json: Json = False,
    draws: Draws = defaults.SITE_DRAWS,
    seed: Seed = defaults.SEED,
    workers: Workers = None,
    scheduler: Scheduler = None,
    overwrite: Overwrite = False,
) -> None:
    """Score a fit on plots that it has not seen, beside simpler methods."""
    with terminal("ppdist.assess.validation"):
        from ppdist.cli.tables import validation_json, validation_text
        from ppdist.cluster.clients import running_on
        from ppdist.io.files.results import scores_file
        from ppdist.io.tables.delimited import write_delimited

        location = None if out is None else scores_file(out, [holdout], overwrite=overwrite)
        options: dict[str, Any] = {"rasters": raster, "coords": coords, "crs": crs, "nodata": nodata}
        options |= {"folds": folds, "method": method}
        with running_on(workers, scheduler):
            found = ppdist.validate(store, holdout, block=number_or_name(block), draws=draws, seed=seed, **options)
        if location is not None:
            write_delimited(found.predictions, location)
        print((validation_json if json else validation_text)(found))


def compare(
    stores: Annotated[list[str], Argument(metavar="FIT.zarr...", help="Fits of the same plots.")],
    json: Json = False,
    draws: Draws = defaults.SITE_DRAWS,
    seed: Seed = defaults.SEED,
) -> None:
    """Rank fits by leave-one-out prediction, and give their DIC and Gelfand and Ghosh's D."""
    with terminal("ppdist.assess.comparison"):
        from ppdist.cli.tables import comparison_json, comparison_text

        table = ppdist.compare(stores, draws=draws, seed=seed)
        print((comparison_json if json else comparison_text)(table))
        if not json and table["elpd_diff"].isna().any():
            print("A fit with no elpd_diff is not ranked: its place in this table means nothing.")
        if not json and table["DIC"].isna().any():
            print("DIC is left out where it has failed, as a negative pD shows. That does not affect elpd_loo.")


def report(
    store: Fit,
    out: Annotated[str, Option(metavar="REPORT.html", help="The page to write.")],
    mapped: Annotated[str | None, Option("--map", metavar="MAP", help="Show this map of the fit.")] = None,
    totals: Annotated[str | None, Option(metavar="TOTALS.csv", help="Show what 'ppdist totals' wrote.")] = None,
    holdout: Annotated[str | None, Option(metavar="FILE", help="Validate on these plots, and not by folds.")] = None,
    raster: Raster = None,
    coords: Coords = None,
    crs: SiteCrs = None,
    nodata: Nodata = None,
    folds: Folds = None,
    block: Block = None,
    method: Method = None,
    validated: Annotated[bool, Option("--validate/--no-validate", help="Test the fit on unseen plots.")] = True,
    seed: Seed = defaults.SEED,
    workers: Workers = None,
    scheduler: Scheduler = None,
    overwrite: Overwrite = False,
) -> None:
    """Validate a fit, and write one HTML page on it with all its pictures."""
    with terminal("ppdist.assess.validation"):
        from ppdist.cluster.clients import running_on
        from ppdist.report.page import Report

        if not validated and (holdout, folds, block, method) != (None,) * 4:
            raise InputError("--holdout, --folds, --block and --method say how to validate. Leave out --no-validate.")
        page, found = Report.of(store, out, mapped, totals, overwrite=overwrite), None
        options: dict[str, Any] = {"rasters": raster, "coords": coords, "crs": crs, "nodata": nodata}
        options |= {"folds": folds, "method": method}
        if validated and not (page.fit.confidential and (holdout, folds, block) == (None, None, None)):
            with running_on(workers, scheduler):
                found = ppdist.validate(store, holdout, block=number_or_name(block), seed=seed, **options)
        page.write(found)
        print(f"Report: {page.location}")
