"""How many cores one scheduler can feed, projected from what a task of the national map costs it and the client.

The tasks are those that a cluster of 1,000 cores would get, and carry all that real ones do. Their tiles are skipped,
so that two workers can finish thousands.
"""

import time
from unittest.mock import patch

import psutil
from distributed import Client

import ppdist
from benchmarks import inventory
from benchmarks.harness import cluster, conclude, report, working_folder
from ppdist.defaults import MAP_DRAWS, TILE
from ppdist.io.files.location import Location
from ppdist.io.posterior import stored_fit
from ppdist.io.stores.maps.map_store import MapWriter
from ppdist.jobs.batches import TaskSizing, run_tiles
from ppdist.jobs.mapping.plan import plan_map
from ppdist.jobs.mapping.recipe import Recipe
from ppdist.jobs.mapping.tiles import TileMapping

CORES, SIDE = 1000, 5120


class Skipped(TileMapping):
    def __call__(self, number, window):
        return None, False


def main(folder):
    rasters = inventory.write_rasters(folder / "rasters", SIDE)
    fit = stored_fit(inventory.fit(inventory.plots(), "biomass", folder / "biomass.zarr", None))
    with cluster(folder, 1) as (address, _), Client(address) as client:
        for _ in range(2):  # the second finds the predictor built, and its time is that of the tiles alone
            began = time.perf_counter()
            found = ppdist.predict_raster(fit.store.location.url, rasters, client=client)
        tile_seconds = (time.perf_counter() - began) / found.attrs["tiles"]
    sizing = TaskSizing(TILE**2, most_tiles=10**6)
    sizing.record([tile_seconds])
    size = sizing.size(10**9, CORES)
    report("Seconds for a tile", tile_seconds)
    report(f"Tiles in a task, on {CORES:,} cores", size)

    plan = plan_map(fit.model, rasters, output=Location.of(folder / "unwritten.zarr"), tile=16)
    writer = MapWriter(plan.store, plan.stack.grid, plan.tiling, plan.layout)
    work = Skipped(Recipe.of(fit, plan.request, MAP_DRAWS, 0), plan.stack, writer)
    with (
        cluster(folder, 2) as (address, (scheduler, *_)),
        Client(address) as client,
        patch.object(TaskSizing, "size", lambda *_: size),
    ):
        list(run_tiles(client, plan, plan.wanted[: 20 * size], work, "warm_up"))
        processes = {"scheduler": psutil.Process(scheduler.pid), "client": psutil.Process()}
        before = {name: sum(process.cpu_times()[:2]) for name, process in processes.items()}
        tasks = sum(1 for _ in run_tiles(client, plan, plan.wanted, work, "skipped"))
        costs = {name: (sum(process.cpu_times()[:2]) - before[name]) / tasks for name, process in processes.items()}
    for name, seconds in costs.items():
        report(f"Milliseconds of the {name}'s CPU for each of {tasks:,} tasks", 1000 * seconds)
    report("Cores that the busier of the two can feed", size * tile_seconds / max(costs.values()), least=0.9 * CORES)


if __name__ == "__main__":
    with working_folder() as home:
        main(home)
    conclude()
