"""The layers at new sites, given several processes that were drawn at the plots' sites."""

from collections.abc import Iterator

import numpy as np
from scipy.sparse import csr_array, diags_array, hstack

from ppdist.core.jit import Array
from ppdist.model.frozen import FrozenModel
from ppdist.prediction.draws import Draws
from ppdist.prediction.integration.conditionals import Conditionals, Piece
from ppdist.prediction.integration.from_plots import PlotConditionals
from ppdist.prediction.kriging.by_process import lone_processes
from ppdist.prediction.kriging.projector import KEPT_BYTES


class ConditionalsByProcess(Conditionals):
    """Its terms are those of each process in turn. All processes have the same patches, which follow from the sites."""

    def __init__(self, model: FrozenModel, draws: Draws, node_count: int | None) -> None:
        super().__init__(model, draws, node_count)
        lone, by_process = lone_processes(model, draws)
        self._processes = [PlotConditionals(lone, own, node_count, KEPT_BYTES // len(by_process)) for own in by_process]
        self.anchors = self._processes[0].anchors
        self.anchor_regions = self._processes[0].anchor_regions

    def pieces(self, points: Array, dtype: type) -> Iterator[Piece]:
        batch = self.batch_size(is_cached=all(own.is_cached for own in self._processes))
        for pieces in zip(*(own.pieces(points, dtype, batch) for own in self._processes), strict=True):
            means = self.draws.mixed_by_draw(np.concatenate([piece.means for piece in pieces]))
            yield pieces[0]._replace(means=means, terms=np.concatenate([piece.terms for piece in pieces]))

    def loads(self, first: Array, second: Array) -> csr_array:
        mixing = self.draws.whole_mixing
        weights = np.transpose((first @ mixing) * (second @ mixing))
        one = np.ones(1)
        pairs = zip(weights, self._processes, strict=True)
        return csr_array(hstack([diags_array(weight) @ own.loads(one, one) for weight, own in pairs]))

    def are_blended(self, points: Array) -> Array:
        return self._processes[0].are_blended(points)

    @property
    def affordable_nodes(self) -> float:
        return self._processes[0].affordable_nodes / len(self._processes)

    def probes(self) -> Array:
        return np.hstack([own.probes() for own in self._processes])
