"""The lease that keeps a store to one job at a time, with no shared clock and no lock that outlives a killed job.

A job owns a store while the file `.lease/N` holds its token. N counts takeovers, and the file is created
exclusively, so of two jobs that start together only one gets it. As a heartbeat, the owner rewrites `.lease/N.beat`
every few seconds. A newcomer is refused if it sees a beat, and takes over if it sees none or knows the owner's process
to be dead. Tasks check the token before they write, so those of a job that has lost its store stop.
"""

import json
import threading
import time
import uuid
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from dataclasses import dataclass
from typing import Any

from ppdist.errors import InputError
from ppdist.io.files import cleanup
from ppdist.io.files.location import SCRATCH_PREFIX, Location
from ppdist.io.files.retries import StorageError
from ppdist.io.stores import lease_owner
from ppdist.progress import log

FOLDER = ".lease"
# The time between heartbeats. This round number trades requests to the storage against the wait of a second job.
BEAT_SECONDS = 2.0
# An owner counts as gone after ten missed beats, so that a busy machine or a slow request does not cost it its store.
SILENCE_SECONDS = 20.0
# NFS may show a file as it was this long ago: the default of the mount options acregmax and acdirmax.
ATTRIBUTE_CACHE_SECONDS = 60.0


@dataclass(frozen=True)
class Lease:
    """One job's right to write to a store. Tasks carry it to the workers."""

    store: Location
    number: int  # the N of the file `.lease/N`
    token: str  # a random text that the file holds for as long as the lease is valid

    @property
    def file(self) -> Location:
        return self.store / FOLDER / str(self.number)

    def is_held(self) -> bool:
        return _owner(self.file).get("token") == self.token

    def require(self) -> None:
        """Raise if the job has lost the store."""
        if not self.is_held():
            raise StorageError(f"This job no longer holds {self.store}: another job has taken it, or it was deleted.")


def _owner(file: Location) -> dict[str, Any]:
    """What a lease file says of its owner: the token and `lease_owner.identity`. Empty if it cannot be read."""
    try:
        return dict(json.loads(file.read() or b"{}"))
    except ValueError:  # cut short by a crash, or being written now
        return {}


def _beat_file(file: Location) -> Location:
    return Location(f"{file.url}.beat")


def _latest_number(store: Location) -> int:
    """The number of the newest lease on a store, or 0 if there is none."""
    return max((int(name) for name in (store / FOLDER).names() if name.isdecimal()), default=0)


def _silence_needed(store: Location, owner: dict[str, Any]) -> float:
    """For how many seconds no beat must be seen. A disk that another machine writes to may show its beats late."""
    if store.is_local and owner and not lease_owner.is_on_this_machine(owner):
        return SILENCE_SECONDS + ATTRIBUTE_CACHE_SECONDS
    return SILENCE_SECONDS


def living_owner(store: Location, number: int | None = None, silence: float | None = None) -> str | None:
    """Watch for a heartbeat, and name the process that is working on the store. None if there is no such process.

    `number` is the lease to watch, by default the newest. An owner that is not known to be dead counts as gone after
    `silence` seconds without a beat. By default that is long enough for a safe takeover, and the wait is logged.
    """
    if number is None:
        number = _latest_number(store)
    file = store / FOLDER / str(number)
    first_beat = _beat_file(file).read()
    began = time.monotonic()
    should_log = not silence
    while file.exists():
        owner = _owner(file)
        if lease_owner.is_dead(owner):
            return None
        if _beat_file(file).read() not in (first_beat, None):
            return f"process {owner.get('process')} on {owner.get('host')}"
        waited = time.monotonic() - began
        limit = silence or _silence_needed(store, owner)
        if waited > limit:
            return None
        if should_log and waited > 2 * BEAT_SECONDS:
            log.info("Waiting up to %.0f seconds, to be sure that the last job on %s has stopped.", limit, store)
            should_log = False
        time.sleep(BEAT_SECONDS / 4)
    return None


def _acquire(store: Location) -> Lease:
    """Take the next lease on a store, and remove the files of earlier ones. Raises if another job has the store."""
    latest = _latest_number(store)
    owner = living_owner(store, latest)
    if owner is not None:
        raise _in_use(store, f"another job ({owner})")
    lease = Lease(store, latest + 1, uuid.uuid4().hex)
    record = {"token": lease.token} | lease_owner.identity()
    with suppress(FileExistsError):  # a repeated request also finds the file of its own first try
        lease.file.write(json.dumps(record).encode(), new=True)
    if not lease.is_held() or _latest_number(store) != lease.number:
        raise _in_use(store, "another job")
    for name in (store / FOLDER).names():
        if name != str(lease.number):
            (store / FOLDER / name).remove()
    return lease


def _in_use(store: Location, job: str) -> InputError:
    return InputError(f"{store} is in use by {job}. Wait for it, or stop it.")


def _release(lease: Lease) -> None:
    """Give up a lease, and remove the store's folder if nothing was written to it."""
    if lease.is_held():
        _beat_file(lease.file).remove()
        lease.file.remove()
    (lease.store / FOLDER).remove_if_empty()
    lease.store.remove_if_empty()


def _beat_then_release(lease: Lease, stop: threading.Event) -> None:
    """Write heartbeats until `stop` is set, and then give up the lease."""
    while not stop.wait(BEAT_SECONDS):
        with suppress(OSError, InputError):  # the job itself will meet and report a lasting fault
            if lease.is_held():
                _beat_file(lease.file).write(uuid.uuid4().hex.encode())
    with suppress(OSError, InputError):  # a lease left behind falls silent, and is taken over
        _release(lease)


@contextmanager
def hold(store: Location) -> Iterator[Lease]:
    """Own the store for the length of the block. Raises if another job is working on it."""
    lease = _acquire(store)
    stop = threading.Event()
    heartbeat = threading.Thread(target=_beat_then_release, args=(lease, stop), name="ppdist-lease", daemon=True)

    def let_go() -> None:
        stop.set()
        heartbeat.join(timeout=SILENCE_SECONDS / 2)

    heartbeat.start()
    try:
        # Only the owner makes folders with `Location.scratch` in a store, so any that are there are this job's.
        with cleanup.called_on_stop(let_go), cleanup.removed_on_stop(store.url, f"{SCRATCH_PREFIX}*"):
            yield lease
    finally:
        let_go()
