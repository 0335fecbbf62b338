"""What commands print on standard output."""

import json
import math
import textwrap
from typing import TYPE_CHECKING, Any

import xarray as xr

from ppdist.errors import printable
from ppdist.io.files.location import Location
from ppdist.io.posterior import Posterior, stored_fit
from ppdist.io.stores.maps import class_map, cog
from ppdist.io.stores.model_codec import encode_kernel
from ppdist.io.stores.status import status
from ppdist.model.families.family import Family
from ppdist.model.frozen import FrozenModel
from ppdist.model.kernels.spatial import Kernel
from ppdist.model.process import Process
from ppdist.prediction.outputs.layout import MOST_LIKELY

if TYPE_CHECKING:
    from ppdist.jobs.costs.estimate import Stage
    from ppdist.jobs.run import JobPlan


def _facts(posterior: Posterior) -> dict[str, Any]:
    fit = stored_fit(posterior)
    model, kernel, clock, adaptive = fit.model, fit.model.kernel, fit.model.clock, fit.model.variation.adaptive
    return {  # under the names of `Model`'s arguments
        "formula": "; ".join(model.formulas),
        "family": model.family.name,
        "link": model.family.link,
        "classes": list(model.family.classes),
        "baseline": model.family.arguments.get("baseline"),
        "process": model.process.name,
        "neighbours": model.process.neighbours,
        "taper": model.process.taper,
        "kernel": kernel.name,
        **{name: getattr(kernel, name) for name in ("smoothness", "anisotropic", "two_ranges")},
        "regions": kernel.region_column,
        "varying": list(model.loading.varying),
        "local_covariance": model.variation.local_covariance,
        "adaptive": adaptive and adaptive.intensity,
        "time": clock and clock.column,
        "dynamic": model.variation.is_dynamic,
        "evolving": list(model.variation.evolution.names),
        "knots": model.knots.shape[1],
        "priors": fit.model.priors,
        **{key: fit.attributes[key] for key in ("plots", "dropped_rows", "method", "chains", "draws", "evaluations")},
        "log_marginal_likelihood": posterior.log_marginal_likelihood,
        "laplace_error": posterior.laplace_error,
    }


def summary_json(posterior: Posterior) -> str:
    parameters = {
        name: {key: value if math.isfinite(value) else None for key, value in row.items()}
        for name, row in posterior.summary().to_dict("index").items()
    }
    return json.dumps({"parameters": parameters, "notes": posterior.notes(), **_facts(posterior)}, indent=2)


def summary_text(posterior: Posterior) -> str:
    facts, table = _facts(posterior), posterior.summary().rename_axis(None).rename(index=printable)
    dropped = f" ({facts['dropped_rows']:,} rows dropped)" if facts["dropped_rows"] else ""
    formats = dict.fromkeys(table.columns, "{:.4g}") | {"ess_bulk": "{:.0f}", "ess_tail": "{:.0f}", "rhat": "{:.3f}"}
    run, verdict = f"{facts['chains']} chains of {facts['draws']:,} draws", "The chains agree, and no check"
    lines, model = [], stored_fit(posterior).model
    if facts["method"] == "laplace":  # its draws are independent, so their diagnostics say nothing
        table = table.drop(columns=["ess_bulk", "ess_tail", "rhat"])
        run, verdict = f"{facts['chains'] * facts['draws']:,} draws by Laplace", "No check"
        evidence = facts["log_marginal_likelihood"]
        lines.append(
            ("" if evidence is None else f"Log marginal likelihood: {evidence:.2f}. ")
            + f"Estimated error of the approximation: {facts['laplace_error']:.2f} posterior SDs."
        )
    lines += [f"Warning: {note}" for note in posterior.notes()] or [f"{verdict} found a problem."]
    return "\n\n".join(
        [
            "\n".join(model.formulas) + f"{_family_text(model.family)}{_variation_text(model)}\n"
            f"{facts['plots']:,} plots{dropped}, process {_process_text(model.process)}"
            f"{_kernel_text(model.kernel)}, {facts['knots']:,} knots, {run}",
            table.to_string(formatters={column: formats[column].format for column in table.columns}),
            *(textwrap.fill(printable(line), 110) for line in lines),
        ]
    )


def _process_text(process: Process) -> str:
    if process.taper is not None:
        return f"{process.name} at {process.taper:.4g}"
    return f"{process.name} with {process.neighbours} neighbours" if process.is_local else process.name


def _kernel_text(kernel: Kernel) -> str:
    smoothness = f" of smoothness {kernel.smoothness:g}" if kernel.smoothness else ""
    if kernel.name == "exponential" and not kernel.two_ranges:
        return ""
    return f", kernel {kernel.name}{smoothness}" + " with two ranges" * kernel.two_ranges


def _variation_text(model: FrozenModel) -> str:
    if (clock := model.clock) is not None:
        form = "dynamic" if clock.dynamic else f"{encode_kernel(model.kernel)['in_time']} in space and time"
        return f"\n{form}, {clock}" + "; time_range is in years" * clock.dated
    if (adaptive := model.variation.adaptive) is not None:
        return f"\nadaptive knots under a {adaptive.intensity} intensity" + ", frozen after warm-up" * adaptive.freeze
    return "\nthe outcomes' covariance changes across the map, around K" * model.variation.local_covariance


def _family_text(family: Family) -> str:
    return family.description and f"\n{family.description}"


def map_text(result: xr.Dataset, out: str) -> str:
    location, count = Location.of(out), result.sizes.get("time", 0)
    times = f" at {count:,} time{'s' * (count > 1)}" * (count > 0)
    text = f"Mapped {result.attrs['mapped_pixels']:,} pixels{times}: {location}"
    if outside := result.attrs["outside_pixels"]:
        text += f"\nAt {outside:,} of them, a covariate is outside the plots' range."
        text += "" if "outside" in result else " --outside shows where."
    if MOST_LIKELY in result and "time" not in result.dims and location.suffix in cog.SUFFIXES:
        text += f"\nThe most likely class, with names and colours: {class_map.beside(location)}"
    return text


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
        f"Fit: {prepared.sites.shape[1]:,} plots, {prepared.model.knots.shape[1]:,} knots, "
        f"{plan.fit.chains} chains of {plan.fit.draws:,} draws by {plan.fit.method}, to {plan.fit.store.location}",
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
