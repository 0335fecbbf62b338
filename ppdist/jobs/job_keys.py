"""The sections of a job file, and the keys that each takes. `--help` imports this, so it loads nothing heavy."""

from ppdist.model.spec import MODEL_OPTIONS
from ppdist.options import functions, kinds
from ppdist.options.declaration import Option
from ppdist.options.kinds import Kind

_TABLE = Kind(dict)
_LINES = Kind(list[str])


def _section(options: tuple[Option, ...]) -> tuple[Option, ...]:
    """A function's options as keys. A job has its own fit and working stores, and `ppdist run` has `--overwrite`."""
    settled = functions.POSTERIOR, functions.WORKING_STORE, functions.OVERWRITE
    return tuple(option for option in options if option not in settled)


TOP_LEVEL = (
    Option("model", _TABLE, required=True),
    Option("fit", _TABLE, required=True),
    Option("map", _TABLE),
    Option("totals", _TABLE),
    Option("effects", _TABLE),
    Option("cluster", _TABLE),
)

SECTIONS = {
    "model": MODEL_OPTIONS,
    "fit": _section(functions.FIT),
    "map": _section(functions.MAP),
    "totals": (Option("out", kinds.PATH, required=True), *_section(functions.TOTALS)),
    "effects": (Option("out", kinds.PATH, required=True), *functions.EFFECT_FILES[1:], *_section(functions.EFFECTS)),
}

# The keys of [cluster], by its type. Those for SLURM, apart from `jobs`, are the arguments of dask-jobqueue.
CLUSTERS = {
    "local": (functions.WORKERS,),
    "scheduler": (functions.SCHEDULER, Option("tls", Kind(dict[str, str]))),
    "slurm": (
        Option("jobs", kinds.WHOLE_NUMBER, required=True),
        Option("cores", kinds.WHOLE_NUMBER, required=True),
        Option("memory", kinds.TEXT, required=True),
        Option("walltime", kinds.TEXT),
        Option("queue", kinds.TEXT),
        Option("account", kinds.TEXT),
        Option("interface", kinds.TEXT),
        Option("log_directory", kinds.PATH),
        Option("shared_temp_directory", kinds.PATH),
        Option("job_extra_directives", _LINES),
        Option("job_script_prologue", _LINES),
    ),
}

TLS = (
    Option("ca_file", kinds.PATH, required=True),
    Option("cert", kinds.PATH, required=True),
    Option("key", kinds.PATH),
)
