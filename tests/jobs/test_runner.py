import os
import platform
from functools import partial

import numpy as np
import psutil
import pytest
from distributed import Client, LocalCluster

import ppdist
from ppdist.inference.target import Target
from ppdist.jobs import runner, shards
from ppdist.jobs.cluster import connect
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
    whole = Target(ready.model, ready.parts[0])
    with (
        LocalCluster(n_workers=2, threads_per_worker=1, host="127.0.0.1", dashboard_address="127.0.0.1:0") as cluster,
        Client(cluster) as client,
        shards.placed(client, whole) as (_, spread),
    ):
        before = spread.height(position)
        holders = [worker for worker, keys in client.has_what().items() if any("keep_shard" in key for key in keys)]
        assert len(holders) == 2
        psutil.Process(client.run(os.getpid)[holders[0]]).kill()
        assert spread.height(position) == before == pytest.approx(whole.height(position), rel=1e-12)


def test_a_task_refuses_a_worker_with_another_ppdist():
    with pytest.raises(ppdist.InputError, match="the client has 0.0.1"):
        runner._execute("0.0.1", partial(abs, 1))
