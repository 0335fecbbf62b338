"""A whole job as one TOML file. Every key is checked, and relative paths start from the file's folder."""

import datetime
import itertools
import os
import re
import tomllib
from dataclasses import dataclass
from typing import Any

from ppdist.cluster.launchers import Launcher, Local, Scheduler, Slurm
from ppdist.errors import InputError, listing, require_choice, suggestion, whole_number
from ppdist.io.files.location import Location, PathLike
from ppdist.io.rasters.sources import split_name
from ppdist.model.knots.request import KnotRequest
from ppdist.model.spec import Model

# A key's type is a class, [class] for a list, {str: class} for a table, or a tuple of those. `!` marks a required key.
_TEXTS, _NUMBERS = [str], [(int, float)]
_RASTERS = (str, _TEXTS, {str: str})
_TIME = (str, int, float, datetime.date, datetime.datetime)
_CODES = (int, float, str, [(int, float, str)])
_NODATA = (*_CODES, {str: _CODES})
_WHERE = {
    "rasters": _RASTERS,
    "grid": str,
    "resolution": (float, int),
    "crs": (str, int),
    "bounds": _NUMBERS,
    "mask": str,
    "nodata": _NODATA,
    "tile": int,
}
_PIXELS = _WHERE | {
    "out!": str,
    "times": (*_TIME, [_TIME]),
    "change": (str, [_TIME]),
    "quantity": str,
    "derived": {str: str},
    "quantiles": _NUMBERS,
    "exceed": _NUMBERS,
    "keep_draws": int,
    "draws": int,
    "seed": int,
}
_SECTIONS: dict[str, dict[str, Any]] = {
    "model": {
        "formula!": (str, _TEXTS),
        "knots": (int, str),
        "process": str,
        "neighbours": int,
        "taper": (float, int),
        "kernel": str,
        "smoothness": (float, int),
        "anisotropic": bool,
        "two_ranges": bool,
        "regions": str,
        "varying": (str, _TEXTS),
        "independent": bool,
        "nugget": str,
        "local_covariance": bool,
        "adaptive": str,
        "freeze": bool,
        "time": str,
        "time_kernel": str,
        "time_knots": int,
        "dynamic": bool,
        "step": (str, float, int),
        "evolving": (str, _TEXTS),
        "family": str,
        "link": str,
        "trials": (str, int),
        "exposure": str,
        "baseline": (str, int),
        "separate": bool,
        "priors": {str: str},
    },
    "fit": {
        "plots!": str,
        "out!": str,
        "rasters": _RASTERS,
        "coords": (str, _TEXTS),
        "crs": (str, int),
        "nodata": _NODATA,
        "method": str,
        "chains": int,
        "draws": int,
        "seed": int,
        "confidential": bool,
    },
    "map": _PIXELS | {"outside": bool, "exact": bool},
    "totals": _PIXELS | {"zones": str, "by": str, "per": (str, float, int)},
}
_CLUSTERS: dict[str, dict[str, Any]] = {
    "local": {"workers": int},
    "scheduler": {"address": str, "tls": {str: str}},
    "slurm": {
        "jobs!": int,
        "cores!": int,
        "memory!": str,
        **dict.fromkeys(("walltime", "queue", "account", "interface", "log_directory", "shared_temp_directory"), str),
        **dict.fromkeys(("job_extra_directives", "job_script_prologue"), _TEXTS),
    },
}
_RIVALS = {  # keys that cannot be given together
    "grid": ("resolution", "crs"),
    "resolution": ("grid",),
    "crs": ("grid",),
    "times": ("change",),
    "change": ("times",),
}
_TLS = {"ca_file!": str, "cert!": str, "key": str}
# No key of a job has more than three parts, and the parser's memory grows with the square of their number.
_MOST_KEY_PARTS = 1000
_TOO_DEEP = "has lists or tables nested too deeply to read. A job needs at most a list or a table inside a section."
_WORDS = {
    str: "text in quotes",
    int: "a whole number",
    float: "a number",
    bool: "true or false",
    datetime.date: "a date",
    datetime.datetime: "a date and time",
}


@dataclass(frozen=True)
class Job:
    model: Model
    fit: dict[str, Any]  # the arguments of `plan_fit`
    map: dict[str, Any] | None  # those of `plan_map`
    totals: dict[str, Any] | None  # those of `plan_totals`, and `output`
    launcher: Launcher


def read_job(path: PathLike) -> Job:
    """Read a job file, and check its keys and their types."""
    file = Location.of(path)
    if (content := file.read()) is None:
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
    _check(document, {"model!": dict, "fit!": dict, "map": dict, "totals": dict, "cluster": dict}, "The file")
    for name in _SECTIONS.keys() & document.keys():
        _check(document[name], _SECTIONS[name], f"[{name}]")
    model, fit, mapping, totals = (document.get(name) for name in _SECTIONS)
    assert model is not None and fit is not None
    sections = [section for section in (fit, mapping, totals) if section is not None]
    for section, key in itertools.product([model, *sections], ("knots", "plots", "grid", "mask", "zones")):
        if isinstance(section.get(key), str) and not (key == "knots" and KnotRequest.of(section[key])):
            section[key] = file.beside(section[key]).url
    for section in sections:
        section["output"] = file.beside(section.pop("out"))
        section |= {"rasters": _rasters(section["rasters"], file)} if "rasters" in section else {}
    if any(first["output"].same_as(second["output"]) for first, second in itertools.combinations(sections, 2)):
        raise InputError("Two sections have the same out. Give each its own.")
    if totals is not None:  # it covers the map's pixels and times, unless it says otherwise
        taken = {*_WHERE, "times", "change"} - {rival for key in totals for rival in _RIVALS.get(key, ())}
        totals = {key: value for key, value in (mapping or {}).items() if key in taken} | totals
    fit["spare_rasters"] = (mapping or totals or {}).get("rasters")
    fit["spare_nodata"] = (mapping or totals or {}).get("nodata")
    return Job(Model(**model), fit, mapping, totals, _launcher(document.get("cluster", {}), file))


def _rasters(given: Any, file: Location) -> list[Any]:
    if isinstance(given, dict):
        pairs = list(given.items())
    else:
        pairs = [split_name(text, file.beside) for text in ([given] if isinstance(given, str) else given)]
    return [file.beside(path).url if name is None else {name: file.beside(path).url} for name, path in pairs]


def _launcher(section: dict[str, Any], file: Location) -> Launcher:
    kind = section.pop("type", "scheduler" if "address" in section else "local")
    require_choice("cluster type", kind, _CLUSTERS)
    _check(section, _CLUSTERS[kind], f"[cluster] of type {kind!r}")
    for key in section.keys() & {"workers", "jobs", "cores"}:
        whole_number(key, section[key], 1)
    if kind == "local":
        return Local(**section)
    if kind == "slurm":
        for key in section.keys() & {"log_directory", "shared_temp_directory"}:
            section[key] = file.beside(section[key]).url
        return Slurm(section.pop("jobs"), section)
    address = section.get("address") or os.environ.get("DASK_SCHEDULER_ADDRESS")
    if not address:
        raise InputError("[cluster] needs the scheduler's address, there or in DASK_SCHEDULER_ADDRESS.")
    if "tls" not in section:
        return Scheduler(address)
    _check(section["tls"], _TLS, "[cluster.tls]")
    if not address.startswith("tls://"):
        raise InputError(f"[cluster.tls] is given, so the address must start with tls://. It is {address!r}.")
    files = {key: file.beside(name) for key, name in section["tls"].items()}
    for key, location in files.items():
        if not (location.is_local and location.is_file()):
            raise InputError(f"[cluster.tls] {key} must be a file on this machine, and {location} is not.")
    return Scheduler(address, {key: location.url for key, location in files.items()})


def _check(section: dict[str, Any], schema: dict[str, Any], where: str) -> None:
    kinds = {key.rstrip("!"): kind for key, kind in schema.items()}
    for key, value in section.items():
        if key not in kinds:
            raise InputError(f"{where} has the unknown key {key!r}. It takes {listing(kinds)}.{suggestion(key, kinds)}")
        if not _fits(value, kinds[key]):
            raise InputError(f"{where}: {key} must be {_describe(kinds[key])}.")
    if missing := [key[:-1] for key in schema if key.endswith("!") and key[:-1] not in section]:
        raise InputError(f"{where} needs {listing(missing)}.")


def _fits(value: Any, kind: Any) -> bool:
    if isinstance(kind, tuple):
        return any(_fits(value, option) for option in kind)
    if isinstance(kind, list):
        return isinstance(value, list) and all(_fits(item, kind[0]) for item in value)
    if isinstance(kind, dict):
        return isinstance(value, dict) and all(_fits(item, kind[str]) for item in value.values())
    return type(value) is kind


def _describe(kind: Any) -> str:
    if isinstance(kind, tuple):
        return ", or ".join(map(_describe, kind))
    if isinstance(kind, list):
        return f"a list of which each item is {_describe(kind[0])}"
    if isinstance(kind, dict):
        return f"a table of which each value is {_describe(kind[str])}"
    return _WORDS.get(kind, "a table")
