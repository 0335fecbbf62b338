"""Reading a whole job from one TOML file. Every key is checked, and relative paths start from the file's folder."""

import itertools
import os
import re
import tomllib
from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any

from ppdist.cluster.launchers import Launcher, Local, Scheduler, Slurm
from ppdist.errors import InputError, require_choice, whole_number
from ppdist.io.files.location import Location, PathLike
from ppdist.io.rasters.sources import split_name
from ppdist.io.zones.gridless import is_constant
from ppdist.jobs import job_keys
from ppdist.jobs.job_validation import check_section
from ppdist.model.knots.request import KnotRequest
from ppdist.model.spec import Model
from ppdist.options import functions, kinds
from ppdist.options.declaration import Option

# For a key of [totals], those of [map] that cannot go with it, and that the totals therefore do not inherit.
_CONFLICTING_KEYS = {
    "grid": ("resolution", "crs"),
    "resolution": ("grid",),
    "crs": ("grid",),
    "times": ("change",),
    "change": ("times",),
}
# No dotted key of a job has more than three parts, and the parser's memory grows with the square of their number.
_MOST_KEY_PARTS = 1000
_TOO_DEEP = "has lists or tables nested too deeply to read. A job needs at most a list or a table inside a section."


def _marked_keys(options: Sequence[Option]) -> list[str]:
    return [f"{option.key}!" if option.required else option.key for option in options]


# The keys, with "!" after required ones, in the form that tests/released/interface.py compares with each release.
_SECTIONS = {name: _marked_keys(options) for name, options in job_keys.SECTIONS.items()}
_CLUSTERS = {name: _marked_keys(options) for name, options in job_keys.CLUSTERS.items()}
_TLS = _marked_keys(job_keys.TLS)


@dataclass(frozen=True)
class Job:
    """What a job file asks for, with its paths resolved."""

    model: Model
    fit: dict[str, Any]  # the arguments of `plan_fit`
    map: dict[str, Any] | None  # the arguments of `plan_map`
    totals: dict[str, Any] | None  # the arguments of `plan_totals`, and the `output` to write
    launcher: Launcher
    effects: dict[str, Any] | None = None  # the arguments of `effects`, the `output` to write, and any `plot`


def read_job(path: PathLike) -> Job:
    """Read a job file, and check its keys and their types."""
    file = Location.of(path)
    content = file.read()
    if content is None:
        raise InputError(f"{file} does not exist.")
    document = _parse(content, file)
    try:
        return _interpret(document, file)
    except RecursionError:
        raise InputError(f"{file.name} {_TOO_DEEP}") from None
    except InputError as error:
        raise InputError(f"{file.name}: {error}") from None


def _parse(content: bytes, file: Location) -> dict[str, Any]:
    keys = re.findall(rb"^[^=,#\n]*", content, re.MULTILINE)
    if any(key.count(b".") > _MOST_KEY_PARTS for key in keys):
        raise InputError(f"{file.name} {_TOO_DEEP}")
    try:
        return tomllib.loads(content.decode("utf-8-sig"))
    except RecursionError:
        raise InputError(f"{file.name} {_TOO_DEEP}") from None
    except UnicodeDecodeError:
        raise InputError(f"{file.name} is not UTF-8 text. Save it as UTF-8.") from None
    except ValueError as error:  # a TOMLDecodeError, or a number with thousands of digits
        hint = " Put a path with backslashes in 'single quotes'." if b"\\" in content else ""
        raise InputError(f"{file.name} is not valid TOML: {error}.{hint}") from None


def _interpret(document: dict[str, Any], file: Location) -> Job:
    check_section(document, job_keys.TOP_LEVEL, "The file")
    for name, options in job_keys.SECTIONS.items():
        if name in document:
            check_section(document[name], options, f"[{name}]")
    names = [name for name in ("fit", "map", "totals", "effects") if name in document]
    stages = {name: _stage_arguments(document, name, file) for name in names}
    for first, second in itertools.combinations(stages.values(), 2):
        if first["output"].same_as(second["output"]):
            raise InputError("Two sections have the same out. Give each its own.")
    if "map" in stages and "totals" in stages:
        stages["totals"] = _inherited(stages["map"], stages["totals"]) | stages["totals"]
    # The rasters that are to be mapped or summed also give any covariate that the plots lack.
    pixels = stages.get("map") or stages.get("totals") or {}
    return Job(
        model=_model(document["model"], file),
        fit=stages["fit"] | {"spare_rasters": pixels.get("rasters"), "spare_nodata": pixels.get("nodata")},
        map=stages.get("map"),
        totals=stages.get("totals"),
        launcher=_launcher(document.get("cluster", {}), file),
        effects=stages.get("effects"),
    )


def _with_resolved_paths(section: dict[str, Any], options: Sequence[Option], file: Location) -> dict[str, Any]:
    """A copy of a section in which paths and rasters start from the job file's folder."""
    resolved = dict(section)
    for option in options:
        if option.key not in section:
            continue
        if option.kind.is_path:
            resolved[option.key] = file.beside(section[option.key]).url
        elif option.kind is kinds.RASTERS:
            resolved[option.key] = _resolved_rasters(section[option.key], file)
    return resolved


def _resolved_rasters(rasters: str | list[str] | dict[str, str], file: Location) -> list[Any]:
    """List each raster as a URL, or as {covariate: URL or constant} if it was given a name."""
    named_paths: list[tuple[str | None, str]]
    if isinstance(rasters, dict):
        named_paths = list(rasters.items())
    else:
        texts = [rasters] if isinstance(rasters, str) else rasters
        named_paths = [split_name(text, file.beside) for text in texts]
    return [
        file.beside(path).url
        if name is None
        else {name: path if is_constant(path, file.beside) else file.beside(path).url}
        for name, path in named_paths
    ]


def _model(section: dict[str, Any], file: Location) -> Model:
    arguments = _with_resolved_paths(section, job_keys.SECTIONS["model"], file)
    knots = arguments.get("knots")
    if isinstance(knots, str) and KnotRequest.of(knots) is None:  # it names no design, and so a file
        arguments["knots"] = file.beside(knots).url
    return Model(**arguments)


def _stage_arguments(document: dict[str, Any], name: str, file: Location) -> dict[str, Any]:
    """A section such as [fit] or [map] as the arguments that plan it, in which `out` becomes `output`."""
    arguments = _with_resolved_paths(document[name], job_keys.SECTIONS[name], file)
    del arguments["out"]
    return arguments | {"output": file.beside(document[name]["out"])}


def _inherited(mapping: dict[str, Any], totals: dict[str, Any]) -> dict[str, Any]:
    """The arguments that make the totals cover the map's pixels and times, unless [totals] says otherwise."""
    keys = {option.key for option in (*functions.PIXELS, *functions.TIMES)}
    if "cells" in totals:
        keys = {option.key for option in functions.TIMES}
    for key in totals:
        keys.difference_update(_CONFLICTING_KEYS.get(key, ()))
    return {key: value for key, value in mapping.items() if key in keys}


def _launcher(section: dict[str, Any], file: Location) -> Launcher:
    """The cluster that [cluster] describes."""
    cluster_type = section.pop("type", "scheduler" if "address" in section else "local")
    require_choice("cluster type", cluster_type, job_keys.CLUSTERS)
    options = job_keys.CLUSTERS[cluster_type]
    check_section(section, options, f"[cluster] of type {cluster_type!r}")
    for key in ("workers", "jobs", "cores"):
        if key in section:
            whole_number(key, section[key], 1)
    arguments = _with_resolved_paths(section, options, file)
    if cluster_type == "local":
        return Local(**arguments)
    if cluster_type == "slurm":
        jobs = arguments.pop("jobs")
        return Slurm(jobs, arguments)
    return _scheduler(arguments, file)


def _scheduler(section: dict[str, Any], file: Location) -> Scheduler:
    address = section.get("address") or os.environ.get("DASK_SCHEDULER_ADDRESS")
    if not address:
        raise InputError("[cluster] needs the scheduler's address, there or in DASK_SCHEDULER_ADDRESS.")
    if "tls" not in section:
        return Scheduler(address)
    check_section(section["tls"], job_keys.TLS, "[cluster.tls]")
    if not address.startswith("tls://"):
        raise InputError(f"[cluster.tls] is given, so the address must start with tls://. It is {address!r}.")
    tls_files = {key: file.beside(name) for key, name in section["tls"].items()}
    for key, location in tls_files.items():
        if not (location.is_local and location.is_file()):
            raise InputError(f"[cluster.tls] {key} must be a file on this machine, and {location} is not.")
    return Scheduler(address, {key: location.url for key, location in tls_files.items()})
