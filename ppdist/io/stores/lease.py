"""One job at a time on a store, with no shared clock and no lock that outlives a killed job.

A job owns a store while the file `.lease/N` holds its token. N counts takeovers, and the file is created
exclusively, so of two jobs that start together only one gets it. The owner rewrites `.lease/N.beat` every few
seconds. A newcomer is refused if it sees a beat, and takes over if it sees none or knows the owner's process to be
dead. Tasks check the token before they write, so those of a job that has lost its store stop.
"""

import json
import logging
import os
import socket
import threading
import time
import uuid
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import psutil

from ppdist.errors import InputError
from ppdist.io.files import cleanup
from ppdist.io.files.location import Location
from ppdist.io.files.retries import StorageError

FOLDER = ".lease"
BEAT_SECONDS = 2.0
# Ten beats, so that a busy machine or a slow request does not cost a job its store.
SILENCE_SECONDS = 20.0
# NFS may show a file as it was this long ago: the default of the mount options acregmax and acdirmax.
ATTRIBUTE_CACHE_SECONDS = 60.0
# Readings of a process's start time differ when the clock is adjusted. A larger gap means that its number was reused.
_CLOCK_ADJUSTMENT_SECONDS = 60


@dataclass(frozen=True)
class Lease:
    store: Location
    number: int
    token: str

    @property
    def file(self) -> Location:
        return self.store / FOLDER / str(self.number)

    def is_held(self) -> bool:
        return _owner(self.file).get("token") == self.token

    def require(self) -> None:
        if not self.is_held():
            raise StorageError(f"This job no longer holds {self.store}: another job has taken it, or it was deleted.")


def _owner(file: Location) -> dict[str, Any]:
    try:
        return dict(json.loads(file.read() or b"{}"))
    except ValueError:  # cut short by a crash, or being written now
        return {}


def _beat_file(file: Location) -> Location:
    return Location(f"{file.url}.beat")


def _latest(store: Location) -> int:
    return max((int(name) for name in (store / FOLDER).names() if name.isdecimal()), default=0)


def _boot() -> str | None:
    """On Linux, an identifier of the running kernel, which tells apart machines that have the same name."""
    try:
        return Path("/proc/sys/kernel/random/boot_id").read_text().strip()
    except OSError:
        return None


def _process_table() -> str | None:
    """A text that is equal for two processes of one machine only if each can look the other up by its number.

    Containers can share a host name and yet number their processes separately, and /proc may hide those of other
    users. None means that this process cannot look up any.
    """
    if not psutil.LINUX:
        return "whole machine"
    try:
        if Path("/proc/self").readlink().name != str(os.getpid()):  # /proc belongs to another PID namespace
            return None
        return f"{Path('/proc/self/ns/pid').readlink()} as user {os.getuid()}"
    except OSError:
        return None


def _identity() -> dict[str, Any]:
    """What a lease records of this process, so that a later job can tell whether it has died."""
    table = _process_table()
    return {
        "host": socket.gethostname(),
        "boot": _boot(),
        "process_table": table,
        "process": os.getpid(),
        "born": psutil.Process().create_time() if table else 0,
    }


def _is_on_this_machine(owner: dict[str, Any]) -> bool:
    """A lease of ppdist 0.1.0 may record no boot, and then the host's name decides."""
    if owner.get("boot"):
        return bool(owner["boot"] == _boot())
    return owner.get("host") == socket.gethostname()


def _is_dead(owner: dict[str, Any]) -> bool:
    """Whether the owner has certainly ended, which can be known only of a process that this one could see."""
    table = _process_table()
    if table is None or not _is_on_this_machine(owner) or owner.get("process_table", table) != table:
        return False
    try:
        process = psutil.Process(owner["process"])
        is_another = abs(process.create_time() - owner["born"]) > _CLOCK_ADJUSTMENT_SECONDS
        return is_another or process.status() == psutil.STATUS_ZOMBIE
    except psutil.Error as error:
        return isinstance(error, psutil.NoSuchProcess)


def _silence_needed(store: Location, owner: dict[str, Any]) -> float:
    """For how many seconds no beat must be seen. A disk that another machine writes to may show its beats late."""
    if store.is_local and owner and not _is_on_this_machine(owner):
        return SILENCE_SECONDS + ATTRIBUTE_CACHE_SECONDS
    return SILENCE_SECONDS


def living_owner(store: Location, number: int | None = None, silence: float | None = None) -> str | None:
    """Who is working on the store, or None if the owner is dead or shows no beat for `silence` seconds."""
    file = store / FOLDER / str(_latest(store) if number is None else number)
    beat = _beat_file(file).read()
    began = time.monotonic()
    told = False
    while file.exists() and not _is_dead(owner := _owner(file)):
        if _beat_file(file).read() not in (beat, None):
            return f"process {owner.get('process')} on {owner.get('host')}"
        waited = time.monotonic() - began
        limit = silence or _silence_needed(store, owner)
        if waited > limit:
            break
        if waited > 2 * BEAT_SECONDS and not (told or silence):
            message = "Waiting up to %.0f seconds, to be sure that the last job on %s has stopped."
            logging.getLogger("ppdist").info(message, limit, store)
            told = True
        time.sleep(BEAT_SECONDS / 4)
    return None


def _acquire(store: Location) -> Lease:
    latest = _latest(store)
    owner = living_owner(store, latest)
    if owner is None:
        lease = Lease(store, latest + 1, uuid.uuid4().hex)
        with suppress(FileExistsError):  # a repeated request also finds the file of its own first try
            lease.file.write(json.dumps({"token": lease.token} | _identity()).encode(), new=True)
        if lease.is_held() and _latest(store) == lease.number:
            for name in (store / FOLDER).names():
                if name != str(lease.number):
                    (store / FOLDER / name).remove()
            return lease
    raise InputError(f"{store} is in use by another job{f' ({owner})' if owner else ''}. Wait for it, or stop it.")


def _release(lease: Lease) -> None:
    if lease.is_held():
        _beat_file(lease.file).remove()
        lease.file.remove()
    (lease.store / FOLDER).remove_if_empty()
    lease.store.remove_if_empty()


@contextmanager
def hold(store: Location) -> Iterator[Lease]:
    """Own the store for the length of the block. Raises if another job is working on it."""
    lease = _acquire(store)
    stop = threading.Event()

    def beat() -> None:
        while not stop.wait(BEAT_SECONDS):
            with suppress(OSError, InputError):  # the job itself will meet and report a lasting fault
                if lease.is_held():
                    _beat_file(lease.file).write(uuid.uuid4().hex.encode())
        with suppress(OSError, InputError):  # a lease left behind falls silent, and is taken over
            _release(lease)

    def let_go() -> None:
        stop.set()
        keeper.join(timeout=SILENCE_SECONDS / 2)

    keeper = threading.Thread(target=beat, name="ppdist-lease", daemon=True)
    keeper.start()
    try:
        # Only the owner makes folders with `Location.scratch` in a store, so any that are there are this job's.
        with cleanup.called_on_stop(let_go), cleanup.removed_on_stop(store.url, ".scratch-*"):
            yield lease
    finally:
        let_go()
