"""Stopping a command at once on Ctrl-C, SIGTERM or a hang-up, with nothing left behind.

A `KeyboardInterrupt` cannot do that. It waits for GDAL or a compiled kernel to return, it is swallowed inside some
callbacks, and closing a cluster waits for its tasks. Nor is it needed, since a store survives a kill at any moment.
So a thread waits for the signal, gives up leases and batch jobs, and then replaces this process by `sweeper.py`.
That ends all threads in one step, so that none can start a worker or refill a folder while those are cleared away.
"""

import os
import signal
import sys
import tempfile
import threading
import time
from collections.abc import Callable
from contextlib import suppress
from pathlib import Path

from ppdist.cli.sweeper import DESCRIPTORS
from ppdist.io.files import cleanup

INTERRUPTED = "Interrupted. The same command will go on from here with a fit or a map."
# Of the two seconds in which a command stops, this much is for storage and SLURM to answer.
_ACTION_SECONDS = 0.7
# The main thread ends the process itself after this long, in case Python is exiting and runs no other thread.
_LAST_RESORT_SECONDS = 1.8
_SHOW_CURSOR = "\x1b[?25h"


def stop_on_signals() -> None:
    """Take over the signals that stop this process. Call it from the main thread, before any other starts."""
    if os.name != "posix":
        return
    reader, writer = os.pipe()
    os.set_blocking(writer, False)
    signal.set_wakeup_fd(writer)  # it is written to even while the main thread is in compiled code
    # A signal that is ignored, as under nohup, stays so.
    stopping_signals = (signal.SIGINT, signal.SIGTERM, signal.SIGHUP)
    numbers = {number for number in stopping_signals if signal.getsignal(number) is not signal.SIG_IGN}
    threading.Thread(target=_watch, args=(reader, numbers), name="ppdist-signals", daemon=True).start()
    for number in numbers:
        signal.signal(number, _stand_still)
    # A terminal sends Ctrl-C to the workers too, and each would print a traceback. They inherit this mask.
    signal.pthread_sigmask(signal.SIG_BLOCK, {signal.SIGINT})
    # The resource tracker of multiprocessing frees the semaphores of stopped workers, and need not say so.
    sys.warnoptions.append("ignore:resource_tracker")
    with suppress(OSError):  # some commands need no temporary folder, and work where none can be made
        tempfile.tempdir = str(cleanup.lasting_folder())  # it gathers the temporary files of every library


def _stand_still(number: int, frame: object) -> None:
    """Keep the main thread from going on with the job, or reporting faults, while the job is taken down."""
    time.sleep(_LAST_RESORT_SECONDS)
    os._exit(128 + number)


def _watch(reader: int, numbers: set[signal.Signals]) -> None:
    """Wait on the pipe for one of these signals, give up what the job holds, and turn into the sweeper."""
    number = 0
    while number not in numbers:
        number = os.read(reader, 1)[0]
    signal.pthread_sigmask(signal.SIG_BLOCK, numbers)  # the sweeper inherits this, so a second Ctrl-C cannot stop it
    status = 128 + number  # as a shell reports a process that a signal ended
    try:
        folders = cleanup.folders()
        _call_together(cleanup.actions())
        message = f"{_SHOW_CURSOR}\n{INTERRUPTED}" if os.isatty(2) else INTERRUPTED  # progress bars hide the cursor
        sweeper = str(Path(__file__).with_name("sweeper.py"))
        _keep_files_open()
        os.execv(sys.executable, [sys.executable, "-P", sweeper, str(status), message, *folders])
    finally:
        os._exit(status)


def _keep_files_open() -> None:
    """Let the sweeper inherit every open file, and keep other threads from opening more until it takes over.

    A worker that has just been started waits for its instructions on a pipe. If that closed before the sweeper had
    ended the worker, the worker would print a traceback.
    """
    sys.setswitchinterval(_LAST_RESORT_SECONDS)  # nothing below gives up Python's lock
    for descriptor in range(3, DESCRIPTORS):
        with suppress(OSError):
            os.set_inheritable(descriptor, True)


def _call_together(actions: list[Callable[[], object]]) -> None:
    """Call the actions side by side, and give up on those that take too long."""
    deadline = time.monotonic() + _ACTION_SECONDS
    threads = [threading.Thread(target=action, daemon=True) for action in actions]
    for thread in threads:
        thread.start()
    for thread in threads:
        thread.join(max(deadline - time.monotonic(), 0))
