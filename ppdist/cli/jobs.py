"""The commands for whole jobs: the demo, a job file, and the progress of a store."""

from dataclasses import replace
from pathlib import Path

from ppdist.cli.building import command
from ppdist.cli.output_options import JSON
from ppdist.cli.wording import with_job_keys
from ppdist.options import functions, kinds
from ppdist.options.declaration import Option


@command(
    Option("folder", kinds.PATH, "Where to write.", metavar="DIR", default="ppdist-demo", positional=True),
    functions.WORKERS,
    loads="ppdist.demo.run",
)
def demo(folder: str, workers: int | None) -> None:
    """Simulate a forest of a million pixels, choose and fit a model, map it, sum it, and draw the result."""
    from ppdist.cli.summaries import choice_text, summary_text
    from ppdist.cluster.clients import connect
    from ppdist.demo.run import run_demo

    with connect(workers=workers) as client:
        result = run_demo(Path(folder), client)
    print(choice_text(result.posterior) + summary_text(result.posterior))
    totals = result.totals.set_index("name")[["total", "total_q2.5", "total_q97.5", "truth"]] / 1000
    print("\nBiomass by district, in thousand tonnes:")
    print(totals.rename_axis(None).to_string(float_format="{:.0f}".format))
    print(f"\nThe 95% intervals hold the truth at {result.coverage:.1%} of {result.pixels:,} pixels.")
    print(f"Map: {result.map}\nTotals: {result.map.with_name('totals.csv')}\nPicture: {result.picture}")


@command(
    Option(
        "job",
        kinds.PATH,
        "The model, the fit, the map and the cluster.",
        metavar="JOB.toml",
        required=True,
        positional=True,
    ),
    Option("dry_run", kinds.SWITCH, "Check the job and print its cost. Write nothing.", default=False),
    replace(functions.OVERWRITE, help="Replace results of other inputs."),
    loads="ppdist.jobs.run",
    wording=with_job_keys,
)
def run(job: str, dry_run: bool, overwrite: bool) -> None:
    """Run a whole job from a file, or finish it."""
    from ppdist.cli.output import estimate_text, map_text
    from ppdist.cli.summaries import choice_text, summary_text
    from ppdist.jobs.costs.estimate import estimate
    from ppdist.jobs.job_file import read_job
    from ppdist.jobs.run import plan_job, run_job

    plan = plan_job(read_job(job), overwrite=overwrite)
    if dry_run:
        fit_cost, map_cost = estimate(plan)
        print(estimate_text(plan, fit_cost, map_cost))
        if plan.choosing is not None:
            print("The model is yet to be chosen. These costs are those of a plain one, without the search.")
        return
    posterior, mapped = run_job(plan)
    print(choice_text(posterior, with_job_keys) + summary_text(posterior, with_job_keys))
    if plan.map is not None and mapped is not None:
        print(f"\n{map_text(mapped, plan.map.output.url, with_job_keys)}")
    if plan.totals is not None:
        _, totals_file = plan.totals
        print(f"Totals: {totals_file}")
    if plan.effects is not None:
        _, files = plan.effects
        print(f"Effects: {files.table}")


@command(
    Option(
        "result", kinds.PATH, "A fit, or a map as Zarr or GeoTIFF.", metavar="STORE", required=True, positional=True
    ),
    JSON,
    loads="ppdist.io.stores.status",
)
def status(result: str, json: bool) -> None:
    """Show how far a fit or a map has come."""
    from ppdist.cli.output import status_text

    print(status_text(result, as_json=json))
