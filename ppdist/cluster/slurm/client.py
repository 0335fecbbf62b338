"""Starting a SLURM cluster. dask-jobqueue runs its scheduler and writes the script of its workers' jobs."""

import os
import shlex
import sys
from collections.abc import Iterator
from contextlib import ExitStack, contextmanager
from pathlib import Path
from typing import Any

import dask
from dask_jobqueue import SLURMCluster
from distributed import Client, Security

from ppdist.cluster import dask_internals, waiting
from ppdist.cluster.local import LOOPBACK
from ppdist.cluster.slurm.worker_jobs import WorkerJobs
from ppdist.errors import InputError
from ppdist.io.files import cleanup

_JOB_NAME = "ppdist-worker"


@contextmanager
def slurm_client(count: int, options: dict[str, Any]) -> Iterator[Client]:
    """A client of a scheduler in this process, whose workers run in `count` SLURM jobs.

    `options` are keyword arguments of `dask_jobqueue.SLURMCluster`. The jobs are cancelled when the block ends.
    """
    shared_folder = os.path.expandvars(options.get("shared_temp_directory") or Path.cwd())
    if not Path(shared_folder).is_dir():
        raise InputError(f"[cluster] shared_temp_directory must be a folder that exists, and {shared_folder} is not.")
    with ExitStack() as stack:
        # Other users share the network, so every connection uses TLS, with certificates made for this run alone.
        tls_folder = stack.enter_context(cleanup.temporary_folder(shared_folder, prefix=".ppdist-tls-"))
        tls_files = _write_tls_files(tls_folder)
        job_options, log_path = _with_log_files(_job_options(options, tls_files))
        cluster = stack.enter_context(_start_scheduler(job_options, tls_files))
        jobs = WorkerJobs(
            count,
            script=lambda name: dask_internals.job_script(cluster, name, job_options),
            worker_names=lambda: dask_internals.worker_names(cluster),
            log_path=log_path,
        )
        stack.callback(jobs.cancel)
        stack.enter_context(cleanup.called_on_stop(jobs.cancel))
        jobs.submit()
        client = stack.enter_context(Client(cluster, set_as_default=False))
        waiting.supplies[client] = jobs
        yield client


def _write_tls_files(folder: Path) -> dict[str, str]:
    """Write a new key and its certificate, and return their paths under "ca_file", "cert" and "key"."""
    contents = Security.temporary().get_tls_config_for_role("worker")
    paths = {}
    for name in ("ca_file", "cert", "key"):
        file = folder / name
        file.touch(mode=0o600)
        file.write_text(contents[name])
        paths[name] = str(file)
    return paths


def _start_scheduler(job_options: dict[str, Any], tls_files: dict[str, str]) -> SLURMCluster:
    """A cluster without jobs, in which every process identifies itself by the same key."""
    security = Security(
        require_encryption=True,
        tls_ca_file=tls_files["ca_file"],
        tls_client_cert=tls_files["cert"],
        tls_client_key=tls_files["key"],
        tls_scheduler_cert=tls_files["cert"],
        tls_scheduler_key=tls_files["key"],
        tls_worker_cert=tls_files["cert"],
        tls_worker_key=tls_files["key"],
    )
    scheduler_options = {"dashboard": False, "dashboard_address": LOOPBACK}
    try:
        return SLURMCluster(scheduler_options=scheduler_options, security=security, **job_options)
    except ValueError as error:
        raise InputError(f"The SLURM settings cannot be used: {error}") from None


def _job_options(options: dict[str, Any], tls_files: dict[str, str]) -> dict[str, Any]:
    """The user's options with ppdist's added. dask-jobqueue quotes no path for the shell, so that is done here."""
    job = {"processes": options["cores"], "job_name": _JOB_NAME, "protocol": "tls://"} | options
    job.pop("shared_temp_directory", None)
    job["python"] = dask.config.get("jobqueue.slurm.python", None) or shlex.quote(sys.executable)
    job["worker_extra_args"] = ["--no-dashboard", "--dashboard-address", LOOPBACK]
    for name, path in tls_files.items():
        job["worker_extra_args"] += [f"--tls-{name.replace('_', '-')}", shlex.quote(path)]
    return job


def _with_log_files(options: dict[str, Any]) -> tuple[dict[str, Any], str]:
    """The options with quoted directives in place of `log_directory`, and the path of a job's log of errors.

    That path has `%J` for the job's number.
    """
    job = dict(options)
    folder = job.pop("log_directory", None) or dask.config.get("jobqueue.slurm.log-directory", None)
    if folder is None:
        return job, str(Path.cwd() / "slurm-%J.out")  # SLURM's default
    Path(folder).mkdir(parents=True, exist_ok=True)
    errors = f"{folder}/{_JOB_NAME}-%J.err"
    output = f"{folder}/{_JOB_NAME}-%J.out"
    configured_directives = dask.config.get("jobqueue.slurm.job-extra-directives", None) or []
    directives = job.get("job_extra_directives", configured_directives)
    job["job_extra_directives"] = [f"-e {shlex.quote(errors)}", f"-o {shlex.quote(output)}", *directives]
    return job, errors
