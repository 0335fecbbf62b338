"""The program, and the commands for whole jobs. Each command imports what it needs when it runs, for a quick --help."""

from pathlib import Path
from typing import Annotated

import typer
from typer import Argument, Option

import ppdist
from ppdist.cli import assessing, fitting, predicting
from ppdist.cli.options import Json, Workers
from ppdist.cli.repeats import CheckedCommand
from ppdist.cli.terminal import terminal

app = typer.Typer(
    no_args_is_help=True,
    add_completion=False,
    pretty_exceptions_enable=False,
    rich_markup_mode=None,
    context_settings={"help_option_names": ["-h", "--help"]},
)


def _print_version(wanted: bool) -> None:
    if wanted:
        print(f"ppdist {ppdist.__version__}")
        raise typer.Exit


@app.callback()
def _options(
    version: Annotated[bool, Option("--version", callback=_print_version, help="Show the version.")] = False,
) -> None:
    """Wall-to-wall maps with honest uncertainty, from field plots and covariate rasters."""


@app.command(cls=CheckedCommand)
def demo(
    folder: Annotated[Path, Argument(metavar="DIR", help="Where to write.")] = Path("ppdist-demo"),
    workers: Workers = None,
) -> None:
    """Simulate a forest of 4 million pixels, fit it, map it, and draw the result."""
    with terminal("ppdist.demo.run"):
        from ppdist.cli.output import summary_text
        from ppdist.cluster.clients import connect
        from ppdist.demo.run import run_demo

        with connect(workers=workers) as client:
            result = run_demo(folder, client)
        print(summary_text(result.posterior))
        print(f"\nThe 95% intervals hold the truth at {result.coverage:.1%} of {result.pixels:,} pixels.")
        print(f"Map: {result.map}\nPicture: {result.picture}")


for _command in (
    fitting.fit,
    fitting.summary,
    predicting.predict,
    predicting.map_,
    predicting.totals,
    assessing.validate,
    assessing.compare,
    assessing.report,
    fitting.knots_,
):
    app.command(_command.__name__.rstrip("_"), cls=CheckedCommand)(_command)


@app.command(cls=CheckedCommand)
def run(
    job: Annotated[str, Argument(metavar="JOB.toml", help="The model, the fit, the map and the cluster.")],
    dry_run: Annotated[bool, Option("--dry-run", help="Check the job and print its cost. Write nothing.")] = False,
    overwrite: Annotated[bool, Option("--overwrite", help="Replace results of other inputs.")] = False,
) -> None:
    """Run a whole job from a file, or finish it."""
    with terminal("ppdist.jobs.run"):
        from ppdist.cli.output import estimate_text, map_text, summary_text
        from ppdist.jobs.costs.estimate import estimate
        from ppdist.jobs.job_file import read_job
        from ppdist.jobs.run import plan_job, run_job

        plan = plan_job(read_job(job), overwrite=overwrite)
        if dry_run:
            print(estimate_text(plan, *estimate(plan)))
            return
        posterior, result = run_job(plan)
        print(summary_text(posterior))
        if plan.map is not None and result is not None:
            print(f"\n{map_text(result, plan.map.output.url)}")
        if plan.totals is not None:
            print(f"Totals: {plan.totals[1]}")


@app.command(cls=CheckedCommand)
def status(
    store: Annotated[str, Argument(metavar="STORE", help="A fit, or a map as Zarr or GeoTIFF.")],
    json: Json = False,
) -> None:
    """Show how far a fit or a map has come."""
    with terminal("ppdist.io.stores.status"):
        from ppdist.cli.output import status_text

        print(status_text(store, as_json=json))
