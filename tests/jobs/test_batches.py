"""Tasks are sized by what their tiles cost."""

import itertools

import numpy as np
import pytest
import rioxarray

import ppdist
from ppdist.jobs import batches
from ppdist.jobs.batches import SECONDS_PER_THREAD, TaskSizing
from tests.making import assert_within_sds, stacked


@pytest.mark.parametrize("seconds", [0.01, 0.25, 30])
def test_a_large_cluster_gets_long_tasks_but_no_thread_is_left_without_one(seconds):
    sizing = TaskSizing(512**2, most_tiles=10**6)
    assert sizing.size(10**7, 2) == 1 < sizing.size(10**7, 1000)
    sizing.record([seconds])
    assert sizing.size(10**7, 1000) * seconds == pytest.approx(max(1000 * SECONDS_PER_THREAD, seconds), rel=0.05)
    tasks = list(sizing.batches(range(5003), lambda: 1000))
    assert len(tasks) >= 1000 and list(itertools.chain(*tasks)) == list(range(5003))


def test_tasks_of_several_tiles_give_the_same_map(posterior, rasters, reference_map, client, monkeypatch):
    runs_of = batches._runs
    sizes = []

    def counted(area, numbers, work):
        sizes.append(len(numbers))
        return runs_of(area, numbers, work)

    monkeypatch.setattr(batches, "SECONDS_PER_THREAD", 100)
    monkeypatch.setattr(batches, "_runs", counted)
    arrays = {path.stem: rioxarray.open_rasterio(path).load() for path in rasters}
    found = ppdist.predict_raster(posterior, arrays, tile=32, draws=60, client=client)
    assert sum(sizes) == np.prod(np.ceil(np.divide(found["mean"].shape, 32))) and max(sizes) > 10
    assert_within_sds(stacked(found), stacked(reference_map), 1e-4)
