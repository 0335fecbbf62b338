"""The first shortcut: interpolation over the kernel's parameters, which turns all draws into one matrix product.

The kriging weights R⁻¹ r(s) and the unexplained share change slowly with them. They are computed at a few nodes, and
each draw takes its own combination of those.
"""

from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from ppdist.core.jit import Array
from ppdist.core.linalg import blas
from ppdist.model.frozen import FrozenModel
from ppdist.prediction.draws import Draws, ProcessDraws
from ppdist.prediction.interpolation import nodes
from ppdist.prediction.interpolation.probes import probes_for
from ppdist.prediction.kriging.direct import DirectField, Field, Yardstick, discrepancy
from ppdist.solver.basis import KnotBasis
from ppdist.solver.linear_gaussian import unexplained

# With no nugget, the scale near a knot is the root of a small difference, which float32 never gets right.
_WHITENINGS = np.float32, np.float64
_CHECKED_DRAWS = 24
_STACKED_VALUES = 8_000_000  # nodes × knots × sites at a time


@dataclass(frozen=True)
class _Panel:
    """The draws that share one set of nodes."""

    bases: list[KnotBasis]  # at the nodes
    mean_weights: Array  # (nodes × m, draws)
    variance_weights: Array  # (nodes + 1, draws); the last row is τ²

    @classmethod
    def of(cls, model: FrozenModel, draws: ProcessDraws, at: Array, weights: Array) -> "_Panel":
        bases = [KnotBasis.at(model.kernel, model.knot_points, parameters) for parameters in at]
        mean_weights = [(basis.inverse @ draws.knot_values.T) * row for basis, row in zip(bases, weights, strict=True)]
        variance_weights = np.vstack([weights * draws.sigma2 * model.process.keeps_residual, draws.tau2])
        return cls([replace(basis, factor=np.empty(0)) for basis in bases], np.vstack(mean_weights), variance_weights)

    def rounded(self, whitening: Any) -> "_Panel":
        """With its products in float32."""
        bases = [replace(basis, inverse=basis.inverse.astype(whitening, copy=False)) for basis in self.bases]
        return _Panel(bases, self.mean_weights.astype(np.float32), self.variance_weights.astype(np.float32))

    def of_draws(self, indices: Array) -> "_Panel":
        return _Panel(self.bases, self.mean_weights[:, indices], self.variance_weights[:, indices])

    def __call__(self, sites: Array) -> Array:
        count, dtype, knots = sites.shape[1], self.mean_weights.dtype, len(self.bases[0].inverse)
        stack = np.empty((len(self.bases), knots, count), dtype)
        block = np.empty((knots, count), self.bases[0].inverse.dtype)
        shares = np.ones((len(self.bases) + 1, count), dtype)
        for j, basis in enumerate(self.bases):
            shares[j] = unexplained(basis.fill(sites, block))
            blas.copy_flushed(block, stack[j])
        mean, scale = out = np.empty((2, count, self.mean_weights.shape[1]), dtype)
        np.matmul(stack.reshape(-1, count).T, self.mean_weights, out=mean)
        np.matmul(shares.T, self.variance_weights, out=scale)
        np.sqrt(np.maximum(scale, 0, out=scale), out=scale)
        return out


@dataclass(frozen=True)
class _PanelField:
    panels: list[tuple[Array, _Panel]]  # each with the indices of its draws

    @property
    def batch(self) -> int:
        return int(np.clip(_STACKED_VALUES // max(len(panel.mean_weights) for _, panel in self.panels), 16, 512))

    def __call__(self, sites: Array) -> Array:
        if len(self.panels) == 1:
            return self.panels[0][1](sites).astype(np.float32, copy=False)
        out = np.empty((2, sites.shape[1], sum(len(members) for members, _ in self.panels)), np.float32)
        for members, panel in self.panels:
            out[:, :, members] = panel(sites)
        return out


def interpolate_decay(model: FrozenModel, draws: Draws, tolerance: float) -> list[Field]:
    """For each process, a field that is within `tolerance` of the direct one at a set of probing sites."""
    probes = probes_for(model)
    count = 2 * _CHECKED_DRAWS + draws.beta.shape[1] + len(draws.fields)
    spread = draws.thin(min(count, len(draws)))
    values = np.stack([DirectField(model, each)(probes) for each in spread.fields], axis=1)
    units = Yardstick.of(model, spread)(values)
    return [_interpolate(model, *pair, probes, tolerance) for pair in zip(draws.fields, units, strict=True)]


def _interpolate(model: FrozenModel, draws: ProcessDraws, unit: Array, probes: Array, tolerance: float) -> Field:
    """A set of draws gets more nodes, and is then halved, until it passes. It is rounded to float32 if that passes too.

    At worst every draw is a node, which is the direct formula.
    """

    def attempt(members: Array) -> tuple[Array, _Panel] | None:
        chosen = draws.take(members)
        checked = nodes.hardest(chosen.kernel, _CHECKED_DRAWS * min(chosen.kernel.shape[1], 2))
        reference = DirectField(model, chosen.take(checked))(probes)
        distinct = len(np.unique(chosen.kernel, axis=0))

        def error(panel: _Panel) -> float:
            return discrepancy(panel.of_draws(checked)(probes), reference, unit) / tolerance

        for at, weights in nodes.candidates(chosen.kernel):
            panel = _Panel.of(model, chosen, at, weights)
            if (used := 0.0 if len(at) == distinct else error(panel)) <= 1:
                for whitening in _WHITENINGS:
                    if error(rounded := panel.rounded(whitening)) <= 1:
                        return members, rounded
            if used <= 0.5:  # so it is the rounding that fails, and more nodes would not help
                return members, panel
        return None

    return _PanelField(nodes.cover(draws.kernel, attempt))
