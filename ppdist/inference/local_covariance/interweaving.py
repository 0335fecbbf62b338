"""A move of the entries' range and variances that leaves A(s) as it is, at the knots and at the plots.

Hamiltonian moves hold whitened values, and so are slow along the ridge on which the data fix only a variance times φ.
Held as they are, the same values leave that ridge free (Yu and Meng 2011). The likelihood does not change.
"""

from dataclasses import dataclass

import numpy as np

from ppdist.core.jit import Array
from ppdist.inference.local_covariance.bases import LEAST_MISSED
from ppdist.inference.local_covariance.target import LocalCovarianceTarget
from ppdist.inference.targets.target import NUMERICAL_ERRORS
from ppdist.solver.basis import KnotBasis
from ppdist.solver.linear_gaussian import unexplained

# The random walk of the log range. Both are round numbers.
_TRIES = 6
_STEP_SD = 0.5


@dataclass(frozen=True)
class _Whitener:
    """What whitens the entries at one range, but for their variances."""

    basis: KnotBasis
    at_plots: Array  # (knots, plots): the basis
    residual_sds: Array  # (plots,)

    @classmethod
    def at(cls, target: LocalCovarianceTarget, free: Array) -> "_Whitener":
        model = target.model
        basis = KnotBasis.at(model.kernel, model.knot_points, target.coordinates.parameters(free).log_phi[-1:])
        at_plots = basis.evaluate(target.plots.sites)
        return cls(basis, at_plots, np.sqrt(np.maximum(unexplained(at_plots), LEAST_MISSED)))

    def whiten(self, knot_values: Array, plot_values: Array) -> Array:
        """Return a row for each entry, with its whitened knot values and then its whitened residuals."""
        whitened = knot_values @ self.basis.inverse.T
        return np.hstack([whitened, (plot_values - whitened @ self.at_plots) / self.residual_sds])

    @property
    def log_determinant(self) -> float:
        return float(np.log(self.basis.factor.diagonal()).sum() + np.log(self.residual_sds).sum())


def interweave(target: LocalCovarianceTarget, position: Array, rng: np.random.Generator) -> Array:
    """Return the position after a few Metropolis moves.

    Each variance moves with the mean square of its whitened values, which is a shear and so needs no Jacobian.
    """
    coordinates = target.coordinates
    layout = target.layout
    free = position[layout.parameters]
    whitener = _Whitener.at(target, free)
    sds = coordinates.parameters(free).entry_sds[:, None]
    at_knots = sds * position[layout.entry_knots].reshape(len(sds), -1)
    residuals = sds * position[layout.entry_residuals].reshape(len(sds), -1)
    knot_values = at_knots @ whitener.basis.factor.T
    plot_values = at_knots @ whitener.at_plots + whitener.residual_sds * residuals

    def log_density(free: Array, whitener: _Whitener, whitened: Array) -> float:
        parameters = coordinates.parameters(free)
        sds = parameters.entry_sds
        log_jacobian = whitened.shape[1] * np.log(sds).sum() + len(whitened) * whitener.log_determinant
        return float(parameters.log_prior - log_jacobian - np.square(whitened / sds[:, None]).sum() / 2)

    whitened = np.hstack([at_knots, residuals])
    current = log_density(free, whitener, whitened)
    steps = _STEP_SD * rng.standard_normal(_TRIES)
    for step, log_uniform in zip(steps, -rng.exponential(size=_TRIES), strict=True):
        moved = free.copy()
        moved[coordinates.entry_range] += step
        try:
            whitener = _Whitener.at(target, moved)
        except NUMERICAL_ERRORS:
            continue
        new = whitener.whiten(knot_values, plot_values)
        moved[coordinates.entry_variances] += np.log(np.square(new).sum(axis=1) / np.square(whitened).sum(axis=1))
        candidate = log_density(moved, whitener, new)
        if log_uniform < candidate - current:
            free, whitened, current = moved, new, candidate

    normals = whitened / coordinates.parameters(free).entry_sds[:, None]
    knots = target.model.knots.shape[1]
    position = position.copy()
    position[layout.parameters] = free
    position[layout.entry_knots] = normals[:, :knots].ravel()
    position[layout.entry_residuals] = normals[:, knots:].ravel()
    return position
