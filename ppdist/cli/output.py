"""What commands print about a map, the progress of a store, and the cost of a job."""

import json
from collections.abc import Callable
from typing import TYPE_CHECKING

import xarray as xr

from ppdist.cli.wording import with_flags
from ppdist.io.files.location import Location
from ppdist.io.stores.maps import class_map, cog
from ppdist.io.stores.status import status
from ppdist.prediction.outputs.layout import MOST_LIKELY

if TYPE_CHECKING:
    from ppdist.jobs.costs.estimate import Stage
    from ppdist.jobs.run import JobPlan


def map_text(mapped: xr.Dataset, out: str, wording: Callable[[str], str] = with_flags) -> str:
    """Say how many pixels were mapped and where they are, and how many lie outside the plots' covariates."""
    location = Location.of(out)
    pixels = f"{mapped.attrs['mapped_pixels']:,} pixels"
    times = mapped.sizes.get("time", 0)
    if times:
        pixels += " at 1 time" if times == 1 else f" at {times:,} times"
    lines = [f"Mapped {pixels}: {location}"]
    if mapped.attrs["outside_pixels"]:
        advice = "" if "outside" in mapped else wording(" `outside=True` shows where.")
        lines.append(f"At {mapped.attrs['outside_pixels']:,} of them, a covariate is outside the plots' range.{advice}")
    if "inapplicable_pixels" in mapped.attrs:
        share = mapped.attrs["inapplicable_pixels"] / max(mapped.attrs["mapped_pixels"], 1)
        lines.append(f"{share:.1%} of them are outside the area of applicability, where the band 'applicable' is 0.")
    if MOST_LIKELY in mapped and "time" not in mapped.dims and location.suffix in cog.SUFFIXES:
        lines.append(f"The most likely class, with names and colours: {class_map.beside(location)}")
    return "\n".join(lines)


def status_text(store: str, *, as_json: bool) -> str:
    """Say how far a fit or a map has come, and whether a job is at work on it."""
    state = status(Location.of(store))
    if as_json:
        return json.dumps(state, indent=2)
    progress = f"{state['done']:,} of {state['total']:,} {state['unit']}"
    if state["complete"]:
        return f"A complete {state['kind']}: {progress}."
    activity = f"It is being written by {state['job']}" if state["job"] else "To finish it, run the same command again"
    return f"An incomplete {state['kind']}: {progress}. {activity}."


def estimate_text(plan: "JobPlan", fit: "Stage", mapping: "Stage | None") -> str:
    """Describe a job's fit and map for a dry run, with the work that is left and what it will cost."""
    prepared = plan.fit.prepared
    cores = plan.launcher.total_cores
    lines = [
        f"Fit: {prepared.sites.shape[1]:,} plots, {prepared.model.knots.shape[1]:,} knots, "
        f"{plan.fit.chains} chains of {'up to ' * bool(plan.fit.ess)}{plan.fit.draws:,} draws by {plan.fit.method}, "
        f"to {plan.fit.store.location}",
        f"  About {fit.left:,} likelihood evaluations to do",
        *_cost_lines(fit, cores),
    ]
    if plan.map is not None and mapping is not None:
        tiling = plan.map.tiling
        masked_tiles = len(tiling) - len(plan.map.wanted)
        lines += [
            f"Map: {tiling.height:,} × {tiling.width:,} pixels, {plan.map.draws:,} draws, to {plan.map.output}",
            f"  {len(tiling):,} tiles of {tiling.size} × {tiling.size}: {masked_tiles:,} outside the mask's polygons, "
            f"{mapping.left:,} to do",
            *_cost_lines(mapping, cores),
        ]
    lines.append("Estimates come from samples timed on this machine. Nothing was written.")
    return "\n".join(lines)


def _cost_lines(stage: "Stage", cores: int | None) -> list[str]:
    on_all_cores = f", {_duration(stage.seconds(cores))} on {cores:,} cores" if cores and cores > 1 else ""
    return [
        f"  Memory per worker: about {stage.memory / 2**30:.1f} GiB, with one thread",
        f"  Time estimate: {_duration(stage.core_seconds)} on one core{on_all_cores}",
    ]


def _duration(seconds: float) -> str:
    """Write a time in seconds or minutes while there are fewer than 100 of them, and else in hours."""
    if seconds < 100:
        return f"{seconds:.0f} seconds"
    if seconds < 100 * 60:
        return f"{seconds / 60:.0f} minutes"
    return f"{seconds / 3600:,.1f} hours"
