"""Mixtures of multivariate t distributions, which serve as proposals for importance sampling and for chains."""

import functools
from dataclasses import dataclass

import numpy as np
from scipy.special import gammaln, softmax

from ppdist.core.jit import Array

_EM_ITERATIONS = 30  # a round number: a proposal needs only a rough fit


@dataclass(frozen=True)
class Mixture:
    """A mixture of k multivariate t distributions in d dimensions."""

    weights: Array  # (k,)
    means: Array  # (k, d)
    scales: Array  # (k, d, d): the scale matrices
    freedoms: Array  # (k,): the degrees of freedom

    @classmethod
    def single(cls, mean: Array, scale: Array, freedom: float) -> "Mixture":
        return cls(np.ones(1), mean[None], scale[None], np.full(1, freedom))

    @property
    def dimension(self) -> int:
        return self.means.shape[1]

    @functools.cached_property
    def _factors(self) -> Array:
        return np.linalg.cholesky(self.scales)

    @functools.cached_property
    def _whiteners(self) -> Array:
        return np.linalg.inv(self._factors)

    @functools.cached_property
    def _log_peaks(self) -> Array:
        """The log of each component's weight times its density at its own mean."""
        size = self.dimension
        nu = self.freedoms
        normaliser = gammaln((nu + size) / 2) - gammaln(nu / 2) - size / 2 * np.log(nu * np.pi)
        return np.log(self.weights) + normaliser - np.linalg.slogdet(self._factors)[1]

    def components_at(self, points: Array) -> tuple[Array, Array]:
        """Return each component's squared Mahalanobis distances and weighted log densities, both (points, k)."""
        distances = (np.einsum("kij,nkj->nki", self._whiteners, points[:, None] - self.means) ** 2).sum(axis=2)
        power = (self.freedoms + points.shape[1]) / 2
        return distances, self._log_peaks - power * np.log1p(distances / self.freedoms)

    def log_density(self, points: Array) -> Array:
        _, log_densities = self.components_at(points)
        return np.logaddexp.reduce(log_densities, axis=1)

    def draw_parts(self, rng: np.random.Generator) -> tuple[Array, Array]:
        """Return the mean of a random component, and a deviation from it. The deviation is symmetric about zero."""
        k = int(np.searchsorted(np.cumsum(self.weights[:-1]), rng.random()))
        inflation = (self.freedoms[k] / rng.chisquare(self.freedoms[k])) ** 0.5
        return self.means[k], inflation * self._factors[k] @ rng.standard_normal(self.dimension)

    def draw(self, rng: np.random.Generator) -> Array:
        mean, deviation = self.draw_parts(rng)
        return mean + deviation

    def blend(self, other: "Mixture", share: float) -> "Mixture":
        """Hand `share` of this mixture's mass to the other."""
        return Mixture(
            np.concatenate([(1 - share) * self.weights, share * other.weights]),
            np.concatenate([self.means, other.means]),
            np.concatenate([self.scales, other.scales]),
            np.concatenate([self.freedoms, other.freedoms]),
        )


def fit_mixture(points: Array, weights: Array, components: int, freedom: float) -> Mixture:
    """Fit a mixture with fixed degrees of freedom to weighted (n, d) points, by the EM algorithm.

    `weights` sum to the effective number of points. Each scale is shrunk towards their common one by d + 2 points'
    worth, so that no component collapses onto a heavy point.
    """
    size = points.shape[1]
    responsibilities = 0.01 + (_first_components(points, weights, components)[:, None] == np.arange(components))
    tail_weights = np.ones((len(points), components))  # below 1 for a point that is far out in a component's tail
    for _ in range(_EM_ITERATIONS):
        mass = weights[:, None] * responsibilities
        influence = mass * tail_weights
        counts = mass.sum(axis=0)
        means = influence.T @ points / influence.sum(axis=0)[:, None]
        offsets = points[:, None] - means
        scatter = np.einsum("nk,nki,nkj->kij", influence, offsets, offsets)
        common = scatter.sum(axis=0) / counts.sum() + 1e-12 * np.eye(size)
        scales = (scatter + (size + 2) * common) / (counts + size + 2)[:, None, None]
        mixture = Mixture((counts + 1) / (counts + 1).sum(), means, scales, np.full(components, freedom))

        distances, log_densities = mixture.components_at(points)
        responsibilities = softmax(log_densities, axis=1) + 1e-12
        tail_weights = (freedom + size) / (freedom + distances)
    return mixture


def _first_components(points: Array, weights: Array, components: int) -> Array:
    """Number each point's first component, by cutting the points into slices of equal weight across their long axis."""
    centred = points - np.average(points, axis=0, weights=weights)
    axis = np.linalg.eigh((weights * centred.T) @ centred)[1][:, -1]
    order = np.argsort(centred @ (axis * np.sign(axis[np.abs(axis).argmax()])))
    numbers = np.empty(len(points), dtype=int)
    numbers[order] = np.minimum(np.cumsum(weights[order]) / weights.sum() * components, components - 1)
    return numbers
