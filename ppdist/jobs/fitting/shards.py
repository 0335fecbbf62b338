"""The rows of a large fit with one Gaussian outcome and one process, spread over the workers.

The Gram matrix is a sum over rows. With many plots each worker keeps some shards of them, an evaluation is one task
for each shard, and the chains themselves run in threads of the client. Shards depend on the size of the problem
alone and are added in order, so the draws do not depend on the cluster.
"""

import concurrent.futures
import functools
import operator
from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import replace
from functools import partial
from typing import TypeGuard

from distributed import Client

from ppdist.cluster import runner
from ppdist.core.jit import Array
from ppdist.core.linalg.gram import Gram
from ppdist.inference.targets.gaussian import Target
from ppdist.jobs.fitting.targets import AnyTarget
from ppdist.model.kernels.spatial import Kernel
from ppdist.solver.basis import KnotBasis
from ppdist.solver.reduction import low_rank_gram

_OPERATIONS = 8e9  # in one shard's task: a quarter of a second, against Dask's few milliseconds
_MOST_ROWS = 250_000
_FEWEST_SHARDS = 4  # with fewer, the chains are parallel work enough
_DIRECTORS = 8

Shard = tuple[Array, Array]


def sums_over_plots(target: AnyTarget) -> TypeGuard[Target]:
    """Whether each plot adds to its Gram matrix on its own."""
    process, variation = target.model.process, target.model.variation
    return isinstance(target, Target) and process.chooses_knots and not (process.is_local or variation.needs_mcmc)


def shard_rows(target: AnyTarget) -> list[slice]:
    """The rows of each shard, or none if the fit is not worth spreading."""
    if not sums_over_plots(target):
        return []
    size = min(int(_OPERATIONS / (2 * target.model.knots.shape[1] ** 2)) + 1, _MOST_ROWS)
    shards = [slice(start, start + size) for start in range(0, target.plots.sites.shape[1], size)]
    return shards if len(shards) >= _FEWEST_SHARDS else []


def _keep_shard(sites: Array, columns: Array) -> Shard:
    return sites, columns


def _shard_gram(kernel: Kernel, knots: Array, parameters: Array, ratio: float, residual: float, shard: Shard) -> Gram:
    return low_rank_gram(KnotBasis.at(kernel, knots, parameters), ratio, residual, *shard)


class _Shards:
    def __init__(self, cluster: runner.Cluster, target: Target, rows: list[slice]) -> None:
        plots = target.plots
        self._cluster, self.closed = cluster, False
        self._tasks = [
            partial(_keep_shard, plots.sites[:, part].copy(), plots.columns[:, part].copy()) for part in rows
        ]
        # Results of tasks, unlike scattered data, are made again when their worker dies.
        self._held = [cluster.submit(task) for task in self._tasks]

    def __call__(self, basis: KnotBasis, ratio: float, residual: float) -> Gram:
        task = partial(_shard_gram, basis.kernel, basis.knots, basis.parameters, ratio, residual)
        tasks = [partial(_sum_rows, number, task) for number in range(len(self._held))]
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


def _sum_rows(number: int, task: runner.Task, shard: Shard) -> tuple[int, Gram]:
    return number, task(shard)


@contextmanager
def placed(client: Client | None, target: AnyTarget) -> Iterator[tuple[runner.Executor, AnyTarget]]:
    """Where a fit's tasks run, and the target that they evaluate. Without a client, they run in this thread."""
    if client is None:
        yield runner.Here(), target
        return
    cluster, rows = runner.Cluster(client), shard_rows(target)
    if not isinstance(target, Target) or not rows:
        yield cluster, target
        return
    with runner.cluster_faults():
        shards = _Shards(cluster, target, rows)
    with concurrent.futures.ThreadPoolExecutor(_DIRECTORS) as pool:
        try:
            yield runner.Threads(pool), replace(target, sum_rows=shards)
        finally:
            shards.closed = True
