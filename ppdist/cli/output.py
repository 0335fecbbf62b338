"""What commands print on standard output."""

import json
import math
import textwrap
from typing import TYPE_CHECKING, Any

import xarray as xr

from ppdist.io.location import Location
from ppdist.io.posterior import Posterior, stored_fit
from ppdist.io.status import status

if TYPE_CHECKING:
    from ppdist.jobs.estimate import Stage
    from ppdist.jobs.whole import JobPlan


def _facts(posterior: Posterior) -> dict[str, Any]:
    fit = stored_fit(posterior)
    return {
        "formula": fit.model.design.formula.text,
        "process": fit.model.process_name,
        "knots": fit.model.knots.shape[1],
        "priors": fit.model.priors,
        **{key: fit.attributes[key] for key in ("plots", "dropped_rows", "chains", "draws", "evaluations")},
    }


def summary_json(posterior: Posterior) -> str:
    parameters = {
        name: {key: value if math.isfinite(value) else None for key, value in row.items()}
        for name, row in posterior.summary().to_dict("index").items()
    }
    return json.dumps({"parameters": parameters, "notes": posterior.notes(), **_facts(posterior)}, indent=2)


def summary_text(posterior: Posterior) -> str:
    facts, table = _facts(posterior), posterior.summary().rename_axis(None)
    dropped = f" ({facts['dropped_rows']:,} rows dropped)" if facts["dropped_rows"] else ""
    formats = dict.fromkeys(table.columns, "{:.4g}") | {"ess_bulk": "{:.0f}", "ess_tail": "{:.0f}", "rhat": "{:.3f}"}
    notes = [f"Warning: {note}" for note in posterior.notes()] or ["The chains agree, and no check found a problem."]
    return "\n\n".join(
        [
            f"{facts['formula']}\n{facts['plots']:,} plots{dropped}, process {facts['process']}, "
            f"{facts['knots']:,} knots, {facts['chains']} chains of {facts['draws']:,} draws",
            table.to_string(formatters={column: pattern.format for column, pattern in formats.items()}),
            *(textwrap.fill(note, 110) for note in notes),
        ]
    )


def map_text(result: xr.Dataset, out: str) -> str:
    return f"Mapped {result.attrs['mapped_pixels']:,} pixels: {Location.of(out)}"


def status_text(store: str, *, as_json: bool) -> str:
    found = status(Location.of(store))
    if as_json:
        return json.dumps(found, indent=2)
    progress = f"{found['done']:,} of {found['total']:,} {found['unit']}"
    if found["complete"]:
        return f"A complete {found['kind']}: {progress}."
    activity = f"It is being written by {found['job']}" if found["job"] else "To finish it, run the same command again"
    return f"An incomplete {found['kind']}: {progress}. {activity}."


def estimate_text(plan: "JobPlan", fit: "Stage", mapping: "Stage | None") -> str:
    prepared, cores = plan.fit.prepared, plan.launcher.total_cores
    lines = [
        f"Fit: {prepared.plots.sites.shape[1]:,} plots, {prepared.model.knots.shape[1]:,} knots, "
        f"{plan.fit.chains} chains of {plan.fit.draws:,} draws, to {plan.fit.store.location}",
        f"  About {fit.left:,} likelihood evaluations to do",
        *_cost(fit, cores),
    ]
    if plan.map is not None and mapping is not None:
        tiling = plan.map.tiling
        lines += [
            f"Map: {tiling.height:,} × {tiling.width:,} pixels, {plan.map.draws:,} draws, to {plan.map.output}",
            f"  {len(tiling):,} tiles of {tiling.size} × {tiling.size}: {len(tiling) - len(plan.map.wanted):,} outside "
            f"the mask's polygons, {mapping.left:,} to do",
            *_cost(mapping, cores),
        ]
    return "\n".join([*lines, "Estimates come from samples timed on this machine. Nothing was written."])


def _cost(stage: "Stage", cores: int | None) -> list[str]:
    shared = f", {_duration(stage.seconds(cores))} on {cores:,} cores" if cores and cores > 1 else ""
    return [
        f"  Memory per worker: about {stage.memory / 2**30:.1f} GiB, with one thread",
        f"  Time estimate: {_duration(stage.core_seconds)} on one core{shared}",
    ]


def _duration(seconds: float) -> str:
    if seconds < 100:
        return f"{seconds:.0f} seconds"
    return f"{seconds / 60:.0f} minutes" if seconds < 6000 else f"{seconds / 3600:,.1f} hours"
