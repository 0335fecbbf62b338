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
from typing import Any

import psutil

from ppdist.errors import InputError
from ppdist.io.location import Location
from ppdist.io.patience import StorageError

FOLDER = ".lease"
BEAT_SECONDS, SILENCE_SECONDS = 2.0, 20.0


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


def _is_dead(owner: dict[str, Any]) -> bool:
    """True only where that is certain, which it can be for a process of this machine."""
    if owner.get("host") != socket.gethostname():
        return False
    try:
        process = psutil.Process(owner["process"])
        return process.status() == psutil.STATUS_ZOMBIE or abs(process.create_time() - owner["born"]) > 60
    except psutil.Error as error:
        return isinstance(error, psutil.NoSuchProcess)


def living_owner(store: Location, number: int | None = None, silence: float | None = None) -> str | None:
    """Who is working on the store, if a beat shows that someone is."""
    file = store / FOLDER / str(_latest(store) if number is None else number)
    beat, began, told = _beat_file(file).read(), time.monotonic(), False
    while file.exists() and not _is_dead(owner := _owner(file)):
        if _beat_file(file).read() not in (beat, None):
            return f"process {owner.get('process')} on {owner.get('host')}"
        waited = time.monotonic() - began
        if waited > (silence or SILENCE_SECONDS):
            break
        if waited > 2 * BEAT_SECONDS and not (told or silence):
            logging.getLogger("ppdist").info("Waiting to be sure that the last job on %s has stopped.", store)
            told = True
        time.sleep(BEAT_SECONDS / 4)
    return None


def _acquire(store: Location) -> Lease:
    latest = _latest(store)
    owner = living_owner(store, latest)
    if owner is None:
        lease = Lease(store, latest + 1, uuid.uuid4().hex)
        me = {"token": lease.token, "host": socket.gethostname(), "process": os.getpid()}
        with suppress(FileExistsError):  # a repeated request also finds the file of its own first try
            lease.file.write(json.dumps(me | {"born": psutil.Process().create_time()}).encode(), new=True)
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
    lease, stop = _acquire(store), threading.Event()

    def beat() -> None:
        while not stop.wait(BEAT_SECONDS):
            with suppress(OSError, InputError):  # the job itself will meet and report a lasting fault
                if lease.is_held():
                    _beat_file(lease.file).write(uuid.uuid4().hex.encode())
        with suppress(OSError, InputError):  # a lease left behind falls silent, and is taken over
            _release(lease)

    keeper = threading.Thread(target=beat, name="ppdist-lease", daemon=True)
    keeper.start()
    try:
        yield lease
    finally:
        stop.set()
        keeper.join(timeout=SILENCE_SECONDS / 2)
