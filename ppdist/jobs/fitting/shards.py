"""Spreading the plots of a large fit over the workers, where the Gram matrix is a sum over them.

Each worker keeps some *shards* of the plots, an evaluation is one task for each shard, and the chains themselves run in
threads of the client. Shards depend on the size of the problem alone and are added in order, so the draws do not depend
on the cluster.
"""

import concurrent.futures
import functools
import operator
from collections.abc import Iterator
from contextlib import contextmanager
from functools import partial

from distributed import Client

from ppdist.cluster import runner
from ppdist.core.jit import Array
from ppdist.core.linalg.gram import Gram
from ppdist.inference.targets.target import Target
from ppdist.model.kernels.spatial import Kernel
from ppdist.solver.basis import KnotBasis
from ppdist.solver.plots import RotatedPlots
from ppdist.solver.residuals.diagonal import low_rank_gram

_OPERATIONS = 8e9  # in one shard's task: a quarter of a second, against Dask's few milliseconds
_MOST_ROWS = 250_000  # in a shard, to keep it quick to send; a round number
_FEWEST_SHARDS = 4  # with fewer, the chains are parallel work enough
_CLIENT_THREADS = 8  # they only wait for the workers; a round number

Shard = tuple[Array, Array]  # the sites and the columns of some plots


def shard_rows(target: Target) -> list[slice]:
    """The plots of each shard. The list is empty if the fit cannot be spread, or is not worth it."""
    if not target.is_sum_over_plots:
        return []
    size = min(int(_OPERATIONS / (2 * target.model.knots.shape[1] ** 2)) + 1, _MOST_ROWS)
    shards = [slice(start, start + size) for start in range(0, target.plots.count, size)]
    return shards if len(shards) >= _FEWEST_SHARDS else []


@contextmanager
def placed(client: Client | None, target: Target) -> Iterator[tuple[runner.Executor, Target]]:
    """Give the executor for a fit's tasks, and the target for them. Without a client, they run in this thread."""
    if client is None:
        yield runner.InlineExecutor(), target
        return
    cluster = runner.Cluster(client)
    rows = shard_rows(target)
    if not rows:
        yield cluster, target
        return
    with runner.cluster_faults():
        shards = _Shards(cluster, target.plots, rows)
    with concurrent.futures.ThreadPoolExecutor(_CLIENT_THREADS) as pool:
        try:
            yield runner.ThreadExecutor(pool), target.with_row_sum(shards)
        finally:
            shards.closed = True  # stops the threads, for which the pool would wait


class _Shards:
    """A `RowSum` over shards on the workers. It is also the executor that hands each task its shard."""

    def __init__(self, cluster: runner.Cluster, plots: RotatedPlots, rows: list[slice]) -> None:
        self.closed = False
        self._cluster = cluster
        self._tasks = [
            partial(_keep_shard, plots.sites[:, part].copy(), plots.columns[:, part].copy()) for part in rows
        ]
        # Results of tasks, unlike scattered data, are made again when their worker dies.
        self._held = [cluster.submit(task) for task in self._tasks]

    def __call__(self, basis: KnotBasis, ratio: float, residual: float) -> Gram:
        tasks = [
            partial(_sum_rows, number, basis.kernel, basis.knots, basis.parameters, ratio, residual)
            for number in range(len(self._held))
        ]
        grams = dict(runner.run(self, tasks))
        return functools.reduce(operator.add, (grams[number] for number in sorted(grams)))

    def submit(self, task: runner.Task) -> object:
        number = task.args[0]
        if self._held[number].status == "error":  # too many workers died while taking it
            self._held[number] = self._cluster.submit(self._tasks[number])
        return self._cluster.submit(task, self._held[number])

    def capacity(self) -> int:
        if self.closed:
            raise concurrent.futures.CancelledError
        return self._cluster.capacity()


def _keep_shard(sites: Array, columns: Array) -> Shard:
    return sites, columns


def _sum_rows(
    number: int, kernel: Kernel, knots: Array, parameters: Array, ratio: float, residual: float, shard: Shard
) -> tuple[int, Gram]:
    sites, columns = shard
    return number, low_rank_gram(KnotBasis.at(kernel, knots, parameters), ratio, residual, sites, columns)
