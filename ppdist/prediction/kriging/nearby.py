"""The layers at new sites, given the plots nearest to each, for a process whose residual is local.

Given a draw, they are normal. Their mean is the projection on the knots, plus what that misses at the neighbours,
kriged. A *field* here is (1 + k, k, sites, draws): the k layers' means, then the columns of their covariance's root.

Sites share the covariances between the plots that they have in common. Draws share the kriging itself, which is done
at a few of them and interpolated over the covariance parameters.
"""

from collections.abc import Iterable, Iterator
from dataclasses import dataclass, replace

import numpy as np

from ppdist.core.draws import mixing
from ppdist.core.jit import Array
from ppdist.core.linalg import blas, neighbours
from ppdist.model.frozen import FrozenModel
from ppdist.prediction.draws import Draws
from ppdist.prediction.interpolation import nodes
from ppdist.prediction.interpolation.probes import probes_around
from ppdist.prediction.kriging.direct import Yardstick, discrepancy
from ppdist.prediction.kriging.neighbours import NeighbourIndex, Vicinity
from ppdist.prediction.simulation.surfaces import Surfaces
from ppdist.solver.basis import KnotBasis
from ppdist.solver.residuals.sparse import Residual

_CHECKED_DRAWS = 32
_BATCH_VALUES = 2_000_000  # of any one array


@dataclass(frozen=True)
class _Node:
    """One draw's covariance parameters, in units of its first layer's SD."""

    bases: list[KnotBasis]
    root: Array  # A
    nugget: Array

    def whiten(self, layers: Array) -> Array:
        """(k × m, draws), from the (draws, k, m) layers at the knots."""
        values = np.linalg.solve(self.root, layers)
        return np.vstack([basis.inverse @ values[:, k].T for k, basis in enumerate(self.bases)])


@dataclass(frozen=True)
class _Panel:
    """The draws that share one set of nodes."""

    members: Array
    nodes: list[_Node]
    weights: Array  # (nodes, draws)
    knot_weights: Array  # (nodes × k × m, draws)
    units: Array  # of each draw

    def of_draws(self, places: Array) -> "_Panel":
        columns = self.weights.take(places, axis=1), self.knot_weights.take(places, axis=1)
        return _Panel(self.members[places], self.nodes, *columns, self.units[places])

    def rounded(self) -> "_Panel":
        return replace(self, weights=self.weights.astype(np.float32), knot_weights=self.knot_weights.astype(np.float32))

    def __call__(self, vicinity: Vicinity) -> Array:
        sets, (k, _), dtype = vicinity.sets, vicinity.multipliers.shape, self.weights.dtype
        sites, count = len(sets.members), len(self.nodes)
        left = np.empty((k, sites, count, len(self.knot_weights) // count), dtype)
        kriging, roots = np.empty((k, count, sites, sets.members.shape[1] - k), dtype), np.empty((k, k, sites, count))
        for j, node in enumerate(self.nodes):
            residual = Residual.of(vicinity.links, node.bases, node.root.T @ vicinity.multipliers, node.nugget)
            weights, roots[..., j] = sets.krige(residual.covariances, k)
            kriging[:, j] = weights
            for layer in range(k):
                blas.copy_flushed(sets.surprises(residual.columns, weights[layer], layer - k), left[layer, :, j])
        out = np.empty((1 + k, k, sites, len(self.members)), dtype)
        known = np.ascontiguousarray(vicinity.known.take(self.members, axis=1), dtype)
        np.matmul(left.reshape(k, sites, -1), self.knot_weights, out=out[0])
        np.matmul(roots.swapaxes(0, 1).astype(dtype), (self.weights * self.units).astype(dtype), out=out[1:])
        for layer in range(k):
            mixing.add_kriged(out[0, layer], kriging[layer], self.weights, sets.members, known)
        return out


class NearbyField:
    def __init__(self, model: FrozenModel, draws: Draws, tolerance: float | None, waves: Surfaces | None) -> None:
        """Without a `tolerance`, every draw is kriged on its own."""
        self._model, self._draws, self._witnesses = model, draws, NeighbourIndex(model, draws, waves)
        roots, folded = draws.roots, np.sqrt(draws.processes[0].tau2)[:, None, None]
        self._units = roots[:, 0, 0]
        self._roots, self._nuggets = (each / self._units[:, None, None] for each in (roots, draws.nugget + folded))
        self._layers = draws.knot_layers
        self._panels = None if tolerance is None else self._interpolate(tolerance)

    def groups(self, sites: Array, without: Array | None = None) -> Iterator[tuple[Array, Array]]:
        """Blocks of sites that lie together: their numbers, and the field there. Each may go `without` one plot."""
        k, count = len(self._draws.processes), sites.shape[1]
        stacked = max((len(panel.knot_weights) for panel in self._panels or ()), default=0)
        size = (self._model.process.neighbours or 0) * len(self._model.designs) + k
        batch = int(np.clip(_BATCH_VALUES // max(k * k * len(self._draws), k * stacked, size * size), 16, 2048))
        order = neighbours.close_together(sites.T) if count else np.arange(0)
        for start in range(0, count, batch):
            part = order[start : start + batch]
            vicinity = self._witnesses.around(sites[:, part], None if without is None else without[part])
            yield part, _gathered(self._panels or self._direct(np.arange(len(self._draws))), vicinity)

    def _direct(self, members: Array) -> Iterator[_Panel]:
        return (self._panel(own, own, np.eye(1)) for own in members[:, None])

    def _panel(self, members: Array, at: Array, weights: Array) -> _Panel:
        model, found = self._model, []
        for draw in at:
            bases = [KnotBasis.at(model.kernel, model.knot_points, each.kernel[draw]) for each in self._draws.processes]
            bases = [replace(basis, factor=np.empty(0)) for basis in bases]
            found.append(_Node(bases, self._roots[draw], self._nuggets[draw] @ self._nuggets[draw].T))
        stacked = [node.whiten(self._layers[members]) * row for node, row in zip(found, weights, strict=True)]
        return _Panel(members, found, np.ascontiguousarray(weights), np.vstack(stacked), self._units[members])

    def _interpolate(self, tolerance: float) -> list[_Panel]:
        draws, witnesses, k = self._draws, self._witnesses, len(self._draws.processes)
        vicinity = witnesses.around(probes_around(self._model, witnesses.places, witnesses.regions))
        points = np.hstack([*(each.kernel for each in draws.processes), _shape(self._roots), _shape(self._nuggets)])
        points = points[:, np.append(True, np.ptp(points[:, 1:], axis=0) > 0)]
        count = min(_CHECKED_DRAWS + draws.beta.shape[1] + k, len(draws))
        values = _gathered(self._direct(spread := np.arange(count) * len(draws) // count), vicinity)
        # The field is of the layers themselves, so there is no mixing to undo.
        unmixed = replace(draws.take(spread), mixing=np.ones((count, k, 1, 1)))
        units = Yardstick.of(self._model, unmixed)(np.array([values[0], values[1 + np.arange(k), np.arange(k)]]))

        def attempt(members: Array) -> _Panel | None:
            checked = nodes.hardest(points[members], _CHECKED_DRAWS)
            reference = _gathered(self._direct(members[checked]), vicinity)
            distinct = len(np.unique(points[members], axis=0))

            def passes(panel: _Panel) -> bool:
                return discrepancy(panel.of_draws(checked)(vicinity), reference, units) <= tolerance

            for at, weights in nodes.among_draws(points[members]):
                if passes(panel := self._panel(members, members[at], weights)) or len(at) == distinct:
                    return rounded if passes(rounded := panel.rounded()) else panel
            return None

        return nodes.cover(points, attempt)


def _gathered(panels: Iterable[_Panel], vicinity: Vicinity) -> Array:
    """The fields of all their draws, in order."""
    members, fields = zip(*((panel.members, panel(vicinity)) for panel in panels), strict=True)
    if len(fields) == 1:
        return fields[0]
    return np.concatenate(fields, axis=-1).take(np.argsort(np.concatenate(members)), axis=-1)


def _shape(roots: Array) -> Array:
    """Lower triangular matrices as unbounded numbers: the logs of their rows' lengths, and the rows' directions."""
    lengths = np.maximum(np.linalg.norm(roots, axis=2), 1e-300)
    return np.hstack(
        [np.log(lengths), np.arctanh(0.999 * np.tril(roots, -1) / lengths[..., None]).reshape(len(roots), -1)]
    )
