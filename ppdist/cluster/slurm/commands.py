"""Calling SLURM's programs sbatch, squeue and scancel, and reading their answers."""

import re
import subprocess
from collections.abc import Iterable
from contextlib import suppress
from typing import NamedTuple

from ppdist.cluster.waiting import ClusterError, in_words
from ppdist.io.files import cleanup

# How long one of SLURM's programs may take. They give up on their controller well within this time.
COMMAND_SECONDS = 120.0
# sbatch answers "Submitted batch job 12 on cluster west", or "12;west" if it is set to be parsable.
_SUBMITTED = re.compile(r"(?:batch job |^)(?P<number>\d+)(?:(?: on cluster |;)(?P<cluster>\S+))?", re.MULTILINE)
# A line of squeue's answer in the format "%i %T %r": the job's number, its state, and the reason for that state.
_QUEUE_LINE = re.compile(r"^ *(\d+)\S* *(\S*) *(.*)", re.MULTILINE)


class JobId(NamedTuple):
    """What squeue and scancel need to find a job."""

    number: str
    cluster: str | None  # the one of a site's clusters that took the job, if sbatch named one


def submit(script: str) -> JobId:
    """Submit a batch script. Raises a `ClusterError` if SLURM does not take it."""
    with cleanup.temporary_folder() as folder:
        file = folder / "job.sh"
        file.write_text(script)
        try:
            answer = _call("sbatch", str(file))
        except ClusterError as error:
            raise ClusterError(f"SLURM refused the workers' job: {error}") from None
    submitted = _SUBMITTED.search(answer)
    if submitted is not None:
        return JobId(submitted["number"], submitted["cluster"])
    number = re.search(r"\d+", answer)  # a site's wrapper of sbatch may have its own wording
    if number is None:
        raise ClusterError(f"sbatch gave no job number for the workers' job. It said: {answer.strip()!r}.")
    return JobId(number[0], None)


def queue_states(jobs: Iterable[JobId]) -> dict[str, str] | None:
    """The state of each job that is still queued or running, such as "pending (Priority)", by the job's number.

    The answer is None if squeue fails, since nothing is then known of any job.
    """
    states = {}
    for options, numbers in _by_cluster(jobs).items():
        try:
            answer = _call("squeue", *options, "--noheader", "--format=%i %T %r", f"--jobs={','.join(numbers)}")
        except ClusterError as error:
            if "Invalid job id" not in str(error):  # which is its answer for one job that it has forgotten
                return None
            answer = ""
        for number, state, reason in _QUEUE_LINE.findall(answer):
            states[number] = state.lower() if reason in ("", "None") else f"{state.lower()} ({reason})"
    return states


def cancel(jobs: Iterable[JobId]) -> None:
    """Cancel the jobs. A failure is ignored, because workers that find no scheduler end by themselves."""
    for options, numbers in _by_cluster(jobs).items():
        with suppress(ClusterError):
            _call("scancel", *options, *numbers)


def _by_cluster(jobs: Iterable[JobId]) -> dict[tuple[str, ...], list[str]]:
    """The jobs' numbers, by the options that select their cluster. One call of squeue or scancel serves each group."""
    groups: dict[tuple[str, ...], list[str]] = {}
    for job in jobs:
        options = (f"--clusters={job.cluster}",) if job.cluster else ()
        groups.setdefault(options, []).append(job.number)
    return groups


def _call(*command: str) -> str:
    """What one of SLURM's programs prints. If it fails, a `ClusterError` holds its complaint."""
    try:
        result = subprocess.run(command, capture_output=True, text=True, errors="replace", timeout=COMMAND_SECONDS)
    except subprocess.TimeoutExpired:
        raise ClusterError(f"{command[0]} gave no answer in {in_words(COMMAND_SECONDS)}.") from None
    except OSError as error:
        raise ClusterError(f"{command[0]} cannot be run: {error.strerror}.") from None
    if result.returncode:
        raise ClusterError(result.stderr.strip() or f"{command[0]} exited with {result.returncode}.")
    return result.stdout
