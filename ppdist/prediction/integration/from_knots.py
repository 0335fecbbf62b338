"""The layers at new sites, given their values at the knots."""

from collections.abc import Iterator

import numpy as np
from scipy.sparse import csr_array

from ppdist.core.jit import Array
from ppdist.core.linalg.gram import slices_of
from ppdist.model.frozen import FrozenModel
from ppdist.prediction.draws import Draws
from ppdist.prediction.integration.conditionals import Conditionals, Piece, sparse_rows
from ppdist.prediction.interpolation.probes import probes_for
from ppdist.prediction.interpolation.snapping import with_few_kernels
from ppdist.prediction.kriging.projector import Projector

_PROBES_WITHOUT_PROCESS = 50  # a round number
_AFFORDABLE_WORK = 1.2e7  # nodes × processes × knots², from the time of 300 knots


class KnotConditionals(Conditionals):
    """Its terms are the shares of variance that the knots miss, for each process and node."""

    def __init__(self, model: FrozenModel, draws: Draws, node_count: int | None) -> None:
        super().__init__(model, with_few_kernels(draws, node_count), node_count)
        self.anchors = model.space.embed(model.knots)
        self.anchor_regions = np.array(model.knot_regions)
        self._projectors = [Projector(model, process) for process in self.draws.processes]
        self._spans = slices_of([projector.node_count for projector in self._projectors])
        self._term_count = sum(projector.node_count for projector in self._projectors)

    def pieces(self, points: Array, dtype: type) -> Iterator[Piece]:
        batch = self.batch_size(is_cached=all(projector.keeps_bases for projector in self._projectors))
        for start in range(0, points.shape[1], batch):
            block = points[:, start : start + batch]
            count = block.shape[1]
            means: Array = np.empty((len(self._projectors), len(self.draws), count), dtype)
            terms: Array = np.empty((self._term_count, count), dtype)
            for projector, span, values in zip(self._projectors, self._spans, means, strict=True):
                terms[span] = projector.project(block, values)
            yield Piece(np.arange(start, start + count), np.ones(count, dtype), self.draws.mixed_by_draw(means), terms)

    def loads(self, first: Array, second: Array) -> csr_array:
        draws = self.draws
        if not (draws.processes and self.model.process.keeps_residual):
            return csr_array((len(draws), self._term_count))

        def on_processes(multipliers: Array) -> Array:
            by_group = multipliers.reshape(draws.mixing.shape[1], 1, -1)
            return (by_group @ draws.mixing).reshape(len(draws), -1)

        variances = np.transpose([process.sigma2 for process in draws.processes])
        terms = [span.start + projector.labels for span, projector in zip(self._spans, self._projectors, strict=True)]
        return sparse_rows(
            on_processes(first) * on_processes(second) * variances, np.transpose(terms), self._term_count
        )

    @property
    def affordable_nodes(self) -> float:
        return _AFFORDABLE_WORK / max(len(self._projectors) * self.model.knots.shape[1] ** 2, 1)

    def probes(self) -> Array:
        if not self.draws.processes:  # no place differs from another, but the probes also carry different covariates
            return np.zeros((self.model.space.axes, _PROBES_WITHOUT_PROCESS))
        return probes_for(self.model)
