"""The commands that make a fit, place its knots, or describe it."""

from dataclasses import replace
from typing import Any

import ppdist
from ppdist.cli.building import command
from ppdist.cli.output_options import JSON, out_option
from ppdist.model.spec import MODEL_OPTIONS, Model
from ppdist.options import functions, kinds
from ppdist.options.declaration import Option, Topic
from ppdist.options.spelling import as_flag
from ppdist.unset import Unset, is_set

_MODEL = {option.name: option for option in MODEL_OPTIONS}


@command(*MODEL_OPTIONS, *functions.FIT, *functions.CLUSTER, loads="ppdist.jobs.fit")
def fit(workers: int | None, scheduler: str | None, **arguments: Any) -> None:
    """Fit a model to field plots, and print its summary."""
    from ppdist.cli.summaries import choice_text, summary_text
    from ppdist.cluster.clients import running_on

    given = _as_typed(arguments)
    model = Model(**{name: arguments.pop(name) for name in _MODEL})
    with running_on(workers, scheduler):
        posterior = ppdist.fit(model, **arguments)
    print(choice_text(posterior, command=given) + summary_text(posterior))


def _as_typed(arguments: dict[str, Any]) -> str:
    """The command with these arguments, but without the formula and the switch that `auto` replaces."""
    options = [option for option in (*functions.FIT, *MODEL_OPTIONS) if option.name not in ("formula", "auto")]
    words = [
        as_flag(option, value)
        for option in options
        if is_set(value := arguments[option.name]) and (isinstance(option.default, Unset) or value != option.default)
    ]
    return " ".join(["ppdist fit", *words])


@command(functions.POSTERIOR, JSON, loads="ppdist.io.posterior")
def summary(posterior: str, json: bool) -> None:
    """Print a fit's parameters and diagnostics."""
    from ppdist.cli.summaries import choice_text, summary_json, summary_text

    opened = ppdist.open_posterior(posterior)
    print(summary_json(opened) if json else choice_text(opened) + summary_text(opened))


@command(
    functions.PLOTS,
    out_option("KNOTS.csv", "The coordinates, for 'ppdist fit --knots'."),
    replace(
        _MODEL["knots"],
        help="auto, or a count, alone or after grid:, cover:, pairs:, infill: or greedy:.",
        metavar="DESIGN",
        default="auto",
    ),
    Option(
        "effective_range", kinds.NUMBER, "The effective range, if it is known.", Topic.KERNEL, "R", spelled="--range"
    ),
    replace(
        _MODEL["formula"], help="A formula to estimate the range from, without `effective_range=`.", required=False
    ),
    _MODEL["family"],
    _MODEL["trials"],
    _MODEL["kernel"],
    _MODEL["smoothness"],
    functions.COORDS,
    functions.PLOT_CRS,
    Option("plot", kinds.PATH, "Draw the knots, and missed variance against their count.", Topic.OUTPUT, "FILE.png"),
    functions.OVERWRITE,
    loads="ppdist.report.knots",
)
def knots(
    plots: str,
    out: str,
    formula: list[str] | None,
    coords: str | None,
    crs: str | None,
    plot: str | None,
    overwrite: bool,
    **arguments: Any,
) -> None:
    """Place knots, and show how much of the spatial variance they miss."""
    from ppdist.io.files.location import Location
    from ppdist.io.tables.sources import read_table
    from ppdist.jobs.knot_study import check_destinations, study_knots, write_knots
    from ppdist.report.knots import draw_knots

    check_destinations(plots, out, plot, overwrite=overwrite)
    table = read_table(plots, "plots", coords, crs)
    study = study_knots(table=table, formulas=formula or [], compare=bool(plot), **arguments)
    write_knots(study.knots, table.coords, out)
    if plot:
        draw_knots(study, Location.of(plot))
    print(
        f"{study.knots.shape[1]:,} knots miss {study.missed:.1%} of the spatial variance at the plots, "
        f"at a range of {study.effective_range:.4g}: {Location.of(out)}"
    )
