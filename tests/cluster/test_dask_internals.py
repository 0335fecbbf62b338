"""What ppdist assumes of Dask beyond its public interface. A failure means: adapt ppdist/cluster/dask_internals.py."""

import sys
import warnings
from functools import partial

import dask
import pytest
from distributed.comm import inproc

from ppdist.cluster import dask_internals, runner


def test_inproc_addresses_are_named_without_looking_up_a_route(monkeypatch):
    monkeypatch.setattr(inproc, "get_ip", lambda: pytest.fail("Dask no longer takes the name from `Manager._ip`."))
    monkeypatch.setattr(inproc, "global_manager", inproc.Manager())
    dask_internals.name_inproc_addresses_by_loopback()
    assert inproc.new_address().startswith("inproc://127.0.0.1/")


def test_the_names_of_workers_are_read_from_the_scheduler(client):
    names = [str(worker["name"]) for worker in client.scheduler_info()["workers"].values()]
    assert names
    assert dask_internals.worker_names(client.cluster) == names


@pytest.mark.skipif(sys.platform != "linux", reason="SLURM runs on Linux.")
def test_a_job_script_names_its_workers_and_their_scheduler():
    from dask_jobqueue import SLURMCluster

    options = {"cores": 2, "processes": 2, "memory": "2GiB", "interface": "lo"}
    with SLURMCluster(scheduler_options={"dashboard": False, "dashboard_address": "127.0.0.1:0"}, **options) as cluster:
        script = dask_internals.job_script(cluster, "job7", options)
        assert "#SBATCH" in script
        assert "--name job7 " in script
        assert cluster.scheduler_address in script


def test_only_the_tasks_of_ppdist_may_be_large_without_a_warning(client):
    setting = "distributed.admin.large-graph-warning-threshold"
    task = partial(len, bytes(100_000))
    with dask.config.set({setting: "10kB"}):
        with warnings.catch_warnings():
            warnings.filterwarnings("error", "Sending large graph")
            assert list(runner.run(runner.Cluster(client), [task])) == [100_000]
        with pytest.warns(UserWarning, match="Sending large graph"):
            client.submit(task).result()
