"""Plots whose outcomes share their residual, as they do in a factor model.

Given a draw, the residual at a plot is a few standard normals, one for each factor. They are integrated out of all its
outcomes together, by Laplace's method.
"""

import functools
from dataclasses import dataclass, replace

import numpy as np

from ppdist.core.jit import Array
from ppdist.prediction.at_plots.block import Pointwise
from ppdist.prediction.at_plots.linked import LinkedBlock

# These are round numbers.
_MOST_STEPS = 30
_TOLERANCE = 0.01  # of the squared distance to the mode, in SDs
_LONGEST_STEP = 1.0  # in the linear predictors


@dataclass(frozen=True)
class SharedResidualBlock(LinkedBlock):
    """Arrays of the residual's normals are (plots, draws, noises)."""

    def _linear(self, noises: Array) -> Array:
        return np.asarray(self.mean + np.einsum("kjnd,ndk->jnd", self.loads, noises))

    def _expand(self, noises: Array) -> tuple[Array, Array, Array]:
        """The log density of the responses and these normals, its gradient, and the precision of the normals."""
        linear = np.split(self._linear(noises), len(self.outcomes))
        value = -np.square(noises).sum(axis=2) / 2
        gradient = -noises
        precision = np.zeros((*noises.shape, noises.shape[2])) + np.eye(noises.shape[2])
        for outcome, eta, loads in zip(self.outcomes, linear, np.split(self.loads, len(linear), axis=1), strict=True):
            seen = outcome.seen[:, None]
            logs, slope, curvature = outcome.likelihood.by_plot(eta, None, outcome.parameters)
            value += logs * seen
            gradient += np.einsum("kjnd,jnd->ndk", loads, slope * seen)
            precision += outcome.family.curvature_along(loads, eta, np.maximum(curvature, 0)) * seen[..., None, None]
        return value, gradient, precision

    @functools.cached_property
    def _normal(self) -> tuple[Array, Array, Array]:
        """The mode of the normals, the Cholesky factor of their precision, and the log likelihood."""
        noises = np.zeros((*self.mean.shape[1:], len(self.loads)))
        for _ in range(_MOST_STEPS):
            value, gradient, precision = self._expand(noises)
            step = np.linalg.solve(precision, gradient[..., None])[..., 0]
            distance = (step * gradient).sum(axis=2)
            reach = np.abs(self._linear(step) - self.mean).max(axis=0)
            noises = noises + step / np.maximum(reach / _LONGEST_STEP, 1)[..., None] ** 0.5
            if distance.max() < _TOLERANCE:
                break
        root = np.linalg.cholesky(precision)
        return noises, root, value + distance / 2 - np.log(np.einsum("ndkk->ndk", root)).sum(axis=2)

    @property
    def log_likelihood(self) -> Array:
        return self._normal[2]

    def given_all(self, rng: np.random.Generator) -> Array:
        mode, root, _ = self._normal
        deviations = np.linalg.solve(root.swapaxes(2, 3), rng.standard_normal((*mode.shape, 1)))[..., 0]
        return self._linear(mode + deviations)

    def pointwise(self, rng: np.random.Generator) -> Pointwise:
        linear = np.split(self.given_all(rng), len(self.outcomes))
        first, *others = (outcome.pointwise_at(eta) for outcome, eta in zip(self.outcomes, linear, strict=True))
        return replace(sum(others, first), log_likelihood=self.log_likelihood)
