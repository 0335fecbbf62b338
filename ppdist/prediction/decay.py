"""The first shortcut: interpolation over the decay φ, which turns all draws into one matrix product.

The kriging weights R⁻¹ r(s) and the unexplained share change slowly with log φ. They are computed at a few
Chebyshev nodes, and each draw takes its own combination of those.
"""

from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from ppdist.core import chebyshev
from ppdist.core.jit import Array
from ppdist.core.solver import unexplained
from ppdist.model.frozen import FrozenModel
from ppdist.model.kernels import KnotBasis
from ppdist.model.knots import nearest_other
from ppdist.prediction.direct import DirectField, Field, Yardstick, discrepancy
from ppdist.prediction.draws import PredictorDraws

_NODE_COUNTS = (3, 4, 5, 7, 10)
# Of the whitening, and of the product. With no nugget, the scale near a knot is the root of a small difference,
# which float32 never gets right.
_PRECISIONS = [(np.float32, np.float32), (np.float64, np.float32), (np.float64, np.float64)]
_CHECKED_DRAWS = 24
_PROBED_KNOTS = 200


@dataclass(frozen=True)
class _Panel:
    """The draws of one interval of φ."""

    bases: list[KnotBasis]  # at the nodes
    mean_weights: Array  # (nodes × m, draws)
    variance_weights: Array  # (nodes + 1, draws); the last row is τ²

    @classmethod
    def of(cls, model: FrozenModel, draws: PredictorDraws, log_nodes: Array, whitening: Any, dtype: Any) -> "_Panel":
        weights = chebyshev.lagrange_weights(log_nodes, np.log(draws.phi)).T
        bases = [KnotBasis.at(model.kernel, model.knot_points, phi) for phi in np.exp(log_nodes)]
        mean_weights = [(basis.inverse @ draws.knot_values.T) * row for basis, row in zip(bases, weights, strict=True)]
        return cls(
            [replace(basis, inverse=basis.inverse.astype(whitening)) for basis in bases],
            np.vstack(mean_weights).astype(dtype),
            np.vstack([weights * draws.sigma2 * model.process.keeps_residual, draws.tau2]).astype(dtype),
        )

    def __call__(self, sites: Array) -> Array:
        count, dtype = sites.shape[1], self.mean_weights.dtype
        stack = np.empty((len(self.bases), len(self.bases[0].inverse), count), self.bases[0].inverse.dtype)
        shares = np.ones((len(self.bases) + 1, count), dtype)
        for j, basis in enumerate(self.bases):
            shares[j] = unexplained(basis.fill(sites, stack[j]))
        stack = stack.astype(dtype, copy=False)
        if dtype == np.float32:  # products of tiny numbers are subnormal, which is slow
            stack[np.abs(stack) < 1e-15] = 0
        mean, scale = out = np.empty((2, count, self.mean_weights.shape[1]), dtype)
        np.matmul(stack.reshape(-1, count).T, self.mean_weights, out=mean)
        np.matmul(shares.T, self.variance_weights, out=scale)
        np.sqrt(np.maximum(scale, 0, out=scale), out=scale)
        return out


@dataclass(frozen=True)
class _PanelField:
    panels: list[tuple[Array, _Panel]]  # each with the indices of its draws
    dtype = np.float32
    batch = 512

    def __call__(self, sites: Array) -> Array:
        if len(self.panels) == 1:
            return self.panels[0][1](sites).astype(self.dtype, copy=False)
        out = np.empty((2, sites.shape[1], sum(len(members) for members, _ in self.panels)), self.dtype)
        for members, panel in self.panels:
            out[:, :, members] = panel(sites)
        return out


def interpolate_decay(model: FrozenModel, draws: PredictorDraws, tolerance: float) -> Field:
    """A field that is within `tolerance` of the direct one at a set of probing sites.

    An interval of φ gets more nodes, then float64, and is then halved, until it passes. At worst every φ is a
    node, which is the direct formula.
    """
    probes, units = _probes(model), None
    if not model.family.gaussian:  # the unit then depends on the spread over all intervals
        spread = draws.take(
            np.unique(np.linspace(0, len(draws) - 1, 2 * _CHECKED_DRAWS + draws.beta.shape[1], dtype=int))
        )
        units = Yardstick.of(model, spread)(DirectField(model, spread)(probes))

    def cover(members: Array) -> list[tuple[Array, _Panel]]:
        chosen = draws.take(members)
        log_phi = np.log(chosen.phi)
        values = np.unique(log_phi)
        # The error swings between the nodes, so the checked draws are spread over the interval, ends included.
        marks = np.linspace(values[0], values[-1], _CHECKED_DRAWS)
        checked = np.unique(np.abs(log_phi[:, None] - marks).argmin(axis=0))
        reference = DirectField(model, chosen.take(checked))(probes)
        unit = Yardstick.of(model, chosen.take(checked))(reference) if units is None else units
        for precisions in _PRECISIONS[0 if model.family.gaussian or not model.process.keeps_residual else 1 :]:
            for count in _NODE_COUNTS:
                every = len(values) <= count
                nodes = values if every else chebyshev.nodes(values[0], values[-1], count)
                panel = _Panel.of(model, chosen, nodes, *precisions)
                exact = every and precisions == _PRECISIONS[-1]
                if exact or discrepancy(panel(probes)[..., checked], reference, unit) <= tolerance:
                    return [(members, panel)]
        lower = log_phi <= (values[0] + values[-1]) / 2
        return cover(members[lower]) + cover(members[~lower])

    return _PanelField(cover(np.arange(len(draws))))


def _probes(model: FrozenModel) -> Array:
    """Sites on the knots, between them, among the plots, and out to where no correlation is left."""
    rng = np.random.default_rng(0)
    knots, extent = model.knot_points, model.extent
    picked = rng.permutation(knots.shape[1])[:_PROBED_KNOTS]
    spacing = np.minimum(nearest_other(knots)[0][picked], extent.radius)

    def around(centres: Array, distances: Array) -> Array:
        directions = rng.standard_normal((len(centres), len(distances)))
        return centres + distances * directions / np.linalg.norm(directions, axis=0)

    centre = np.array(extent.centre)[:, None]
    points = np.hstack(
        [
            around(knots[:, picked], spacing * rng.random(len(picked))),
            around(centre, extent.radius * np.sqrt(rng.uniform(0, 2, 200))),
            around(knots[:, rng.choice(picked, 200)], extent.radius * np.geomspace(1e-3, 1e3, 200)),
        ]
    )
    return np.hstack([knots[:, picked[:20]], model.space.embed(model.space.coordinates(points))])
