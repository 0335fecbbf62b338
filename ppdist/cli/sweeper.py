"""The program that a stopped command turns into: `sweeper.py STATUS MESSAGE FOLDER...`. See `stopping.py`.

It has the command's process number, and so its children. It imports nothing of ppdist, in order to start at once.
"""

import os
import shutil
import sys
from contextlib import suppress

import psutil

# A worker ends at once on SIGTERM. This time is for the resource tracker, which ignores it and first frees semaphores.
_GRACE_SECONDS = 0.4
# The command's open files below this number are inherited. A local cluster has about ten for each worker.
DESCRIPTORS = 4096


def sweep(folders: list[str]) -> None:
    """End all child processes, and then remove the folders, in which they may have been writing."""
    children = psutil.Process().children(recursive=True)
    for end in (psutil.Process.terminate, psutil.Process.kill):
        for child in children:
            with suppress(psutil.Error):
                end(child)
        os.closerange(3, DESCRIPTORS)  # the resource tracker ends when its pipe closes
        _, children = psutil.wait_procs(children, timeout=_GRACE_SECONDS)  # those that are still alive
    for folder in folders:
        shutil.rmtree(folder, ignore_errors=True)


if __name__ == "__main__":
    status, message, *temporary_folders = sys.argv[1:]
    sweep(temporary_folders)
    with suppress(OSError):  # after a hang-up there is no terminal
        print(message, file=sys.stderr)
    sys.exit(int(status))
