"""Mixtures of multivariate t distributions: the shape that proposals take."""

import functools
from dataclasses import dataclass

import numpy as np
from scipy.special import gammaln, softmax

from ppdist.core.jit import Array


@dataclass(frozen=True)
class Mixture:
    weights: Array  # (k,)
    means: Array  # (k, d)
    scales: Array  # (k, d, d)
    freedoms: Array  # (k,)

    @classmethod
    def single(cls, mean: Array, scale: Array, freedom: float) -> "Mixture":
        return cls(np.ones(1), mean[None], scale[None], np.full(1, freedom))

    @functools.cached_property
    def _factors(self) -> Array:
        return np.linalg.cholesky(self.scales)

    @functools.cached_property
    def _whiteners(self) -> Array:
        return np.linalg.inv(self._factors)

    @functools.cached_property
    def _log_heights(self) -> Array:
        size, nu = self.means.shape[1], self.freedoms
        normaliser = gammaln((nu + size) / 2) - gammaln(nu / 2) - size / 2 * np.log(nu * np.pi)
        return np.log(self.weights) + normaliser - np.linalg.slogdet(self._factors)[1]

    def _components(self, points: Array) -> tuple[Array, Array]:
        """Squared Mahalanobis distances and weighted log densities, each (points, k)."""
        distances = (np.einsum("kij,nkj->nki", self._whiteners, points[:, None] - self.means) ** 2).sum(axis=2)
        power = (self.freedoms + points.shape[1]) / 2
        return distances, self._log_heights - power * np.log1p(distances / self.freedoms)

    def log_density(self, points: Array) -> Array:
        return np.logaddexp.reduce(self._components(points)[1], axis=1)

    def offset(self, rng: np.random.Generator) -> tuple[Array, Array]:
        """The mean of a random component, and a draw about it. The second alone is symmetric about zero."""
        k = int(np.searchsorted(np.cumsum(self.weights[:-1]), rng.random()))
        stretch = (self.freedoms[k] / rng.chisquare(self.freedoms[k])) ** 0.5
        return self.means[k], stretch * self._factors[k] @ rng.standard_normal(self.means.shape[1])

    def draw(self, rng: np.random.Generator) -> Array:
        return np.add(*self.offset(rng))

    def blend(self, other: "Mixture", share: float) -> "Mixture":
        """This mixture, with `share` of its mass handed to the other."""
        return Mixture(
            np.concatenate([(1 - share) * self.weights, share * other.weights]),
            np.concatenate([self.means, other.means]),
            np.concatenate([self.scales, other.scales]),
            np.concatenate([self.freedoms, other.freedoms]),
        )


def fit_mixture(points: Array, weights: Array, components: int, freedom: float) -> Mixture:
    """Fit weighted points by EM, starting from slices across their longest axis.

    `weights` sum to the effective number of points. Each scale is shrunk towards their common one by a few
    points' worth, so that no component collapses onto a heavy point.
    """
    size = points.shape[1]
    centred = points - np.average(points, axis=0, weights=weights)
    axis = np.linalg.eigh((weights * centred.T) @ centred)[1][:, -1]
    order = np.argsort(centred @ (axis * np.sign(axis[np.abs(axis).argmax()])))
    slices = np.empty(len(points), dtype=int)
    slices[order] = np.minimum(np.cumsum(weights[order]) / weights.sum() * components, components - 1)
    membership, robustness = 0.01 + (slices[:, None] == np.arange(components)), np.ones((len(points), components))
    for _ in range(30):
        mass = weights[:, None] * membership
        pull, counts = mass * robustness, mass.sum(axis=0)
        means = pull.T @ points / pull.sum(axis=0)[:, None]
        offsets = points[:, None] - means
        scatter = np.einsum("nk,nki,nkj->kij", pull, offsets, offsets)
        common = scatter.sum(axis=0) / counts.sum() + 1e-12 * np.eye(size)
        scales = (scatter + (size + 2) * common) / (counts + size + 2)[:, None, None]
        mixture = Mixture((counts + 1) / (counts + 1).sum(), means, scales, np.full(components, freedom))
        distances, log_densities = mixture._components(points)
        membership = softmax(log_densities, axis=1) + 1e-12
        robustness = (freedom + size) / (freedom + distances)
    return mixture
