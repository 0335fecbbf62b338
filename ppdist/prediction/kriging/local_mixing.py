"""A(s) at a block of sites, for each draw."""

from dataclasses import dataclass

import numpy as np

from ppdist.core.jit import Array
from ppdist.prediction.draws import Draws


@dataclass(frozen=True)
class LocalMixing:
    rows: list[Array]  # each (its columns, sites, draws), for processes that have the SDs of the centre's diagonal
    sds: Array  # those: (processes, 1, draws)

    @classmethod
    def of(cls, draws: Draws, departures: Array) -> "LocalMixing":
        """From those of the entries, which it overwrites."""
        sds = np.sqrt([each.sigma2 for each in draws.processes])[:, None].astype(departures.dtype)
        rows = np.split(departures, np.cumsum(np.arange(1, len(sds))))
        for j, row in enumerate(rows):
            np.exp(row[j], out=row[j])
            row[:j] /= sds[:j]
            row[:j] += draws.mixing[:, 0, j, :j].T[:, None].astype(row.dtype)
        return cls(rows, sds)

    def __call__(self, processes: Array) -> Array:
        """The layers, in place."""
        for j, row in reversed(list(enumerate(self.rows))):
            processes[j] = np.einsum("knd,knd->nd", row, processes[: j + 1])
        return processes

    def correlations(self) -> Array:
        """Those of A(s) A(s)' below its diagonal, row by row."""
        scaled = [row * self.sds[: len(row)] for row in self.rows]
        units = [row / np.sqrt(np.einsum("knd,knd->nd", row, row)) for row in scaled]
        pairs = ((row[: k + 1], other) for j, row in enumerate(units) for k, other in enumerate(units[:j]))
        return np.clip([np.einsum("knd,knd->nd", *pair) for pair in pairs], -1, 1)
