"""How long a job waits for a cluster, and what it says meanwhile. The limits are listed in docs/clusters.md."""

import os
import time
import weakref
from typing import Protocol

from dask.utils import parse_timedelta
from distributed import Client, LocalCluster

from ppdist.errors import InputError
from ppdist.progress import log

# The sentence that ends the message of a `ClusterError`.
AGAIN = "A fit or a map keeps its finished work: run the same command again."
_MINUTE = 60.0
_HOUR = 60 * _MINUTE
_DAY = 24 * _HOUR

# The limits below are round numbers, well above the longest wait that each has to allow.
# A worker of this machine starts in seconds, or in a minute or two from a slow network disk.
_LOCAL_WORKER_SECONDS = 10 * _MINUTE
# Workers that someone else starts may be in a batch queue that cannot be seen from here.
_UNSEEN_WORKER_SECONDS = _DAY
# A busy queue, or a weekend of maintenance, can hold a job for days.
_QUEUED_WORKER_SECONDS = 7 * _DAY
# One task can be the whole fit of a fold, and other users' tasks may come first.
TASK_SECONDS = 7 * _DAY
# Dask itself gives up a worker after this much silence.
ANSWER_SECONDS = 5 * _MINUTE

# The environment variable with which a user replaces the limits on waiting for a worker.
_WORKER_WAIT = "PPDIST_WORKER_WAIT"


class ClusterError(OSError):
    """The cluster failed, through no fault of the input."""


class WorkerSupply(Protocol):
    """What keeps a cluster that ppdist launched supplied with workers."""

    def replenish(self) -> None:
        """Replace the workers that have gone. Raises a `ClusterError` if that is hopeless."""

    def describe(self) -> str:
        """A sentence on why there is no worker yet."""


# The supply of each client whose cluster has one.
supplies: weakref.WeakKeyDictionary[Client, WorkerSupply] = weakref.WeakKeyDictionary()


class Wait:
    """The time spent on one wait. Reminders come at doubling intervals, so that a long wait does not fill a log."""

    def __init__(self, limit: float, first_reminder: float) -> None:
        """Start a wait of at most `limit` seconds, whose first reminder is due after `first_reminder` seconds."""
        self.limit = limit
        self._began = time.monotonic()
        self._next_reminder = first_reminder

    @property
    def seconds(self) -> float:
        return time.monotonic() - self._began

    def is_over(self) -> bool:
        return self.seconds > self.limit

    def is_reminder_due(self) -> bool:
        """Whether to remind the user now. An answer of True puts off the next reminder."""
        if self.seconds < self._next_reminder:
            return False
        self._next_reminder = 2 * self.seconds
        return True


class WorkerWait(Wait):
    """A wait for a cluster that has no worker."""

    def __init__(self, client: Client) -> None:
        super().__init__(worker_limit(client), first_reminder=_MINUTE)
        self._supply = supplies.get(client)
        log.info("Waiting for workers to join, for up to %s.", in_words(self.limit))

    def check(self) -> None:
        """Remind the user of the wait if that is due, and raise if it has lasted too long."""
        cause = self._supply.describe() if self._supply else "Check that workers run, and can reach the scheduler."
        if self.is_over():
            raise ClusterError(
                f"No worker joined the cluster in {in_words(self.limit)}. {cause} "
                f"To wait longer, set {_WORKER_WAIT}, as in {_WORKER_WAIT}=14d. {AGAIN}"
            )
        if self.is_reminder_due():
            log.warning("No worker after %s, of at most %s. %s", in_words(self.seconds), in_words(self.limit), cause)


class TaskWait(Wait):
    """A wait for the next task to finish."""

    def __init__(self) -> None:
        super().__init__(TASK_SECONDS, first_reminder=_HOUR / 2)

    def check(self) -> None:
        """Remind the user of the wait if that is due, and raise if it has lasted too long."""
        cause = "The workers may be busy with other work, paused for lack of memory, or stuck on a disk."
        if self.is_over():
            raise ClusterError(f"No task has finished in {in_words(self.limit)}. {cause} {AGAIN}")
        if self.is_reminder_due():
            log.warning("No task has finished in %s. They may just be long. %s", in_words(self.seconds), cause)


def chosen_worker_limit() -> float | None:
    """The seconds for which the user wants to wait for a worker, or None for the default."""
    text = os.environ.get(_WORKER_WAIT)
    if not text:
        return None
    try:
        seconds = float(parse_timedelta(text))
    except (KeyError, ValueError, IndexError):
        seconds = 0
    if not seconds > 0:
        raise InputError(f"{_WORKER_WAIT} must be a time above 0, such as 90s, 30m, 12h or 14d, not {text!r}.")
    return seconds


def worker_limit(client: Client) -> float:
    """For how many seconds this client's cluster may have no worker."""
    if isinstance(client.cluster, LocalCluster):
        default = _LOCAL_WORKER_SECONDS
    elif client.cluster is None:
        default = _UNSEEN_WORKER_SECONDS
    else:
        default = _QUEUED_WORKER_SECONDS
    return chosen_worker_limit() or default


def in_words(seconds: float) -> str:
    """A time in the largest unit of which it has at least two, such as '90 seconds' or '7 days'."""
    for length, unit in ((_DAY, "days"), (_HOUR, "hours"), (_MINUTE, "minutes")):
        if seconds >= 2 * length:
            return f"{seconds / length:.0f} {unit}"
    return f"{seconds:.0f} seconds"
