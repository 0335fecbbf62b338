"""The commands that make a fit, or describe one."""

from typing import Annotated

from typer import Option

import ppdist
from ppdist import defaults
from ppdist.cli.options import (
    Coords,
    Crs,
    Family,
    Fit,
    Json,
    Kernel,
    Nodata,
    Overwrite,
    Plots,
    Raster,
    Scheduler,
    Seed,
    Smoothness,
    Trials,
    Workers,
    joined,
    number_or_name,
    priors_of,
)
from ppdist.cli.terminal import terminal


def fit(
    plots: Plots,
    formula: Annotated[
        list[str], Option(metavar="F", help="Such as 'log(biomass) ~ elev + C(soil)'. One per outcome.")
    ],
    out: Annotated[str, Option(metavar="FIT.zarr", help="The store to write, or to finish.")],
    raster: Raster = None,
    coords: Coords = None,
    crs: Crs = None,
    nodata: Nodata = None,
    knots: Annotated[
        str | None,
        Option(
            metavar="N|DESIGN|FILE",
            help="A count (usually 144), a design such as greedy:200 or auto, or a file of them.",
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
    local_covariance: Annotated[
        bool, Option("--local-covariance", help="Let the outcomes' covariance change across the map.")
    ] = False,
    adaptive: Annotated[
        str | None, Option(metavar="INTENSITY", help="Sample the knots' places: uniform, mixture or log-gaussian.")
    ] = None,
    freeze: Annotated[bool, Option("--freeze", help="Keep adaptive knots where they are after warm-up.")] = False,
    time: Annotated[str | None, Option(metavar="COL", help="The column of times: numbers or dates.")] = None,
    time_kernel: Annotated[str | None, Option(metavar="K", help="separable (the default) or gneiting.")] = None,
    time_knots: Annotated[int | None, Option(metavar="N", help="Times at which each place has a knot.")] = None,
    dynamic: Annotated[bool, Option("--dynamic", help="Let the knot values evolve over steps of --time.")] = False,
    step: Annotated[str | None, Option(metavar="S", help="A step's length: a number, month, '5 years'.")] = None,
    evolving: Annotated[
        list[str] | None, Option(metavar="Intercept,COL|all", help="The coefficients that change over the steps.")
    ] = None,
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
    confidential: Annotated[bool, Option("--confidential", help="Leave the plots out of the store.")] = False,
    workers: Workers = None,
    scheduler: Scheduler = None,
    overwrite: Overwrite = False,
) -> None:
    """Fit a model to field plots, and print its summary."""
    with terminal("ppdist.jobs.fit"):
        from ppdist.cli.output import summary_text
        from ppdist.cluster.clients import running_on

        model = ppdist.Model(
            formula,
            knots=number_or_name(knots),
            process=process,
            neighbours=neighbours,
            taper=taper,
            kernel=kernel,
            smoothness=smoothness,
            anisotropic=anisotropic,
            two_ranges=two_ranges,
            regions=regions,
            varying=joined(varying),
            independent=independent,
            nugget=nugget,
            local_covariance=local_covariance,
            adaptive=adaptive,
            freeze=freeze,
            time=time,
            time_kernel=time_kernel,
            time_knots=time_knots,
            dynamic=dynamic,
            step=number_or_name(step),
            evolving=joined(evolving),
            family=family,
            link=link,
            trials=number_or_name(trials),
            exposure=exposure,
            baseline=baseline,
            separate=separate,
            priors=priors_of(prior or []),
        )
        with running_on(workers, scheduler):
            posterior = ppdist.fit(
                model,
                plots,
                rasters=raster,
                coords=coords,
                crs=crs,
                nodata=nodata,
                store=out,
                method=method,
                chains=chains,
                draws=draws,
                seed=seed,
                confidential=confidential,
                overwrite=overwrite,
            )
        print(summary_text(posterior))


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
    coords: Coords = None,
    crs: Crs = None,
    plot: Annotated[
        str | None, Option(metavar="FILE.png", help="Draw the knots, and missed variance against their count.")
    ] = None,
    overwrite: Overwrite = False,
) -> None:
    """Place knots, and show how much of the spatial variance they miss."""
    with terminal("ppdist.report.knots"):
        from ppdist.io.files.location import Location
        from ppdist.io.tables.sources import read_table
        from ppdist.jobs.knot_study import check_destinations, study_knots, write_knots
        from ppdist.report.knots import draw_knots

        check_destinations(plots, out, plot, overwrite=overwrite)
        table = read_table(plots, "plots", coords, crs)
        options = {"family": family, "trials": number_or_name(trials), "kernel": kernel, "smoothness": smoothness}
        study = study_knots(
            number_or_name(knots),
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


def summary(store: Fit, json: Json = False) -> None:
    """Print a fit's parameters and diagnostics."""
    with terminal("ppdist.io.posterior"):
        from ppdist.cli.output import summary_json, summary_text

        print((summary_json if json else summary_text)(ppdist.open_posterior(store)))
