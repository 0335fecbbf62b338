"""deploy/slurm.sbatch on a real one-node Slurm, which this starts on loopback. The workers are cancelled midway.

Each job has two workers, and the working folder has a space in its name.
Needs root, and Debian's slurm-wlm and munge.
"""

import os
import socket
import subprocess
import sys
import tempfile
from contextlib import ExitStack
from pathlib import Path

import numpy as np
import rasterio

from benchmarks.harness import conclude, ppdist, report
from tests.cluster.rig import kill, wait_for
from tests.cluster.trial import JOB
from tests.making import make_layers, make_plots, write_raster

CLUSTER = """
[cluster]
type = "slurm"
jobs = 2
cores = 2
memory = "2GiB"
walltime = "00:10:00"
interface = "lo"
log_directory = "logs"
"""


def start_slurm(folder, stack):
    host = socket.gethostname().partition(".")[0]
    (folder / "slurm.conf").write_text(f"""
ClusterName=trial
SlurmctldHost={host}(127.0.0.1)
CommunicationParameters=NoCtldInAddrAny,NoInAddrAny
AuthInfo=socket={folder}/munge.socket
StateSaveLocation={folder}/state
SlurmdSpoolDir={folder}/spool
SlurmctldPidFile={folder}/slurmctld.pid
SlurmdPidFile={folder}/slurmd.pid
ProctrackType=proctrack/linuxproc
SelectType=select/cons_tres
SelectTypeParameters=CR_CPU_Memory
SlurmdParameters=config_overrides
NodeName={host} NodeAddr=127.0.0.1 CPUs=8 RealMemory=16000
PartitionName=all Nodes=ALL Default=YES State=UP
""")
    os.environ["SLURM_CONF"] = str(folder / "slurm.conf")
    (folder / "munge.key").write_bytes(os.urandom(128))
    (folder / "munge.key").chmod(0o600)
    munge = [f"--{name}-file={folder}/munge.{name}" for name in ("key", "pid", "seed")]
    for command in (
        ["munged", "-F", "-f", f"--socket={folder}/munge.socket", *munge],
        ["slurmctld", "-D"],
        ["slurmd", "-D"],
    ):
        log = stack.enter_context((folder / f"{command[0]}.log").open("w"))
        stack.callback(kill, subprocess.Popen(command, stdout=log, stderr=log))
        wait_for((folder / "munge.socket").exists)
    wait_for(lambda: "idle" in ask("sinfo", "--noheader"), 60)
    stack.callback(ask, "scancel", "--partition=all")


def ask(*command, **options):
    return subprocess.run(command, capture_output=True, text=True, **options).stdout.strip()


def main(folder, stack):
    start_slurm(folder, stack)
    folder = folder / "field work"
    folder.mkdir()
    make_plots().to_csv(folder / "plots.csv", index=False)
    for name, layer in make_layers().items():
        write_raster(folder / f"{name}.tif", layer)
    job = JOB.replace("draws = 200", "draws = 10000")
    (folder / "local.toml").write_text(job.replace("MAP", "local.tif").replace("fit.zarr", "local.zarr"))
    (folder / "slurm.toml").write_text(job.replace("MAP", "slurm.tif") + CLUSTER)
    ppdist("run", folder / "local.toml")

    os.environ["PATH"] = f"{Path(sys.executable).parent}:{os.environ['PATH']}"
    number = ask(
        "sbatch", "--parsable", Path(__file__).resolve().parents[1] / "deploy/slurm.sbatch", "slurm.toml", cwd=folder
    )

    def workers():
        return ask("squeue", "--noheader", "--name=ppdist-worker", "--format=%i").split()

    def ended():
        return not ask("squeue", "--noheader", f"--jobs={number}")

    wait_for(lambda: (folder / "fit.zarr/progress/chains").exists() or ended(), 300)
    first = workers()
    ask("scancel", *first)
    wait_for(ended, 600)
    print((folder / f"slurm-{number}.out").read_text())
    report("Workers' jobs cancelled during the fit", len(first), least=2)
    report("The client's job ended well", "ExitCode=0:0" in ask("scontrol", "show", "job", number), least=1)
    wait_for(lambda: not workers(), 60)
    logs = [path.read_text() for path in (folder / "logs").glob("*.err")]
    report(
        "Jobs whose workers joined over TLS", sum("Registered to" in log and "tls://" in log for log in logs), least=3
    )
    report("Certificates left behind", len(list(folder.glob(".ppdist-tls-*"))), most=0)
    with rasterio.open(folder / "slurm.tif") as found, rasterio.open(folder / "local.tif") as expected:
        report("Largest difference from the local map", np.nanmax(np.abs(found.read() - expected.read())), most=1e-5)


if __name__ == "__main__":
    with tempfile.TemporaryDirectory() as scratch, ExitStack() as running:
        main(Path(scratch), running)
    conclude()
