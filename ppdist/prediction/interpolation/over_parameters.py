"""The first shortcut: interpolation over the kernel's parameters, which turns all draws into one matrix product.

The kriging weights R⁻¹ r(s) and the share of variance that the knots miss change slowly with those parameters. They are
computed at a few nodes, and each draw takes its own combination of the results.
"""

import math
from dataclasses import dataclass, replace

import numpy as np

from ppdist.core.jit import Array
from ppdist.core.linalg import blas
from ppdist.model.frozen import FrozenModel
from ppdist.prediction.draws import Draws, ProcessDraws
from ppdist.prediction.interpolation import nodes
from ppdist.prediction.interpolation.accuracy import ErrorUnits, discrepancy
from ppdist.prediction.interpolation.probes import probes_for
from ppdist.prediction.kriging.direct import DirectField, Field
from ppdist.solver.basis import KnotBasis
from ppdist.solver.linear_gaussian import unexplained

# The precisions that are tried for the whitened basis. With no nugget, the scale near a knot is the root of a small
# difference, which float32 never gets right.
_BASIS_PRECISIONS = np.float32, np.float64
_ROUNDING = 0.2  # the share of the tolerance that rounding may take, since interpolation over space magnifies it
_FEW_KERNELS = 32  # draws that share no more than this round number cost little more by the direct formula
_CHECKED_DRAWS = 24  # for one parameter, and twice that for several: a round number. Each costs a factorisation.
_FIELDS_WITH_ALL_PROBES = 6  # a round number
_STACKED_VALUES = 8_000_000  # nodes × knots × sites at a time, which is 32 MB in float32
# Round limits on the sites of a batch. A small one makes the matrix products inefficient.
_SMALLEST_BATCH = 16
_LARGEST_BATCH = 512


@dataclass(frozen=True)
class _Panel:
    """The field of the draws that are interpolated from one set of nodes."""

    bases: list[KnotBasis]  # at the nodes
    mean_weights: Array  # (nodes × knots, draws): each node's whitened knot values, times its weight
    variance_weights: Array  # (nodes + 1, draws): σ² times each node's weight, and then τ²

    @classmethod
    def of(cls, model: FrozenModel, draws: ProcessDraws, node_parameters: Array, weights: Array) -> "_Panel":
        bases = [KnotBasis.at(model.kernel, model.knot_points, parameters) for parameters in node_parameters]
        mean_weights = np.empty((len(bases), *draws.knot_values.T.shape))
        for basis, row, block in zip(bases, weights, mean_weights, strict=True):
            np.multiply(draws.knot_values.T, row, out=block)
            blas.multiply_lower(basis.inverse, block)
        variance_weights = np.vstack([weights * draws.sigma2 * model.process.keeps_residual, draws.tau2])
        without_factors = [replace(basis, factor=np.empty(0)) for basis in bases]  # only their inverses are used
        return cls(without_factors, mean_weights.reshape(-1, len(draws)), variance_weights)

    def in_float32(self, basis_precision: type) -> "_Panel":
        """The panel with its products over the draws in float32, and its bases in the given precision."""
        bases = [replace(basis, inverse=basis.inverse.astype(basis_precision, copy=False)) for basis in self.bases]
        return _Panel(bases, self.mean_weights.astype(np.float32), self.variance_weights.astype(np.float32))

    def __call__(self, points: Array) -> Array:
        count = points.shape[1]
        dtype = self.mean_weights.dtype
        knots = len(self.bases[0].inverse)
        stacked = np.empty((len(self.bases), knots, count), dtype)
        block = np.empty((knots, count), self.bases[0].inverse.dtype)
        missed_shares = np.ones((len(self.bases) + 1, count), dtype)  # the last row multiplies τ²
        for j, basis in enumerate(self.bases):
            missed_shares[j] = unexplained(basis.fill(points, block))
            blas.copy_flushed(block, stacked[j])
        field = np.empty((2, count, self.mean_weights.shape[1]), dtype)
        mean, scale = field
        np.matmul(stacked.reshape(-1, count).T, self.mean_weights, out=mean)
        np.matmul(missed_shares.T, self.variance_weights, out=scale)
        np.sqrt(np.maximum(scale, 0, out=scale), out=scale)
        return field


@dataclass(frozen=True)
class _InterpolatedField:
    """A float32 `Field` whose draws are divided among panels."""

    panels: list[tuple[Array, _Panel]]  # each after the numbers of its draws

    @property
    def batch(self) -> int:
        values_per_site = max(len(panel.mean_weights) for _, panel in self.panels)
        return int(np.clip(_STACKED_VALUES // values_per_site, _SMALLEST_BATCH, _LARGEST_BATCH))

    @property
    def cost(self) -> int:
        bases = [basis for _, panel in self.panels for basis in panel.bases]
        return sum(panel.mean_weights.size for _, panel in self.panels) + sum(each.inverse.size // 2 for each in bases)

    def __call__(self, points: Array) -> Array:
        if len(self.panels) == 1:
            _, panel = self.panels[0]
            return panel(points).astype(np.float32, copy=False)
        draw_count = sum(len(members) for members, _ in self.panels)
        field = np.empty((2, points.shape[1], draw_count), np.float32)
        for members, panel in self.panels:
            field[:, :, members] = panel(points)
        return field


def interpolated_fields(model: FrozenModel, draws: Draws, tolerance: float) -> list[Field]:
    """For each of `draws.fields`, a field that is within `tolerance` SDs of the direct one at a set of probes."""
    if all(len(np.unique(process.kernel, axis=0)) <= _FEW_KERNELS < len(draws) for process in draws.fields):
        return [DirectField(model, process) for process in draws.fields]
    # All fields have the same knots and form of kernel, so the more there are, the fewer probes each needs.
    probes = np.ascontiguousarray(probes_for(model)[:, :: math.ceil(len(draws.fields) / _FIELDS_WITH_ALL_PROBES)])
    count = 2 * _CHECKED_DRAWS + draws.beta.shape[1] + len(draws.fields)  # the units regress the last two out
    thinned = draws.thin(min(count, len(draws)))
    at_probes = np.stack([DirectField(model, process)(probes) for process in thinned.fields], axis=1)
    units = ErrorUnits.of(model, thinned)(at_probes)
    return [
        _interpolate(model, process, unit, probes, tolerance) for process, unit in zip(draws.fields, units, strict=True)
    ]


def _interpolate(model: FrozenModel, draws: ProcessDraws, unit: Array, probes: Array, tolerance: float) -> Field:
    """A set of draws gets more nodes, and is then halved, until it passes. It is rounded to float32 if that passes too.

    At worst every draw is a node, which is the direct formula.
    """

    def attempt(members: Array) -> tuple[Array, _Panel] | None:
        chosen = draws.take(members)
        checked = nodes.hardest(chosen.kernel, _CHECKED_DRAWS * min(chosen.kernel.shape[1], 2))
        reference = DirectField(model, chosen.take(checked))(probes)
        distinct = len(np.unique(chosen.kernel, axis=0))

        def share_of_tolerance(values: Array, of: Array) -> float:
            return discrepancy(values, of, unit) / tolerance

        for node_parameters, weights in nodes.candidates(chosen.kernel):
            trial = _Panel.of(model, chosen.take(checked), node_parameters, weights[:, checked])
            unrounded = trial(probes)
            share = 0.0 if len(node_parameters) == distinct else share_of_tolerance(unrounded, reference)
            for precision in _BASIS_PRECISIONS if share <= 1 else ():
                rounded = trial.in_float32(precision)(probes)
                if share_of_tolerance(rounded, reference) <= 1 and share_of_tolerance(rounded, unrounded) <= _ROUNDING:
                    return members, _Panel.of(model, chosen, node_parameters, weights).in_float32(precision)
            if share <= 0.5:  # so it is the rounding that fails, and more nodes would not help
                return members, _Panel.of(model, chosen, node_parameters, weights)
        return None

    return _InterpolatedField(nodes.cover(draws.kernel, attempt))
