"""sbatch, squeue and scancel for one machine: `fake_slurm.py FOLDER PROGRAM ARGUMENT...`. Jobs really run.

The file `FOLDER/N.job` holds the process number of job N. While `FOLDER/hold` exists, new jobs stay in the queue.
"""

import os
import shlex
import signal
import subprocess
import sys
from pathlib import Path

import psutil


def install(folder):
    """Put the three programs in a folder."""
    for name in ("sbatch", "squeue", "scancel"):
        (folder / name).write_text(
            f'#!/bin/sh\nexec {shlex.join([sys.executable, __file__, str(folder), name])} "$@"\n'
        )
        (folder / name).chmod(0o755)


def living(folder):
    """The process of each job that has not ended, by the job's number."""
    processes = {file.stem: int(file.read_text()) for file in folder.glob("*.job")}
    return {number: process for number, process in processes.items() if _runs(process)}


def _runs(process):
    try:
        return psutil.Process(process).status() != psutil.STATUS_ZOMBIE
    except psutil.NoSuchProcess:
        return False


def sbatch(folder, file):
    number = len(list(folder.glob("*.job"))) + 1
    script = Path(file).read_text()
    directives = dict(shlex.split(line)[1:] for line in script.splitlines() if line.startswith("#SBATCH -e"))
    if "#SBATCH -p" in script:
        sys.exit("sbatch: error: invalid partition specified")
    queue = f"while [ -e {shlex.quote(str(folder / 'hold'))} ]; do sleep 0.1; done\n"
    with Path(directives.get("-e", "slurm-%J.out").replace("%J", str(number))).open("w") as log:
        job = subprocess.Popen(["bash", "-c", queue + script], stdout=log, stderr=log, start_new_session=True)
    (folder / f"{number}.job").write_text(str(job.pid))
    print(f"Submitted batch job {number}")


def squeue(folder, *options):
    for number in living(folder).keys() & options[-1].removeprefix("--jobs=").split(","):
        print(number, "PENDING Priority" if (folder / "hold").exists() else "RUNNING None")


def scancel(folder, *numbers):
    for number, process in living(folder).items():
        if number in numbers:
            os.killpg(process, signal.SIGKILL)


if __name__ == "__main__":
    {"sbatch": sbatch, "squeue": squeue, "scancel": scancel}[sys.argv[2]](Path(sys.argv[1]), *sys.argv[3:])
