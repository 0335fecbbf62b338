"""A job on real scheduler and worker processes, over TLS, with everything on S3."""

import time

import pytest
import xarray as xr

from ppdist.cli.output import status_text
from tests.cli.running import ppdist
from tests.cluster.rig import Cluster, kill, wait_for
from tests.cluster.trial import Trial
from tests.making import assert_within_sds, stacked


@pytest.fixture(scope="module")
def cluster(server, tmp_path_factory):
    started = Cluster(tmp_path_factory.mktemp("cluster"), server)
    yield started
    started.close()


@pytest.fixture
def trial(cluster, s3, inputs):
    cluster.mend()
    made = Trial(cluster, inputs)
    yield made
    for client in made.clients:
        kill(client)


@pytest.fixture
def assert_undisturbed(posterior, reference_map):
    def check(trial, redone=0):
        draws, values = trial.results()
        xr.testing.assert_identical(draws, posterior.draws)
        assert_within_sds(values, stacked(reference_map), 1e-5)
        assert trial.redone() <= redone

    return check


def test_the_local_result_with_each_process_on_its_own_credentials(cluster, s3, inputs, assert_undisturbed):
    """A second job on the same store is turned away meanwhile."""
    cluster.mend()
    trial = Trial(cluster, inputs, out="map.tif")
    # Holding the workers' checkpoints back keeps the first job busy until the second has had its answer.
    s3.fault = lambda method, path, key: method == "PUT" and "/chains/" in path and 503
    clients = trial.start(), trial.start()
    wait_for(lambda: any(client.poll() is not None for client in clients))
    s3.fault = None
    assert sorted(client.wait(300) for client in clients) == [0, 2]
    assert all(text in "".join(client.log() for client in clients) for text in ("Mapped", "in use by another job"))
    assert_undisturbed(trial)
    assert {key for method, path, key in s3.served if method == "PUT" and "/mean/c/" in path} == {"worker-key"}
    logs = [process.log().encode() for process in (cluster.scheduler, *cluster.workers, *trial.clients)]
    for content in (*logs, *map(s3.files.cat_file, s3.files.find(trial.bucket))):
        assert not any(word in content for word in (b"secret-of", b"worker-key", b"client-key"))


def test_outages_failed_writes_and_killed_workers_are_outlasted(trial, assert_undisturbed):
    client, s3, seen = trial.start(), trial.s3, set()

    def fail_each_first_write(method, path, key):
        if method == "PUT" and "/sd/c/" in path and path not in seen:
            seen.add(path)
            return 500

    for stage, records in (("fit.zarr/progress/chains", 1), ("map", 4)):
        trial.wait_until(stage, records)
        s3.fault, before = lambda *request: 503, s3.failed
        time.sleep(4)
        s3.fault = fail_each_first_write
        assert s3.failed > before
        trial.wait_until(stage, records + 2)
        kill(trial.cluster.workers[0])
        trial.cluster.mend()
    assert client.wait(300) == 0, client.log()
    assert seen
    assert_undisturbed(trial, redone=2)  # a piece that was just being finished at each kill


@pytest.mark.thorough
def test_a_rerun_finishes_after_a_lost_scheduler_a_refused_write_and_a_killed_client(trial, assert_undisturbed):
    """benchmarks/kills.py kills each kind of process in each stage."""
    client = trial.start()
    trial.wait_until("fit.zarr/progress/chains", 2)
    kill(trial.cluster.scheduler)
    assert client.wait(120) != 0 and "Traceback" not in client.log()
    assert "An incomplete posterior" in status_text(trial.url("fit.zarr"), as_json=False)
    trial.cluster.mend()

    trial.s3.fault = lambda method, path, key: (
        method == "PUT" and "map.zarr/q50/c/" in path and "/c/0/" not in path and 403
    )
    assert "was refused" in trial.run(code=2)
    trial.s3.fault, before = None, trial.finished("map")

    client = trial.start()
    trial.wait_until("map", before + 3)
    kill(client)
    assert "of 20 tiles" in ppdist("status", trial.url("map.zarr")).stdout
    trial.run()
    assert_undisturbed(trial, redone=2)


def test_the_preflight_check_names_what_a_worker_lacks(trial, tmp_path, inputs):
    trial.s3.fault = lambda method, path, key: key == "worker-key" and path.endswith("soil.tif") and 403
    assert "cannot do this job. Access to s3://" in trial.run(code=2)
    trial.s3.fault = lambda method, path, key: key == "worker-key" and method == "PUT" and 403
    assert "cannot do this job" in trial.run(code=2)
    trial.s3.fault = None

    (tmp_path / "formulaic-0.0.1.dist-info").mkdir()
    (tmp_path / "formulaic-0.0.1.dist-info/METADATA").write_text("Name: formulaic\nVersion: 0.0.1\n")
    odd = trial.cluster.add_worker(PYTHONPATH=str(tmp_path))
    trial.cluster.mend()
    try:
        assert "differs from the client: formulaic is 0.0.1" in trial.run(code=2)
    finally:
        kill(odd)
    assert len(trial.s3.files.find(trial.bucket)) == len(inputs) + 1
