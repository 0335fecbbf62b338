"""Gathering tiles into tasks that take long enough for one scheduler to keep all its cores busy."""

import itertools
import math
import pickle
import time
from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass
from functools import partial
from typing import Any, Generic, NamedTuple, Protocol, Self, TypeVar

from distributed import Client

from ppdist.cluster import runner
from ppdist.io.rasters.grid import Window
from ppdist.prepare.pixels.area import Area

# A task costs the client and the scheduler a few milliseconds, whatever it holds. With this round time for each thread
# of the cluster, they are idle for most of the time. `benchmarks/scheduler.py` measures that.
SECONDS_PER_THREAD = 0.012
_LONGEST_SECONDS = 60.0  # a round limit on the work that is lost with a worker
# The guess until a tile has been timed, which is about what a usual map takes.
_SECONDS_PER_TILE = 0.02
_SECONDS_PER_PIXEL = 1e-6
_LARGEST_BYTES = 2**24  # of a task that carries rasters from the client's memory: a round number
_MEMORY = 0.9  # the weight of the earlier tasks in the estimate of a tile's cost, at each new one

_Result = TypeVar("_Result", covariant=True)


class TileWork(Protocol[_Result]):
    """What is to be done for each tile."""

    def crop(self, window: Window) -> Self:
        """The same work for the tiles within this window, which is cheap to send to a worker."""

    def __call__(self, number: int, window: Window) -> tuple[_Result, bool]:
        """Do the tile with this number and this window on the grid. Return the result, and whether it had any data."""


class _Run(NamedTuple):
    """Tiles that lie in one row."""

    work: TileWork[Any]
    tiles: list[tuple[int, Window]]


@dataclass
class _Outcome(Generic[_Result]):
    results: list[_Result]
    seconds: list[float]  # of each tile that had data


def run_tiles(
    client: Client, area: Area, numbers: Sequence[int], work: TileWork[_Result], name: str
) -> Iterator[list[_Result]]:
    """Do these tiles of an area on a cluster, and yield the results of each task. `name` is what Dask calls the tasks.

    It stops early if a raster changes.
    """
    cluster = runner.Cluster(client, name)
    sizing = TaskSizing(math.prod(area.tiling.chunks), _most_tiles(area, work))
    tasks = (partial(_do_runs, _runs(area, batch, work)) for batch in sizing.batches(numbers, lambda: cluster.threads))
    for outcome in runner.run(cluster, area.versions.while_unchanged(tasks)):
        sizing.record(outcome.seconds)
        yield outcome.results


class TaskSizing:
    """Sizes tasks by what the tiles so far have cost."""

    def __init__(self, tile_pixels: int, most_tiles: int) -> None:
        self._guess = _SECONDS_PER_TILE + _SECONDS_PER_PIXEL * tile_pixels
        self._most_tiles = most_tiles
        self._seconds = 0.0  # of the recent tiles
        self._tiles = 0.0  # and their number

    def record(self, seconds: Sequence[float]) -> None:
        """Take note of the times of a task's tiles that had data."""
        if seconds:
            self._seconds = _MEMORY * self._seconds + sum(seconds)
            self._tiles = _MEMORY * self._tiles + len(seconds)

    def size(self, tiles: int, threads: int) -> int:
        """How many of a job's `tiles` the next task takes. Each of the cluster's `threads` is left a task."""
        seconds = self._seconds / self._tiles if self._tiles else self._guess
        wanted = min(SECONDS_PER_THREAD * threads, _LONGEST_SECONDS) / seconds
        return max(min(round(wanted), tiles // max(threads, 1), self._most_tiles), 1)

    def batches(self, numbers: Sequence[int], threads: Callable[[], int]) -> Iterator[Sequence[int]]:
        start = 0
        while start < len(numbers):
            size = self.size(len(numbers), threads())
            yield numbers[start : start + size]
            start += size


def _most_tiles(area: Area, work: TileWork[Any]) -> int:
    """The most tiles in a task, by the size of the work for one."""
    return _LARGEST_BYTES // len(pickle.dumps(work.crop(area.source_window(area.wanted[0]))))


def _runs(area: Area, numbers: Sequence[int], work: TileWork[Any]) -> list[_Run]:
    """Divide tiles into runs of neighbours, for each of which the work is cropped once."""
    tiles = [(number, area.source_window(number)) for number in numbers]
    runs = []
    for _, neighbours in itertools.groupby(enumerate(tiles), lambda pair: (pair[1][0] - pair[0], pair[1][1][0].start)):
        run = [tile for _, tile in neighbours]
        (rows, first_columns), (_, last_columns) = run[0][1], run[-1][1]
        runs.append(_Run(work.crop((rows, slice(first_columns.start, last_columns.stop))), run))
    return runs


def _do_runs(runs: list[_Run]) -> _Outcome[Any]:
    outcome = _Outcome[Any]([], [])
    for work, tiles in runs:
        for number, window in tiles:
            began = time.perf_counter()
            result, had_data = work(number, window)
            outcome.results.append(result)
            if had_data:
                outcome.seconds.append(time.perf_counter() - began)
    return outcome
