"""Interpolation over space where each draw has its own knots.

All draws together have knots everywhere, but one draw has few. So a small square is judged draw by draw, as `patches`
judges it for all. Only the draws with a knot there, or that fail the check, are evaluated at its pixels.
"""

from collections.abc import Iterator
from dataclasses import dataclass, replace

import numpy as np
from scipy.spatial.distance import cdist

from ppdist.core.functions import chebyshev
from ppdist.core.jit import Array
from ppdist.prediction.interpolation.over_space import Locate, stencil_of
from ppdist.prediction.kriging.direct import DirectField, Yardstick

_SIDE, _HELD_VALUES = 32, 8_500_000
_NODES = chebyshev.ORDER**2


@dataclass(frozen=True)
class Scattered:
    field: DirectField
    yardstick: Yardstick
    tolerance: float

    def cover(self, rows: Array, columns: Array, locate: Locate) -> Iterator[tuple[Array, Array | None]]:
        """As `Patches.cover`. Several squares are done at a time, because each draw's knots must be factorised."""
        corners, which = np.unique(np.array([rows, columns]) // _SIDE * _SIDE, axis=1, return_inverse=True)
        order = np.argsort(which.ravel(), kind="stable")
        count = max(_HELD_VALUES // _SIDE**2 // len(self.field.draws), 1)
        groups = np.split(order, np.cumsum(np.bincount(which.ravel()))[:-1])
        for part in (slice(start, start + count) for start in range(0, len(groups), count)):
            yield from self._squares(corners[:, part], groups[part], rows, columns, locate)

    def _squares(
        self, corners: Array, groups: list[Array], rows: Array, columns: Array, locate: Locate
    ) -> Iterator[tuple[Array, Array | None]]:
        stencil, draws = stencil_of(_SIDE), self.field.draws
        sites = locate((corners[0, :, None] + stencil.rows).ravel(), (corners[1, :, None] + stencil.columns).ravel())
        if not np.isfinite(sites).all():
            yield np.concatenate(groups), None
            return
        samples, found, rough = self.field(sites).reshape(2, len(groups), -1, len(draws)), [], []
        for k, (members, places) in enumerate(zip(groups, np.split(sites, len(groups), axis=1), strict=True)):
            at_nodes, at_checks = np.split(samples[:, k], [_NODES], axis=1)
            error, unit = np.abs(stencil.check_weights @ at_nodes - at_checks), self.yardstick(at_checks[:, None])[0]
            rough.append(
                self._has_knot(places) | (error[0] + 2 * error[1] > self.tolerance * unit[:, None]).any(axis=0)
            )
            found.append(out := np.empty((2, 1, len(members), len(draws)), np.float32))
            nodes = at_nodes.astype(np.float32).reshape(2, chebyshev.ORDER, chebyshev.ORDER, -1)
            for layer in range(2):
                within = rows[members] - corners[0, k], columns[members] - corners[1, k]
                chebyshev.expand(nodes[layer], stencil.weights.astype(np.float32), *within, out[layer, 0])
        pixels = [locate(rows[members], columns[members]) for members in groups]
        for d in np.flatnonzero(np.any(rough, axis=0)):
            squares = [k for k, flags in enumerate(rough) if flags[d]]
            exact = replace(self.field, draws=draws.take(np.array([d])))(np.hstack([pixels[k] for k in squares]))
            ends = np.cumsum([len(groups[k]) for k in squares])
            for k, own in zip(squares, np.split(exact[..., 0], ends[:-1], axis=1), strict=True):
                found[k][:, 0, :, d] = own
        yield from zip(groups, found, strict=True)

    def _has_knot(self, places: Array) -> Array:
        """For each draw, in or beside the square."""
        knots, centre = self.field.draws.knots, places.mean(axis=1, keepdims=True)
        assert knots is not None
        return np.asarray(np.linalg.norm(knots - centre, axis=1).min(axis=1) <= 1.1 * cdist(centre.T, places.T).max())
