"""What a forecast adds to the last fitted time, with the range that the knots' own changes show.

With few knots, the modified process fits too long a range, because only a wide basis interpolates well between them.
At a fitted time the plots make up for that. But a forecast's *innovation* comes from the kernel alone, so it would
average out of a large zone far too slowly. Its part on the knots is therefore given the covariance that suits the
innovations of the knot values from each fitted time to the next.
"""

import functools
from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from ppdist.core.jit import Array
from ppdist.core.linalg import blas
from ppdist.model.kernels.spatial import Kernel
from ppdist.prediction.simulation.history import Persistence
from ppdist.prediction.simulation.surfaces import Surfaces
from ppdist.solver.basis import KnotBasis

_LOG_FACTORS = np.linspace(-1, 2.5, 15)  # of the decay φ, that are tried: round numbers


@dataclass(frozen=True)
class KnotSeries:
    """The draws of the processes at places that have a knot at each of some times."""

    kernel: Kernel  # between places at one time
    parameters: Array  # (processes, parameters): of that kernel at a central draw, with log φ first
    persistence: Persistence
    places: Array  # (axes, m)
    times: Array  # ascending
    values: Array  # (processes, draws, times, m), in units of each draw's σ

    def last_before(self, time: float) -> int | None:
        """The number of the time from which a forecast goes on, forwards or back. It is None unless `time` is one."""
        if len(self.times) < 2 or self.times[0] <= time <= self.times[-1]:
            return None
        return 0 if time < self.times[0] else len(self.times) - 1

    def forecast(self, surfaces: Surfaces, lag: float, at_start: Array, at_end: Array) -> Surfaces:
        """Correct the surfaces of a forecast, in which the places have these (processes, m, draws) values."""
        innovations = at_end - self.persistence(np.array(lag))[:, None] * at_start
        changes = [
            (basis.inverse @ root - np.eye(len(root))) @ basis.inverse @ own
            for basis, root, own in zip(self._bases, self._roots, innovations, strict=True)
        ]
        return _WithProjection(surfaces, self._bases, changes)

    @functools.cached_property
    def _bases(self) -> list[KnotBasis]:
        return [KnotBasis.at(self.kernel, self.places, parameters) for parameters in self.parameters]

    @functools.cached_property
    def _roots(self) -> list[Array]:
        """For each process, the Cholesky factor of the covariance that suits its standardised innovations."""
        correlations = self.persistence(np.diff(self.times))[..., None]
        innovations = (self.values[:, :, 1:] - correlations * self.values[:, :, :-1]) / np.sqrt(1 - correlations**2)
        by_process = innovations.reshape(len(innovations), -1, innovations.shape[-1])
        return [self._likeliest_root(*pair) for pair in zip(self.parameters, by_process, strict=True)]

    def _likeliest_root(self, parameters: Array, samples: Array) -> Array:
        """Fit the kernel's decay and a variance to (n, m) samples, by maximum likelihood."""
        scatter = samples.T @ samples / len(samples)
        roots = []
        for log_factor in _LOG_FACTORS:
            factor = KnotBasis.at(self.kernel, self.places, parameters + log_factor * np.eye(len(parameters))[0]).factor
            roots.append(factor * np.sqrt(np.vdot(blas.invert_from_factor(factor), scatter) / len(scatter)))
        return min(roots, key=lambda root: float(np.log(root.diagonal()).sum()))


@dataclass(frozen=True)
class _WithProjection:
    """`Surfaces` with a projection on some places added to each process."""

    surfaces: Surfaces
    bases: Sequence[KnotBasis]
    weights: Sequence[Array]  # (m, draws) for each basis

    @property
    def seed(self) -> int:
        return self.surfaces.seed

    def __call__(self, points: Array, dtype: type = np.float32) -> Array:
        values = self.surfaces(points, dtype)
        for own, basis, weights in zip(values, self.bases, self.weights, strict=True):
            own += basis.evaluate(np.ascontiguousarray(points[: len(basis.knots)])).T @ weights
        return values
