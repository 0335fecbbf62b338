"""A move of the entries' range and variances that leaves A(s) as it is, at the knots and at the plots.

Hamiltonian moves hold whitened values, and so are slow along the ridge on which the data fix only a variance times φ.
Held as they are, the same values leave that ridge free (Yu and Meng 2011). The likelihood does not change.
"""

from dataclasses import dataclass

import numpy as np

from ppdist.core.jit import Array
from ppdist.inference.local_covariance.bases import LEAST_MISSED
from ppdist.inference.local_covariance.target import LocalCovarianceTarget
from ppdist.inference.targets.marginal import BEYOND_REACH
from ppdist.solver.basis import KnotBasis
from ppdist.solver.linear_gaussian import unexplained

_TRIES, _SD = 6, 0.5  # of the log range


@dataclass(frozen=True)
class _Frame:
    """What whitens the entries at one range."""

    basis: KnotBasis
    values: Array
    rough: Array

    @classmethod
    def at(cls, target: LocalCovarianceTarget, free: Array) -> "_Frame":
        model, sites = target.model, target.plots.sites
        basis = KnotBasis.at(model.kernel, model.knot_points, target.parameters.values(free).log_phi[-1:])
        values = basis.fill(sites, np.empty((len(basis.factor), sites.shape[1])))
        return cls(basis, values, np.sqrt(np.maximum(unexplained(values), LEAST_MISSED)))

    def whiten(self, at_knots: Array, at_plots: Array) -> Array:
        scores = at_knots @ self.basis.inverse.T
        return np.hstack([scores, (at_plots - scores @ self.values) / self.rough])

    @property
    def log_determinant(self) -> float:
        return float(np.log(self.basis.factor.diagonal()).sum() + np.log(self.rough).sum())


def interweave(target: LocalCovarianceTarget, position: Array, rng: np.random.Generator) -> Array:
    """Each variance moves with the mean square of its whitened values, which is a shear and so needs no Jacobian."""
    parameters, knots, (first, _, _, smooth, rough) = target.parameters, target.model.knots.shape[1], target.spans
    free, (reach, variances) = position[first], parameters.entry_places
    frame, sds = _Frame.at(target, free), parameters.values(free).sds[:, None]
    scores, normals = (sds * position[span].reshape(len(sds), -1) for span in (smooth, rough))
    held = (scores @ frame.basis.factor.T, scores @ frame.values + frame.rough * normals)
    whitened = np.hstack([scores, normals])

    def log_density(free: Array, frame: _Frame, whitened: Array) -> float:
        values = parameters.values(free)
        spread = whitened.shape[1] * np.log(values.sds).sum() + len(whitened) * frame.log_determinant
        return float(values.log_prior - spread - np.square(whitened / values.sds[:, None]).sum() / 2)

    height = log_density(free, frame, whitened)
    for step, bar in zip(_SD * rng.standard_normal(_TRIES), -rng.exponential(size=_TRIES), strict=True):
        moved = free.copy()
        moved[reach] += step
        try:
            other = _Frame.at(target, moved)
        except BEYOND_REACH:
            continue
        anew = other.whiten(*held)
        moved[variances] += np.log(np.square(anew).sum(axis=1) / np.square(whitened).sum(axis=1))
        if bar < (found := log_density(moved, other, anew)) - height:
            free, whitened, height = moved, anew, found
    position, whitened = position.copy(), whitened / parameters.values(free).sds[:, None]
    position[first], position[smooth], position[rough] = free, whitened[:, :knots].ravel(), whitened[:, knots:].ravel()
    return position
