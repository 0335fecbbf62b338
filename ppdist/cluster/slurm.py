"""Keeping a fixed number of SLURM jobs of Dask workers queued or running.

dask-jobqueue writes the jobs' script. Its adaptive scaling is not used, because it never notices the end of a job that
has several workers, nor of one that ends before its workers join.
"""

import os
import re
import shlex
import subprocess
import sys
import threading
import time
from collections import Counter
from collections.abc import Callable, Iterator
from contextlib import ExitStack, contextmanager, suppress
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import dask
from dask_jobqueue.slurm import SLURMCluster, SLURMJob
from distributed import Client, Security

from ppdist.cluster import waiting
from ppdist.cluster.waiting import AGAIN, ClusterError
from ppdist.errors import InputError, printable
from ppdist.io.files import cleanup
from ppdist.progress import log

_JOB_NAME = "ppdist-worker"
_LOOPBACK = "127.0.0.1:0"
# SLURM's programs give up on its controller well within this time.
COMMAND_SECONDS = 120.0
# The controller is shared, so it is asked only while a job has no worker, and less often the longer that lasts.
FIRST_POLL_SECONDS = 2.0
LONGEST_POLL_SECONDS = 60.0
# A job whose workers have all left gets this long to restart one.
RESTART_SECONDS = 60.0
# One try may meet a bad node. A job that fails this often in a row has a fault of its own.
TRIES = 3


@dataclass
class _Job:
    """A submitted job. Its workers are called `name`, or `name-0`, `name-1` and so on."""

    name: str
    number: str
    scope: list[str]  # the options that squeue and scancel need for a job on another of a site's clusters
    state: str = "submitted"
    last_seen: float | None = None  # when it last had a worker


class WorkerJobs:
    """The workers' jobs of one run. The runner calls `replenish` every few seconds while it has tasks."""

    def __init__(self, count: int, script: Callable[[str], str], names: Callable[[], list[str]], logs: str) -> None:
        """`script` gives the script of the job with a name, and `names` the names of the connected workers.

        `logs` is the path of a job's log, with `%J` for its number.
        """
        self._count = count
        self._script = script
        self._names = names
        self._logs = logs
        self._jobs: list[_Job] = []
        self._submitted = 0
        self._failures = 0  # since a job last started working, or ended after working
        self._last_failure = ""
        self._pause = FIRST_POLL_SECONDS
        self._polled = time.monotonic()
        self._lock = threading.Lock()

    def submit(self) -> None:
        """Submit the jobs that are missing."""
        while len(self._jobs) < self._count:
            self._submitted += 1
            name = f"job{self._submitted}"
            with cleanup.temporary_folder() as folder:
                (folder / "job.sh").write_text(self._script(name))
                try:
                    answer = _call("sbatch", str(folder / "job.sh"))
                except ClusterError as error:
                    raise ClusterError(f"SLURM refused the workers' job: {error}") from None
            found = re.search(r"(?:batch job |^)(\d+)(?:(?: on cluster |;)(\S+))?", answer, re.MULTILINE)
            found = found or re.search(r"(\d+)()", answer)
            if found is None:
                raise ClusterError(f"sbatch gave no job number for the workers' job. It said: {answer.strip()!r}.")
            self._jobs.append(_Job(name, found[1], [f"--clusters={found[2]}"] if found[2] else []))

    def replenish(self) -> None:
        """Replace the jobs that have ended. Raises if all keep ending before a worker joins."""
        with self._lock:
            idle = self._without_workers()
            if not idle and len(self._jobs) >= self._count:
                self._pause = FIRST_POLL_SECONDS
                return
            if time.monotonic() < self._polled + self._pause:
                return
            self._polled = time.monotonic()
            self._pause = min(1.5 * self._pause, LONGEST_POLL_SECONDS)
            for job in self._ended(idle):
                self._drop(job)
            if self._failures < TRIES * self._count:
                try:
                    self.submit()
                except ClusterError as error:  # the controller may be restarting
                    self._fail(str(error))
            elif not self._jobs:
                raise ClusterError(
                    f"The workers' SLURM jobs failed {self._failures} times in a row. {self._last_failure} {AGAIN}"
                )

    def describe(self) -> str:
        """What SLURM last said of the jobs."""
        states = Counter(job.state for job in self._jobs)
        return f"The workers' SLURM jobs: {', '.join(f'{n} {state}' for state, n in states.items()) or 'none'}."

    def cancel(self) -> None:
        """Cancel all jobs, and submit no more."""
        self._count = 0
        _cancel(self._jobs.copy())

    def _without_workers(self) -> list[_Job]:
        """Note which jobs have a worker now, and return the others."""
        working = {name.partition("-")[0] for name in self._names()}
        for job in self._jobs:
            if job.name in working:
                if job.last_seen is None:
                    self._failures = 0
                job.last_seen = time.monotonic()
        return [job for job in self._jobs if job.name not in working]

    def _ended(self, idle: list[_Job]) -> list[_Job]:
        """Those of the jobs without workers that have left the queue, or whose workers have stayed away."""
        states = _queue(idle)
        ended = []
        for job in idle:
            is_lost = job.last_seen is not None and time.monotonic() > job.last_seen + RESTART_SECONDS
            if states is not None and job.number not in states:
                ended.append(job)
            elif is_lost:
                _cancel([job])
                ended.append(job)
            elif states is not None:
                job.state = states[job.number]
        return ended

    def _drop(self, job: _Job) -> None:
        self._jobs.remove(job)
        if job.last_seen is None:
            log_file = Path(self._logs.replace("%J", job.number))
            self._fail(f"SLURM job {job.number} ended before a worker joined. {_last_words(log_file)}")
        else:
            self._failures = 0
            log.info("SLURM job %s has ended. Submitting another.", job.number)

    def _fail(self, reason: str) -> None:
        self._failures += 1
        self._last_failure = reason
        log.info("%s", reason)


def _call(*command: str) -> str:
    """What one of SLURM's programs prints. If it fails, a `ClusterError` holds its complaint."""
    try:
        result = subprocess.run(command, capture_output=True, text=True, errors="replace", timeout=COMMAND_SECONDS)
    except subprocess.TimeoutExpired:
        raise ClusterError(f"{command[0]} gave no answer in {waiting.in_words(COMMAND_SECONDS)}.") from None
    except OSError as error:
        raise ClusterError(f"{command[0]} cannot be run: {error.strerror}.") from None
    if result.returncode:
        raise ClusterError(result.stderr.strip() or f"{command[0]} exited with {result.returncode}.")
    return result.stdout


def _by_scope(jobs: list[_Job]) -> dict[tuple[str, ...], list[str]]:
    """The jobs' numbers, grouped so that one call of squeue or scancel serves each group."""
    groups: dict[tuple[str, ...], list[str]] = {}
    for job in jobs:
        groups.setdefault(tuple(job.scope), []).append(job.number)
    return groups


def _queue(jobs: list[_Job]) -> dict[str, str] | None:
    """The state of each of these jobs that is still queued or running, by number. None if squeue does not tell."""
    states = {}
    for scope, numbers in _by_scope(jobs).items():
        try:
            answer = _call("squeue", *scope, "--noheader", "--format=%i %T %r", f"--jobs={','.join(numbers)}")
        except ClusterError as error:
            if "Invalid job id" not in str(error):  # which is its answer for one job that it has forgotten
                return None
            answer = ""
        for number, state, reason in re.findall(r"^ *(\d+)\S* *(\S*) *(.*)", answer, re.MULTILINE):
            states[number] = state.lower() + ("" if reason in ("", "None") else f" ({reason})")
    return states


def _cancel(jobs: list[_Job]) -> None:
    for scope, numbers in _by_scope(jobs).items():
        with suppress(ClusterError):  # workers that find no scheduler end by themselves
            _call("scancel", *scope, *numbers)


def _last_words(file: Path) -> str:
    """A sentence that names a job's log, and quotes its last line."""
    try:
        lines = file.read_text(errors="replace").strip().splitlines()
    except OSError:
        return f"It left no log at {file}: check that the nodes can write there."
    return f"Its log, {file}, " + (f"ends: {printable(lines[-1][-300:])}" if lines else "is empty.")


def _certificates(folder: Path) -> dict[str, str]:
    """Write a new key and its certificate, and return their paths by the names of a worker's options."""
    made = Security.temporary().get_tls_config_for_role("worker")
    for name in ("ca_file", "cert", "key"):
        (folder / name).touch(mode=0o600)
        (folder / name).write_text(made[name])
    return {name: str(folder / name) for name in ("ca_file", "cert", "key")}


def _job_options(options: dict[str, Any], tls: dict[str, str]) -> tuple[dict[str, Any], str]:
    """The arguments of a `SLURMJob`, and the path of its log. dask-jobqueue quotes no path, so that is done here."""
    job = {"processes": options["cores"], "job_name": _JOB_NAME, "protocol": "tls://"} | options
    job.pop("shared_temp_directory", None)
    job["python"] = dask.config.get("jobqueue.slurm.python", None) or shlex.quote(sys.executable)
    job["worker_extra_args"] = ["--no-dashboard", "--dashboard-address", _LOOPBACK]
    for name, path in tls.items():
        job["worker_extra_args"] += [f"--tls-{name.replace('_', '-')}", shlex.quote(path)]
    folder = job.pop("log_directory", None) or dask.config.get("jobqueue.slurm.log-directory", None)
    if folder is None:
        return job, str(Path.cwd() / "slurm-%J.out")
    Path(folder).mkdir(parents=True, exist_ok=True)
    stem = f"{folder}/{_JOB_NAME}-%J"
    own = job.get("job_extra_directives", dask.config.get("jobqueue.slurm.job-extra-directives", None) or [])
    job["job_extra_directives"] = [f"-e {shlex.quote(f'{stem}.err')}", f"-o {shlex.quote(f'{stem}.out')}", *own]
    return job, f"{stem}.err"


@contextmanager
def slurm_client(count: int, options: dict[str, Any]) -> Iterator[Client]:
    """A client of a scheduler in this process, whose workers run in `count` SLURM jobs with these options."""
    shared = os.path.expandvars(options.get("shared_temp_directory") or Path.cwd())
    if not Path(shared).is_dir():
        raise InputError(f"[cluster] shared_temp_directory must be a folder that exists, and {shared} is not.")
    with ExitStack() as stack:
        # Other users share the network, so every connection uses TLS, with certificates made for this run alone.
        tls = _certificates(stack.enter_context(cleanup.temporary_folder(shared, prefix=".ppdist-tls-")))
        own = {
            f"tls_{role}_{name}": tls[name] for role in ("client", "scheduler", "worker") for name in ("cert", "key")
        }
        security = Security(require_encryption=True, tls_ca_file=tls["ca_file"], **own)
        job, logs = _job_options(options, tls)
        try:
            scheduler = {"dashboard": False, "dashboard_address": _LOOPBACK}
            cluster = stack.enter_context(SLURMCluster(scheduler_options=scheduler, security=security, **job))
        except ValueError as error:
            raise InputError(f"The SLURM settings cannot be used: {error}") from None
        jobs = WorkerJobs(
            count,
            script=lambda name: SLURMJob(cluster.scheduler_address, name=name, **job).job_script(),
            names=lambda: [str(worker.name) for worker in list(cluster.scheduler.workers.values())],
            logs=logs,
        )
        stack.callback(jobs.cancel)
        stack.enter_context(cleanup.called_on_stop(jobs.cancel))
        jobs.submit()
        client = stack.enter_context(Client(cluster, set_as_default=False))
        waiting.supplies[client] = jobs
        yield client
