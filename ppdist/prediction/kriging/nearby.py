"""The layers at new sites, given the plots nearest to each, for a process whose residual is sparse.

Given a draw, the k layers at a site are normal. Their mean is the projection on the knots, plus the residual at the
neighbours, kriged. The *field* here is (1 + k, k, sites, draws): the means, then the columns of the covariance's root.

Sites share the covariances between the plots that they have in common. Draws share the kriging itself, which is done
at a few of them, the *nodes*, and interpolated over the covariance parameters.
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
from ppdist.prediction.interpolation.accuracy import ErrorUnits, discrepancy
from ppdist.prediction.interpolation.probes import probes_around
from ppdist.prediction.kriging.direct import Blocks
from ppdist.prediction.kriging.neighbours import Neighbourhood, NeighbourIndex
from ppdist.prediction.simulation.surfaces import Surfaces
from ppdist.prediction.sites import Sites
from ppdist.solver.basis import KnotBasis
from ppdist.solver.residuals.pair_covariances import PairCovariances

# The share of the tolerance that the interpolation is held to. The rest is a margin for what its check does not see.
_TOLERANCE_SHARE = 0.4
_CHECKED_DRAWS = 32  # a round number. Each costs one exact kriging at the probes.
_BATCH_VALUES = 2_000_000  # in any one array, which is 16 MB
# Round limits on the sites of a block. Small blocks repeat the work on the plots that they have in common.
_SMALLEST_BATCH = 16
_LARGEST_BATCH = 2048


@dataclass(frozen=True)
class _Node:
    """One draw's covariance parameters, in units of its first layer's SD."""

    bases: list[KnotBasis]  # one for each process
    root: Array  # A
    nugget: Array  # the nugget's covariance between the outcomes

    def whiten(self, layers: Array) -> Array:
        """Turn the (draws, k, m) layers at the knots into the (k × m, draws) coefficients of the whitened bases."""
        values = np.linalg.solve(self.root, layers)
        return np.vstack([basis.inverse @ values[:, k].T for k, basis in enumerate(self.bases)])


@dataclass(frozen=True)
class _Panel:
    """The draws that are interpolated from one set of nodes."""

    members: Array  # the draws' numbers
    nodes: list[_Node]
    weights: Array  # (nodes, draws): the weights of interpolation
    knot_weights: Array  # (nodes × k × m, draws): each node's whitened knot values, times its weight
    sds: Array  # (draws,): of the first layer

    def take(self, positions: Array) -> "_Panel":
        """The panel of the draws at these positions among its members."""
        return _Panel(
            members=self.members[positions],
            nodes=self.nodes,
            weights=self.weights.take(positions, axis=1),
            knot_weights=self.knot_weights.take(positions, axis=1),
            sds=self.sds[positions],
        )

    def in_float32(self) -> "_Panel":
        return replace(self, weights=self.weights.astype(np.float32), knot_weights=self.knot_weights.astype(np.float32))

    def __call__(self, neighbourhood: Neighbourhood) -> Array:
        """The field of the panel's draws at the neighbourhood's new sites."""
        dtype = self.weights.dtype
        bases, kriging_weights, roots = self._krige_at_nodes(neighbourhood)
        layers, sites = bases.shape[:2]
        field = np.empty((1 + layers, layers, sites, len(self.members)), dtype)
        observed = np.ascontiguousarray(neighbourhood.observed.take(self.members, axis=1), dtype)
        np.matmul(bases.reshape(layers, sites, -1), self.knot_weights, out=field[0])
        np.matmul(roots.swapaxes(0, 1).astype(dtype), (self.weights * self.sds).astype(dtype), out=field[1:])
        for k in range(layers):
            mixing.add_kriged(field[0, k], kriging_weights[k], self.weights, neighbourhood.sets.members, observed)
        return field

    def _krige_at_nodes(self, neighbourhood: Neighbourhood) -> tuple[Array, Array, Array]:
        """Solve each site's kriging system at each node.

        Returns the (k, sites, nodes, k × m) knot bases less what the neighbours' own predict of them, the
        (k, nodes, sites, neighbours) kriging weights, and the (k, k, sites, nodes) roots of the covariances.
        """
        sets = neighbourhood.sets
        dtype = self.weights.dtype
        layers = len(neighbourhood.multipliers)
        sites, set_size = sets.members.shape
        count = len(self.nodes)
        bases = np.empty((layers, sites, count, len(self.knot_weights) // count), dtype)
        kriging_weights = np.empty((layers, count, sites, set_size - layers), dtype)
        roots = np.empty((layers, layers, sites, count))
        for j, node in enumerate(self.nodes):
            loads = node.root.T @ neighbourhood.multipliers
            residual = PairCovariances.of(neighbourhood.links, node.bases, loads, node.nugget)
            weights, roots[..., j] = sets.krige(residual.covariances, layers)
            kriging_weights[:, j] = weights
            for k in range(layers):
                blas.copy_flushed(sets.innovations(residual.columns, weights[k], k - layers), bases[k, :, j])
        return bases, kriging_weights, roots


class NearbyKriging:
    """The `Kriging` of a sparse residual."""

    def __init__(self, model: FrozenModel, draws: Draws, tolerance: float | None, surfaces: Surfaces | None) -> None:
        """Without a `tolerance`, every draw is kriged on its own. A total's `surfaces` are taken off the plots."""
        self._model = model
        self._draws = draws
        self._index = NeighbourIndex(model, draws, surfaces)
        roots = draws.roots
        folded_nugget = np.sqrt(draws.processes[0].tau2)[:, None, None]
        self._sds = roots[:, 0, 0]
        self._roots = roots / self._sds[:, None, None]
        self._nugget_roots = (draws.nugget_at_plots + folded_nugget) / self._sds[:, None, None]
        self._knot_layers = draws.knot_layers
        self._panels = None if tolerance is None else self._interpolate(_TOLERANCE_SHARE * tolerance)

    def blocks(self, sites: Sites, without: Array | None = None) -> Blocks:
        """The sites of a block lie close together, and so have many neighbours in common."""
        if not len(sites):
            return
        points = sites.points
        order = neighbours.spatial_order(points.T)
        batch = self._batch()
        for start in range(0, len(sites), batch):
            members = order[start : start + batch]
            neighbourhood = self._index.around(points[:, members], None if without is None else without[members])
            panels = self._panels or self._exact_panels(np.arange(len(self._draws)))
            yield members, _field_of(panels, neighbourhood)

    def _batch(self) -> int:
        layers = len(self._draws.processes)
        basis_size = max((len(panel.knot_weights) for panel in self._panels or ()), default=0)
        set_size = (self._model.process.neighbours or 0) * len(self._model.designs) + layers
        values_per_site = max(layers**2 * len(self._draws), layers * basis_size, set_size**2)
        return int(np.clip(_BATCH_VALUES // values_per_site, _SMALLEST_BATCH, _LARGEST_BATCH))

    def _exact_panels(self, members: Array) -> Iterator[_Panel]:
        """A panel for each draw, whose only node is that draw."""
        return (self._panel(draw, draw, np.eye(1)) for draw in members[:, None])

    def _panel(self, members: Array, node_draws: Array, weights: Array) -> _Panel:
        at_nodes = [self._node(draw) for draw in node_draws]
        layers = self._knot_layers[members]
        knot_weights = np.vstack([node.whiten(layers) * row for node, row in zip(at_nodes, weights, strict=True)])
        return _Panel(members, at_nodes, np.ascontiguousarray(weights), knot_weights, self._sds[members])

    def _node(self, draw: int) -> _Node:
        model = self._model
        bases = []
        for process in self._draws.processes:
            basis = KnotBasis.at(model.kernel, model.knot_points, process.kernel[draw])
            bases.append(replace(basis, factor=np.empty(0)))  # only its inverse is used
        return _Node(bases, self._roots[draw], self._nugget_roots[draw] @ self._nugget_roots[draw].T)

    def _interpolate(self, tolerance: float) -> list[_Panel]:
        """Panels that cover all draws, each within `tolerance` of the exact field at a set of probes."""
        rows = self._index.rows
        probes = self._index.around(probes_around(self._model, rows.places, rows.regions_or_times))
        parameters = self._parameters()
        units = self._error_units(probes)

        def attempt(members: Array) -> _Panel | None:
            checked = nodes.hardest(parameters[members], _CHECKED_DRAWS)
            reference = _field_of(self._exact_panels(members[checked]), probes)
            distinct = len(np.unique(parameters[members], axis=0))

            def passes(panel: _Panel) -> bool:
                return discrepancy(panel.take(checked)(probes), reference, units) <= tolerance

            for chosen, weights in nodes.among_draws(parameters[members]):
                panel = self._panel(members, members[chosen], weights)
                if passes(panel) or len(chosen) == distinct:
                    rounded = panel.in_float32()
                    return rounded if passes(rounded) else panel
            return None

        return nodes.cover(parameters, attempt)

    def _parameters(self) -> Array:
        """The (draws, parameters) that the kriging depends on. Of those that are constant, only the first is kept."""
        kernels = [process.kernel for process in self._draws.processes]
        parameters = np.hstack([*kernels, _unbounded(self._roots), _unbounded(self._nugget_roots)])
        return parameters[:, np.append(True, np.ptp(parameters[:, 1:], axis=0) > 0)]

    def _error_units(self, probes: Neighbourhood) -> Array:
        """The (layers, probes) units of error, from the exact field of some evenly spread draws."""
        draws = self._draws
        layers = np.arange(len(draws.processes))
        count = min(_CHECKED_DRAWS + draws.beta.shape[1] + len(layers), len(draws))
        chosen = np.arange(count) * len(draws) // count
        field = _field_of(self._exact_panels(chosen), probes)
        # The field is of the layers themselves, so there is no mixing to undo.
        unmixed = replace(draws.take(chosen), mixing=np.ones((count, len(layers), 1, 1)))
        return ErrorUnits.of(self._model, unmixed)(np.array([field[0], field[1 + layers, layers]]))


def _field_of(panels: Iterable[_Panel], neighbourhood: Neighbourhood) -> Array:
    """The field of all the panels' draws, in the order of their numbers."""
    members = []
    fields = []
    for panel in panels:
        members.append(panel.members)
        fields.append(panel(neighbourhood))
    if len(fields) == 1:
        return fields[0]
    return np.concatenate(fields, axis=-1).take(np.argsort(np.concatenate(members)), axis=-1)


def _unbounded(roots: Array) -> Array:
    """Lower triangular matrices as unbounded numbers: the logs of their rows' lengths, and the rows' directions."""
    lengths = np.maximum(np.linalg.norm(roots, axis=2), 1e-300)
    directions = np.arctanh(0.999 * np.tril(roots, -1) / lengths[..., None])  # which stays finite at a cosine of 1
    return np.hstack([np.log(lengths), directions.reshape(len(roots), -1)])
