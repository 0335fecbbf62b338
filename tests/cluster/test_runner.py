import os
import platform
import threading
from functools import partial

import numpy as np
import psutil
import pytest
from distributed import Client, LocalCluster

import ppdist
from ppdist.cluster import runner, waiting
from ppdist.cluster.clients import connect
from ppdist.cluster.preflight import check_cluster
from ppdist.inference.targets.gaussian import GaussianTarget
from ppdist.jobs.fitting import shards
from tests.making import CRS, make_plots, prepared


def test_tasks_are_made_only_as_there_is_room(client):
    made, done = [], []

    def tasks():
        for number in range(200):
            made.append(number)
            yield partial(abs, -number)

    for result in runner.run(runner.Cluster(client), tasks()):
        assert len(made) - len(done) <= 32
        done.append(result)
    assert sorted(done) == made


def page_faults():
    import resource

    def churn():
        return sum(block[0] for block in [np.ones(2**17) for _ in range(8)])

    churn()
    before = resource.getrusage(resource.RUSAGE_THREAD).ru_minflt
    assert sum(churn() for _ in range(20)) == 160
    return resource.getrusage(resource.RUSAGE_THREAD).ru_minflt - before


@pytest.mark.skipif(platform.libc_ver()[0] != "glibc", reason="It is glibc that Dask tells to give memory back.")
def test_a_worker_process_reuses_the_memory_that_it_frees():
    with connect(workers=2, processes=True) as client:
        untouched = client.submit(page_faults).result()
        (kept,) = runner.run(runner.Cluster(client), [partial(page_faults)])
    assert kept < untouched / 10


def die_the_first_times(folder, deaths):
    if len(list(folder.iterdir())) < deaths:
        (folder / str(os.getpid())).touch()
        os._exit(1)
    return "done"


def test_a_task_that_dask_gives_up_is_submitted_again(tmp_path, monkeypatch):
    private = {"host": "127.0.0.1", "dashboard_address": "127.0.0.1:0", "scheduler_kwargs": {"allowed_failures": 0}}
    with LocalCluster(n_workers=1, threads_per_worker=1, **private) as cluster, Client(cluster) as client:
        assert list(runner.run(runner.Cluster(client), [partial(die_the_first_times, tmp_path, 1)])) == ["done"]
        monkeypatch.setattr(runner, "RESUBMISSIONS", 0)
        with pytest.raises(OSError, match="Workers keep dying"):
            list(runner.run(runner.Cluster(client), [partial(die_the_first_times, tmp_path, 2)]))


def test_rows_spread_over_shards_give_the_same_fit(posterior, client, monkeypatch):
    monkeypatch.setattr(shards, "_MOST_ROWS", 35)
    model = ppdist.Model("height ~ scale(elev) + C(soil)", knots=12)
    found = ppdist.fit(model, make_plots(), crs=CRS, chains=1, draws=20, client=client)
    assert client.run_on_scheduler(lambda dask_scheduler: "sum_rows" in dask_scheduler.task_prefixes)
    np.testing.assert_allclose(found.draws["beta"], posterior.draws["beta"][:1, :20], rtol=1e-3)


def test_shards_are_made_again_when_their_worker_dies(monkeypatch):
    monkeypatch.setattr(shards, "_MOST_ROWS", 20)
    ready, position = prepared("height ~ elev", make_plots(), knots=12), np.array([0.3, -1.0, 2.0])
    whole = GaussianTarget(ready.model, ready.parts[0])
    with (
        LocalCluster(n_workers=2, threads_per_worker=1, host="127.0.0.1", dashboard_address="127.0.0.1:0") as cluster,
        Client(cluster) as client,
        shards.placed(client, whole) as (_, spread),
    ):
        before = spread.log_density(position)
        holders = [worker for worker, keys in client.has_what().items() if any("keep_shard" in key for key in keys)]
        assert len(holders) == 2
        psutil.Process(client.run(os.getpid)[holders[0]]).kill()
        assert spread.log_density(position) == before == pytest.approx(whole.log_density(position), rel=1e-12)


def test_a_task_refuses_a_worker_with_another_ppdist():
    with pytest.raises(ppdist.InputError, match="the client has 0.0.1"):
        runner._execute("0.0.1", partial(abs, 1))


@pytest.fixture
def empty(monkeypatch):
    """A client of a scheduler on loopback that has no worker."""
    monkeypatch.setattr(runner, "_POLL_SECONDS", 0.05)
    private = {"host": "127.0.0.1", "dashboard_address": "127.0.0.1:0", "worker_dashboard_address": "127.0.0.1:0"}
    with (
        LocalCluster(n_workers=0, threads_per_worker=1, processes=False, protocol="tcp", **private) as cluster,
        Client(cluster, set_as_default=False) as client,
    ):
        yield client


def test_the_wait_for_a_worker_has_a_limit_and_a_message(empty, monkeypatch, caplog):
    monkeypatch.setenv("PPDIST_WORKER_WAIT", "0.5s")
    monkeypatch.setattr(waiting, "_MINUTE", 0.1)
    with pytest.raises(OSError, match="No worker joined the cluster in .* set PPDIST_WORKER_WAIT"):
        check_cluster(empty, None)
    with pytest.raises(OSError, match="No worker joined"):
        list(runner.run(runner.Cluster(empty), [partial(abs, -1)]))
    assert "No worker after" in caplog.text


def test_a_worker_that_comes_late_does_the_work(empty, monkeypatch):
    monkeypatch.setattr(waiting, "TASK_SECONDS", 2.0)  # the time without a worker does not count towards this
    threading.Timer(2.5, empty.cluster.scale, [1]).start()
    assert list(runner.run(runner.Cluster(empty), [partial(abs, -1)])) == [1]


def test_the_wait_for_a_task_has_a_limit(empty, monkeypatch):
    empty.cluster.scale(1)
    empty.wait_for_workers(1)
    empty.run(lambda dask_worker: setattr(dask_worker.state, "nthreads", 0))
    monkeypatch.setattr(waiting, "TASK_SECONDS", 0.3)
    with pytest.raises(OSError, match="No task has finished"):
        list(runner.run(runner.Cluster(empty), [partial(abs, -1)]))


def test_the_wait_for_a_frozen_scheduler_has_a_limit(empty, monkeypatch):
    monkeypatch.setattr(waiting, "ANSWER_SECONDS", 0.3)
    thaw = threading.Event()
    empty.cluster.loop.add_callback(thaw.wait, 60)
    try:
        with pytest.raises(OSError, match="gave no answer"):
            check_cluster(empty, None)
    finally:
        thaw.set()


@pytest.mark.parametrize("text", ["soon", "0", "-5m", "3 fortnights", " "])
def test_a_limit_that_is_no_time_is_refused_at_the_start(client, monkeypatch, text):
    monkeypatch.setenv("PPDIST_WORKER_WAIT", text)
    with pytest.raises(ppdist.InputError, match="PPDIST_WORKER_WAIT must be a time"), connect(client):
        pass


def test_a_closed_client_is_named(empty, posterior, rasters):
    empty.close()
    for call in (
        partial(ppdist.fit, ppdist.Model("height ~ 1", knots=12), make_plots(), crs=CRS),
        partial(ppdist.predict_raster, posterior, rasters),
        partial(ppdist.predict_totals, posterior, rasters),
        partial(ppdist.validate, posterior),
    ):
        with pytest.raises(ppdist.InputError, match="client that is closed"):
            call(client=empty)


def test_a_jobs_own_client_that_has_closed_is_no_mistake_of_the_user(empty):
    with connect(scheduler=empty.scheduler.address) as own:
        own.close()
        with pytest.raises(OSError, match="scheduler was lost"), connect(own):
            pass
