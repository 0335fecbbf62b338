"""The SLURM launcher, with a stand-in for SLURM that starts real workers. benchmarks/slurm.py uses a real SLURM."""

import os
import shutil
import signal
import subprocess
import sys
from functools import partial

import pytest

from ppdist.cluster import runner
from ppdist.cluster.launchers import Slurm
from ppdist.cluster.preflight import check_cluster
from ppdist.cluster.slurm import commands, worker_jobs
from tests.cluster import fake_slurm
from tests.cluster.rig import kill, wait_for
from tests.cluster.trial import JOB

OPTIONS = {"cores": 2, "memory": "2GiB", "interface": "lo"}
pytestmark = pytest.mark.skipif(sys.platform != "linux", reason="SLURM runs on Linux.")


@pytest.fixture
def queue(tmp_path, monkeypatch):
    """The stand-in's folder. The working folder has a name that a shell would split."""
    folder = tmp_path / "slurm"
    folder.mkdir()
    fake_slurm.install(folder)
    (tmp_path / "Ann's field work").mkdir()
    monkeypatch.chdir(tmp_path / "Ann's field work")
    monkeypatch.setenv("PATH", f"{folder}{os.pathsep}{os.environ['PATH']}")
    monkeypatch.setenv("PPDIST_WORKER_WAIT", "3m")
    monkeypatch.setattr(runner, "_POLL_SECONDS", 0.05)
    monkeypatch.setattr(worker_jobs, "FIRST_POLL_SECONDS", 0.1)
    monkeypatch.setattr(worker_jobs, "LONGEST_POLL_SECONDS", 0.5)
    yield folder
    fake_slurm.scancel(folder, *fake_slurm.living(folder))


def worker_process(client):
    """The process number of the worker that takes a task."""
    (process,) = runner.run(runner.Cluster(client), [partial(os.getpid)])
    return process


@pytest.mark.parametrize("has_squeue", [True, pytest.param(False, marks=pytest.mark.thorough)])
def test_a_job_of_several_workers_is_replaced_when_it_ends(queue, monkeypatch, has_squeue):
    if not has_squeue:
        (queue / "squeue").write_text("#!/bin/sh\nexit 1\n")
        monkeypatch.setattr(worker_jobs, "RESTART_SECONDS", 0.5)
    with Slurm(1, OPTIONS | {"log_directory": "the logs"}).client() as client:
        client.wait_for_workers(2, timeout=180)
        first = worker_process(client)
        fake_slurm.scancel(queue, "1")
        assert worker_process(client) != first
        assert list(fake_slurm.living(queue)) == ["2"]
    wait_for(lambda: not fake_slurm.living(queue), 10)
    assert os.listdir() == ["the logs"]  # noqa: PTH208


def test_jobs_that_end_before_a_worker_joins_stop_the_run_with_their_log(queue):
    options = OPTIONS | {"job_script_prologue": ["echo 'no module named forest' >&2; exit 1"]}
    with Slurm(1, options).client() as client, pytest.raises(OSError, match="3 times in a row.*no module named forest"):
        check_cluster(client, None)


def test_a_queued_job_is_left_in_the_queue_and_its_reason_is_told(queue, monkeypatch):
    (queue / "hold").touch()
    monkeypatch.setenv("PPDIST_WORKER_WAIT", "2s")
    with Slurm(2, OPTIONS).client() as client:
        with pytest.raises(OSError, match=r"No worker joined .* 2 pending \(Priority\)"):
            check_cluster(client, None)
        assert sorted(fake_slurm.living(queue)) == ["1", "2"]


def test_a_refusal_and_a_silent_sbatch_are_reported(queue, monkeypatch):
    with pytest.raises(OSError, match="refused.*invalid partition"), Slurm(1, OPTIONS | {"queue": "none"}).client():
        pass
    (queue / "sbatch").write_text("#!/bin/sh\nexec sleep 60\n")
    monkeypatch.setattr(commands, "COMMAND_SECONDS", 0.2)
    with pytest.raises(OSError, match="sbatch gave no answer"), Slurm(1, OPTIONS).client():
        pass


@pytest.mark.thorough
def test_a_stopped_command_cancels_its_jobs_and_removes_its_certificates(queue, inputs, tmp_path):
    folder = tmp_path / "Ann's field work"
    for path in inputs:
        shutil.copy(path, folder)
    cluster = '[cluster]\ntype = "slurm"\njobs = 2\ncores = 2\nmemory = "2GiB"\ninterface = "lo"\n'
    (folder / "job.toml").write_text(JOB.replace("MAP", "map.zarr") + cluster)
    (queue / "hold").touch()
    process = subprocess.Popen([sys.executable, "-m", "ppdist", "run", "job.toml"], stderr=subprocess.PIPE, text=True)
    try:
        assert "Waiting for workers to join, for up to 3 minutes" in process.stderr.readline()
        assert list(folder.glob(".ppdist-tls-*")) and len(fake_slurm.living(queue)) == 2
        process.send_signal(signal.SIGTERM)
        assert process.wait(30) == 143
    finally:
        kill(process)
    wait_for(lambda: not fake_slurm.living(queue), 10)
    assert not list(folder.glob(".ppdist-tls-*")) and not list(folder.glob("*.zarr"))
