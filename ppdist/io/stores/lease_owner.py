"""What a lease records of the process that owns it, and how a later job tells from that whether it has died."""

import os
import socket
from collections.abc import Mapping
from pathlib import Path
from typing import Any

import psutil

# Readings of a process's start time differ when the clock is adjusted. A larger gap means that its number was reused.
_CLOCK_ADJUSTMENT_SECONDS = 60


def identity() -> dict[str, Any]:
    """The record of this process. Its keys are part of the stored format."""
    table = _process_table()
    return {
        "host": socket.gethostname(),
        "boot": _boot_id(),
        "process_table": table,
        "process": os.getpid(),
        "born": psutil.Process().create_time() if table else 0,
    }


def is_on_this_machine(owner: Mapping[str, Any]) -> bool:
    """Whether an owner ran under the kernel that is running here. If its record has no boot, the host name decides."""
    if owner.get("boot"):
        return bool(owner["boot"] == _boot_id())
    return owner.get("host") == socket.gethostname()


def is_dead(owner: Mapping[str, Any]) -> bool:
    """Whether an owner has certainly ended, which can be known only of a process that this one could see."""
    table = _process_table()
    if table is None or not is_on_this_machine(owner) or owner.get("process_table", table) != table:
        return False
    try:
        process = psutil.Process(owner["process"])
        is_number_reused = abs(process.create_time() - owner["born"]) > _CLOCK_ADJUSTMENT_SECONDS
        return is_number_reused or process.status() == psutil.STATUS_ZOMBIE
    except psutil.Error as error:
        return isinstance(error, psutil.NoSuchProcess)


def _boot_id() -> str | None:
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
