"""The commands and their arguments. Each imports what it needs when it runs, so that --help answers at once."""

import re
from pathlib import Path
from typing import Annotated, Any

import typer
from typer import Argument, Option

import ppdist
from ppdist import defaults
from ppdist.cli.terminal import terminal
from ppdist.errors import InputError

app = typer.Typer(
    no_args_is_help=True,
    add_completion=False,
    pretty_exceptions_enable=False,
    rich_markup_mode=None,
    context_settings={"help_option_names": ["-h", "--help"]},
)

Fit = Annotated[str, Argument(metavar="FIT.zarr", help="The store that 'ppdist fit' wrote.")]
Plots = Annotated[str, Argument(metavar="PLOTS", help="A CSV file of plots.")]
Coords = Annotated[str, Option(metavar="X,Y", help="The columns of east and north coordinates.")]
Crs = Annotated[str | None, Option("--crs", metavar="CRS", help="Of the coordinates, such as EPSG:3338.")]
Kernel = Annotated[str, Option(metavar="K", help="exponential, matern, spherical or gaussian.")]
Smoothness = Annotated[float | None, Option(metavar="NU", help="For matern, if it is not to be estimated.")]
Family = Annotated[str, Option(metavar="F", help="gaussian, binomial, poisson, negative_binomial or multinomial.")]
Trials = Annotated[str | None, Option(metavar="COL|N", help="For binomial: the trials, if not 1.")]
Seed = Annotated[int, Option(metavar="N", help="The same seed gives the same result.")]
Draws = Annotated[int, Option(metavar="N", help="Posterior draws to use, in total.")]
Quantity = Annotated[
    str | None,
    Option(metavar="Q", help="For counts: count or rate. For binomial: probability or count. Or coefficients."),
]
Derive = Annotated[
    list[str] | None, Option(metavar="NAME=EXPR", help="A function of the outcomes, such as 'total=oak+pine'.")
]
Exact = Annotated[bool, Option("--exact", help="Use the direct formula. The default is within 0.001 SDs of it.")]
Overwrite = Annotated[bool, Option("--overwrite", help="Replace an existing result.")]
Workers = Annotated[int | None, Option(metavar="N", help="Cores to use on this machine. All, by default.")]
Scheduler = Annotated[str | None, Option(metavar="ADDRESS", help="Run on this Dask scheduler's workers.")]


def _print_version(wanted: bool) -> None:
    if wanted:
        print(f"ppdist {ppdist.__version__}")
        raise typer.Exit


@app.callback()
def _options(
    version: Annotated[bool, Option("--version", callback=_print_version, help="Show the version.")] = False,
) -> None:
    """Wall-to-wall maps with honest uncertainty, from field plots and covariate rasters."""


@app.command()
def demo(
    folder: Annotated[Path, Argument(metavar="DIR", help="Where to write.")] = Path("ppdist-demo"),
    workers: Workers = None,
) -> None:
    """Simulate a forest of 4 million pixels, fit it, map it, and draw the result."""
    with terminal(cluster=True):
        from ppdist.cli.output import summary_text
        from ppdist.demo.run import run_demo
        from ppdist.jobs.cluster import connect

        with connect(workers=workers) as client:
            result = run_demo(folder, client)
        print(summary_text(result.posterior))
        print(f"\nThe 95% intervals hold the truth at {result.coverage:.1%} of {result.pixels:,} pixels.")
        print(f"Map: {result.map}\nPicture: {result.picture}")


@app.command()
def fit(
    plots: Plots,
    formula: Annotated[
        list[str], Option(metavar="F", help="Such as 'log(biomass) ~ elev + C(soil)'. One per outcome.")
    ],
    out: Annotated[str, Option(metavar="FIT.zarr", help="The store to write, or to finish.")],
    coords: Coords = "x,y",
    crs: Crs = None,
    knots: Annotated[
        str | None,
        Option(
            metavar="N|DESIGN|FILE",
            help="A count (144 by default), a design such as greedy:200 or auto, or a CSV file.",
        ),
    ] = None,
    process: Annotated[
        str, Option(metavar="P", help="modified, nearest (sharper), tapered, plain, full or none.")
    ] = "modified",
    neighbours: Annotated[
        int | None, Option(metavar="N", help="For nearest and tapered: plots to condition on.")
    ] = None,
    taper: Annotated[float | None, Option(metavar="D", help="For tapered: its range, in map units.")] = None,
    kernel: Kernel = "exponential",
    smoothness: Smoothness = None,
    anisotropic: Annotated[bool, Option("--anisotropic", help="Let the range depend on the direction.")] = False,
    two_ranges: Annotated[bool, Option("--two-ranges", help="Add a second, longer range.")] = False,
    regions: Annotated[
        str | None, Option(metavar="COL", help="Labels of regions, each with its own anisotropy.")
    ] = None,
    varying: Annotated[
        list[str] | None, Option(metavar="Intercept,COL", help="The coefficients that vary in space.")
    ] = None,
    independent: Annotated[
        bool, Option("--independent", help="Take the spatial processes to be uncorrelated.")
    ] = False,
    nugget: Annotated[str | None, Option(metavar="diagonal|full", help="The noise between several outcomes.")] = None,
    family: Family = "gaussian",
    link: Annotated[str | None, Option(metavar="L", help="For binomial: logit (the default) or probit.")] = None,
    trials: Trials = None,
    exposure: Annotated[str | None, Option(metavar="COL", help="For counts: the area or effort.")] = None,
    baseline: Annotated[str | None, Option(metavar="CLASS", help="For classes, if not the commonest.")] = None,
    separate: Annotated[bool, Option("--separate", help="For classes: a logit for each. Much faster.")] = False,
    method: Annotated[str, Option(metavar="M", help="mcmc, or laplace: approximate and fast.")] = defaults.METHOD,
    prior: Annotated[list[str] | None, Option(metavar="NAME=SPEC", help="Such as 'range=U(200,20000)'.")] = None,
    chains: Annotated[int, Option(metavar="N", help="Chains to run.")] = defaults.CHAINS,
    draws: Annotated[int, Option(metavar="N", help="Draws to keep in each chain.")] = defaults.CHAIN_DRAWS,
    seed: Seed = defaults.SEED,
    workers: Workers = None,
    scheduler: Scheduler = None,
    overwrite: Overwrite = False,
) -> None:
    """Fit a model to field plots, and print its summary."""
    with terminal(cluster=True):
        from ppdist.cli.output import summary_text
        from ppdist.jobs.cluster import connect

        model = ppdist.Model(
            formula,
            knots=_number_or_name(knots),
            process=process,
            neighbours=neighbours,
            taper=taper,
            kernel=kernel,
            smoothness=smoothness,
            anisotropic=anisotropic,
            two_ranges=two_ranges,
            regions=regions,
            varying=",".join(varying) if varying else None,
            independent=independent,
            nugget=nugget,
            family=family,
            link=link,
            trials=_number_or_name(trials),
            exposure=exposure,
            baseline=baseline,
            separate=separate,
            priors=_priors(prior or []),
        )
        with connect(workers=workers, scheduler=scheduler) as client:
            posterior = ppdist.fit(
                model,
                plots,
                coords=coords,
                crs=crs,
                store=out,
                method=method,
                chains=chains,
                draws=draws,
                seed=seed,
                overwrite=overwrite,
                client=client,
            )
        print(summary_text(posterior))


def _number_or_name(text: str | None) -> Any:
    if text is None or not re.fullmatch(r"[+-]?\d+(\.\d*)?", text):
        return text
    return float(text) if "." in text else int(text)


def _priors(options: list[str]) -> dict[str, str]:
    priors: dict[str, str] = {}
    for option in options:
        name, _, text = (part.strip() for part in option.rpartition("="))  # a coefficient's name may hold a '='
        if not name:
            raise InputError(f"--prior takes NAME=SPEC, such as 'tau2=IG(2,10)', not {option!r}.")
        if priors.setdefault(name, text) != text:
            raise InputError(f"There are two priors for {name}. Give one.")
    return priors


def _derived(options: list[str]) -> dict[str, str]:
    functions: dict[str, str] = {}
    for option in options:
        if not (match := re.fullmatch(r"([^=<>!]+)=(?!=)(.+)", option, re.DOTALL)):
            raise InputError(f"--derived takes NAME=EXPRESSION, such as 'total=oak+pine', not {option!r}.")
        if functions.setdefault(match[1].strip(), match[2].strip()) != match[2].strip():
            raise InputError(f"There are two derived outcomes named {match[1].strip()!r}. Rename one.")
    return functions


@app.command("knots")
def knots_(
    plots: Plots,
    out: Annotated[str, Option(metavar="KNOTS.csv", help="The coordinates, for 'ppdist fit --knots'.")],
    knots: Annotated[
        str,
        Option(metavar="DESIGN", help="auto, or a count, alone or after grid:, cover:, pairs:, infill: or greedy:."),
    ] = "auto",
    effective_range: Annotated[
        float | None, Option("--range", metavar="R", help="The effective range, if it is known.")
    ] = None,
    formula: Annotated[list[str] | None, Option(metavar="F", help="Or a formula to estimate the range from.")] = None,
    family: Family = "gaussian",
    trials: Trials = None,
    kernel: Kernel = "exponential",
    smoothness: Smoothness = None,
    coords: Coords = "x,y",
    crs: Crs = None,
    plot: Annotated[
        str | None, Option(metavar="FILE.png", help="Draw the knots, and missed variance against their count.")
    ] = None,
    overwrite: Overwrite = False,
) -> None:
    """Place knots, and show how much of the spatial variance they miss."""
    with terminal():
        from ppdist.io.location import Location
        from ppdist.io.tables import coordinate_names, read_table
        from ppdist.jobs.knot_study import check_destinations, study_knots, write_knots
        from ppdist.report.knots import draw_knots

        check_destinations(plots, out, plot, overwrite=overwrite)
        table = read_table(plots, "plots", coordinate_names(coords), crs)
        options = {"family": family, "trials": _number_or_name(trials), "kernel": kernel, "smoothness": smoothness}
        study = study_knots(
            _number_or_name(knots),
            table,
            formulas=formula or [],
            effective_range=effective_range,
            compare=bool(plot),
            **options,
        )
        write_knots(study.knots, table.coords, out)
        if plot:
            draw_knots(study, Location.of(plot))
        print(
            f"{study.knots.shape[1]:,} knots miss {study.missed:.1%} of the spatial variance at the plots, "
            f"at a range of {study.effective_range:.4g}: {Location.of(out)}"
        )


@app.command()
def summary(store: Fit, json: Annotated[bool, Option("--json", help="Print JSON.")] = False) -> None:
    """Print a fit's parameters and diagnostics."""
    with terminal():
        from ppdist.cli.output import summary_json, summary_text

        print((summary_json if json else summary_text)(ppdist.open_posterior(store)))


@app.command()
def predict(
    store: Fit,
    sites: Annotated[str, Argument(metavar="SITES", help="A CSV file with coordinates and covariates.")],
    out: Annotated[str, Option(metavar="PRED.csv", help="The sites' columns, then the predictions.")],
    coords: Annotated[str | None, Option(metavar="X,Y", help="The coordinate columns, if not the plots'.")] = None,
    crs: Annotated[str | None, Option("--crs", metavar="CRS", help="Of the sites, if not the plots'.")] = None,
    quantity: Quantity = None,
    derived: Derive = None,
    draws: Draws = defaults.SITE_DRAWS,
    exact: Exact = False,
    seed: Seed = defaults.SEED,
    overwrite: Overwrite = False,
) -> None:
    """Predict at the sites of a table."""
    with terminal():
        from ppdist.io.predictions import check_destination, write_predictions

        location = check_destination(out, sites, overwrite=overwrite)
        predictions = ppdist.predict(
            store,
            sites,
            coords=coords,
            crs=crs,
            quantity=quantity,
            derived=_derived(derived or []),
            draws=draws,
            exact=exact,
            seed=seed,
        )
        write_predictions(predictions, location)
        predicted = int(predictions["mean"].count("site").max())
        print(f"Predicted {predicted:,} of {predictions.sizes['site']:,} sites: {location}")


@app.command("map")
def map_(
    store: Fit,
    rasters: Annotated[list[str], Argument(metavar="[NAME=]RASTER...", help="The covariates, on one grid.")],
    out: Annotated[str, Option(metavar="MAP.zarr|MAP.tif", help="The store or GeoTIFF to write, or to finish.")],
    quantity: Quantity = None,
    derived: Derive = None,
    draws: Draws = defaults.MAP_DRAWS,
    bounds: Annotated[str | None, Option(metavar="L,B,R,T", help="Map only this box, in the rasters' CRS.")] = None,
    mask: Annotated[
        str | None, Option(metavar="FILE", help="Map only in these polygons, or where this is not 0.")
    ] = None,
    tile: Annotated[int, Option(metavar="N", help="The side of one task's square of pixels.")] = defaults.TILE,
    exact: Exact = False,
    seed: Seed = defaults.SEED,
    workers: Workers = None,
    scheduler: Scheduler = None,
    overwrite: Overwrite = False,
) -> None:
    """Predict at every valid pixel of the covariate rasters."""
    with terminal(cluster=True):
        from ppdist.cli.output import map_text
        from ppdist.jobs.cluster import connect

        with connect(workers=workers, scheduler=scheduler) as client:
            result = ppdist.predict_raster(
                store,
                rasters,
                store=out,
                quantity=quantity,
                derived=_derived(derived or []),
                draws=draws,
                bounds=bounds,
                mask=mask,
                tile=tile,
                exact=exact,
                seed=seed,
                overwrite=overwrite,
                client=client,
            )
        print(map_text(result, out))


@app.command()
def run(
    job: Annotated[str, Argument(metavar="JOB.toml", help="The model, the fit, the map and the cluster.")],
    dry_run: Annotated[bool, Option("--dry-run", help="Check the job and print its cost. Write nothing.")] = False,
    overwrite: Annotated[bool, Option("--overwrite", help="Replace results of other inputs.")] = False,
) -> None:
    """Run a whole job from a file, or finish it."""
    with terminal(cluster=True):
        from ppdist.cli.output import estimate_text, map_text, summary_text
        from ppdist.jobs.estimate import estimate
        from ppdist.jobs.job_file import read_job
        from ppdist.jobs.whole import plan_job, run_job

        plan = plan_job(read_job(job), overwrite=overwrite)
        if dry_run:
            print(estimate_text(plan, *estimate(plan)))
            return
        posterior, result = run_job(plan)
        print(summary_text(posterior))
        if plan.map is not None and result is not None:
            print(f"\n{map_text(result, plan.map.output.url)}")


@app.command()
def status(
    store: Annotated[str, Argument(metavar="STORE", help="A fit, or a map as Zarr or GeoTIFF.")],
    json: Annotated[bool, Option("--json", help="Print JSON.")] = False,
) -> None:
    """Show how far a fit or a map has come."""
    with terminal():
        from ppdist.cli.output import status_text

        print(status_text(store, as_json=json))
