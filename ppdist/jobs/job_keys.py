"""The sections of a job file, and the keys that each takes. `--help` imports this, so it loads nothing heavy."""

from ppdist.model.spec import MODEL_OPTIONS
from ppdist.options import functions, kinds
from ppdist.options.declaration import Option
from ppdist.options.kinds import Kind

_TABLE = Kind(dict)
_LINES = Kind(list[str])
_TABLE_FILE = Option("out", kinds.PATH, "The CSV file to write.", required=True)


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
    "totals": (_TABLE_FILE, *_section(functions.TOTALS)),
    "effects": (_TABLE_FILE, *functions.EFFECT_FILES[1:], *_section(functions.EFFECTS)),
}

# The keys of [cluster], by its type. Those for SLURM, apart from `jobs`, are the arguments of dask-jobqueue.
CLUSTERS = {
    "local": (functions.WORKERS,),
    "scheduler": (functions.SCHEDULER, Option("tls", Kind(dict[str, str]), "The files for a TLS connection.")),
    "slurm": (
        Option("jobs", kinds.WHOLE_NUMBER, "How many SLURM jobs of workers to keep running.", required=True),
        Option("cores", kinds.WHOLE_NUMBER, "The cores of each job.", required=True),
        Option("memory", kinds.TEXT, "The memory of each job, such as 16GiB.", required=True),
        Option("walltime", kinds.TEXT, "The time limit of each job, such as 01:00:00."),
        Option("queue", kinds.TEXT, "The partition."),
        Option("account", kinds.TEXT, "The account that is charged."),
        Option("interface", kinds.TEXT, "The network interface, such as ib0."),
        Option("log_directory", kinds.PATH, "Where the jobs write their logs."),
        Option("shared_temp_directory", kinds.PATH, "A folder that all nodes share, for the run's certificates."),
        Option("job_extra_directives", _LINES, "Further options of sbatch."),
        Option("job_script_prologue", _LINES, "Commands that each job runs first."),
    ),
}

TLS = (
    Option("ca_file", kinds.PATH, "The certificate of the authority.", required=True),
    Option("cert", kinds.PATH, "The certificate of this client.", required=True),
    Option("key", kinds.PATH, "Its private key, unless the certificate's file holds that."),
)
