"""Keeping a fixed number of SLURM jobs of Dask workers queued or running.

The adaptive scaling of dask-jobqueue is not used, because it never notices the end of a job that has several workers,
nor of one that ends before its workers join.
"""

import threading
import time
from collections import Counter
from collections.abc import Callable
from dataclasses import dataclass
from pathlib import Path

from ppdist.cluster.slurm import commands
from ppdist.cluster.waiting import AGAIN, ClusterError
from ppdist.errors import printable
from ppdist.progress import log

# SLURM's controller is shared, so it is asked only while a job has no worker, and less often the longer that lasts.
# The pause between questions grows by half each time, from the first of these round numbers to the second.
FIRST_POLL_SECONDS = 2.0
LONGEST_POLL_SECONDS = 60.0
# A job whose workers have all left gets this long to restart one, before it is cancelled and replaced.
RESTART_SECONDS = 60.0
# One try may meet a bad node. A job that fails this often in a row has a fault of its own.
TRIES = 3
# How much of the last line of a failed job's log is quoted.
_QUOTED_CHARACTERS = 300


@dataclass
class _Job:
    """A submitted job. Its workers are called `name`, or `name-0`, `name-1` and so on."""

    name: str
    id: commands.JobId
    state: str = "submitted"  # as squeue last gave it
    last_seen: float | None = None  # when the job last had a worker, by `time.monotonic`; None if it never had one


class WorkerJobs:
    """The workers' jobs of one run. The runner calls `replenish` every few seconds while it has tasks."""

    def __init__(
        self, count: int, script: Callable[[str], str], worker_names: Callable[[], list[str]], log_path: str
    ) -> None:
        """Prepare to keep `count` jobs, without submitting any.

        `script` gives the batch script of the job with a given name, and `worker_names` the names of the workers that
        are connected. `log_path` is the path of a job's log, with `%J` for its number.
        """
        self._count = count
        self._script = script
        self._worker_names = worker_names
        self._log_path = log_path
        self._jobs: list[_Job] = []
        self._submissions = 0
        self._failures = 0  # since a job last started working, or ended after working
        self._last_failure = ""
        self._pause = FIRST_POLL_SECONDS
        self._polled_at = time.monotonic()
        self._lock = threading.Lock()

    def submit(self) -> None:
        """Submit the jobs that are missing."""
        while len(self._jobs) < self._count:
            self._submissions += 1
            name = f"job{self._submissions}"
            job_id = commands.submit(self._script(name))
            self._jobs.append(_Job(name, job_id))

    def replenish(self) -> None:
        """Replace the jobs that have ended. Raises if all keep ending before a worker joins."""
        with self._lock:
            idle = self._without_workers()
            if not idle and len(self._jobs) >= self._count:
                self._pause = FIRST_POLL_SECONDS
                return
            if time.monotonic() < self._polled_at + self._pause:
                return
            self._polled_at = time.monotonic()
            self._pause = min(1.5 * self._pause, LONGEST_POLL_SECONDS)
            for job in self._ended(idle):
                self._forget(job)
            self._submit_replacements()

    def describe(self) -> str:
        """A sentence that gives what SLURM last said of the jobs."""
        states = Counter(job.state for job in self._jobs)
        summary = ", ".join(f"{count} {state}" for state, count in states.items())
        return f"The workers' SLURM jobs: {summary or 'none'}."

    def cancel(self) -> None:
        """Cancel all jobs, and submit no more. A stopped command calls this from another thread."""
        self._count = 0
        commands.cancel([job.id for job in self._jobs.copy()])

    def _without_workers(self) -> list[_Job]:
        """Note which jobs have a worker now, and return the others."""
        working = {name.partition("-")[0] for name in self._worker_names()}
        for job in self._jobs:
            if job.name in working:
                if job.last_seen is None:
                    self._failures = 0
                job.last_seen = time.monotonic()
        return [job for job in self._jobs if job.name not in working]

    def _ended(self, idle: list[_Job]) -> list[_Job]:
        """The jobs without workers that have left the queue, or that are cancelled here for not restarting one."""
        states = commands.queue_states(job.id for job in idle)
        ended = []
        for job in idle:
            has_lost_workers = job.last_seen is not None and time.monotonic() > job.last_seen + RESTART_SECONDS
            if states is not None and job.id.number not in states:
                ended.append(job)
            elif has_lost_workers:
                commands.cancel([job.id])
                ended.append(job)
            elif states is not None:
                job.state = states[job.id.number]
        return ended

    def _forget(self, job: _Job) -> None:
        """Drop a job that has ended. It counts as a failure if it never had a worker."""
        self._jobs.remove(job)
        number = job.id.number
        if job.last_seen is None:
            log_file = Path(self._log_path.replace("%J", number))
            self._note_failure(f"SLURM job {number} ended before a worker joined. {_quote_log(log_file)}")
        else:
            self._failures = 0
            log.info("SLURM job %s has ended. Submitting another.", number)

    def _submit_replacements(self) -> None:
        """Submit the missing jobs, unless too many have failed in a row. Then raise, once no job is left."""
        if self._failures < TRIES * self._count:
            try:
                self.submit()
            except ClusterError as error:  # the controller may be restarting
                self._note_failure(str(error))
        elif not self._jobs:
            raise ClusterError(
                f"The workers' SLURM jobs failed {self._failures} times in a row. {self._last_failure} {AGAIN}"
            )

    def _note_failure(self, reason: str) -> None:
        self._failures += 1
        self._last_failure = reason
        log.info("%s", reason)


def _quote_log(file: Path) -> str:
    """A sentence that names a job's log, and quotes its last line."""
    try:
        lines = file.read_text(errors="replace").strip().splitlines()
    except OSError:
        return f"It left no log at {file}: check that the nodes can write there."
    if not lines:
        return f"Its log, {file}, is empty."
    return f"Its log, {file}, ends: {printable(lines[-1][-_QUOTED_CHARACTERS:])}"
