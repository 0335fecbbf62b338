"""The Gaussian variational approximation: a normal, fitted to the marginal's gradients in a few waves of points.

The mode of a skewed posterior is far from its mean, and its curvature there says little of its width. So each wave is
drawn from the normal so far, which is then moved until the gradient averages zero over it, and reshaped until its
precision is the average curvature. That is the normal closest to the posterior in Kullback-Leibler divergence. A
wave has two points for each parameter, and at least 48 (16 in a costly fit). So the design grows linearly.

No other approximation copes with many parameters that do not come in small blocks.
"""

import functools
import math
from dataclasses import dataclass

import numpy as np
from scipy.special import logsumexp

from ppdist.core.jit import Array
from ppdist.core.linalg.symmetric import eigen
from ppdist.inference import importance_sampling
from ppdist.inference.laplace.approximation import Approximation
from ppdist.inference.laplace.evaluation_cache import EvaluationCache
from ppdist.inference.laplace.importance_sample import ImportanceSample
from ppdist.inference.modes import Mode
from ppdist.inference.stages import Stages
from ppdist.inference.targets.target import Density

# Turns the gradients' misfit into an error. On the two fits of `benchmarks.references`, a lone normal's SDs are up to
# a quarter and a third too small.
_ERROR_PER_MISFIT = 0.4
# The rest are round numbers.
_LEARNING_RATES = (0.7, 0.6, 0.45, 0.35, 0.25, 0.2)  # of each wave; the later ones only average out noise
_COSTLY_WAVES = 3
_CONVERGED = 0.1  # SDs: the waves end when a full step would be shorter
_GOOD_ERROR = 0.2  # SDs: with no more, a costly fit does without importance sampling
_WIDEST_SD = 3.0  # on the unconstrained scale, for directions in which the density is flat
_ANCHOR_SD = 0.15  # the largest SD of the way from an anchor to its draws, on the unconstrained scale
_TAIL_START = 1.3  # SDs, beyond which the upper tail of a log variance is drawn in


@dataclass(frozen=True)
class VariationalGaussian(Approximation):
    """A normal, with the effects' centre as a linear function of the position."""

    mean: Array
    root: Array  # the Cholesky factor of the covariance
    log_evidence: float  # by importance sampling from the last wave
    centre_at_mean: Array
    centre_slopes: Array  # (parameters, effects)
    gradient_error: float  # a rough error of the parameters' means and SDs, from the gradients that the normal misses
    # (layers, parameters): the unit vectors, in the standard normals, along which each log variance rises
    variance_directions: Array
    tail_shrinkage: Array  # of the upper tail in each of those directions, from the third derivative along it

    @classmethod
    def around(cls, mode: Mode, cache: EvaluationCache) -> "VariationalGaussian":
        cheap = cache.marginal.is_cheap
        variance_slopes = cache.marginal.variance_slopes(mode.position)
        mean = mode.position
        root = np.linalg.cholesky(mode.covariance)
        size = len(mean)
        rng = np.random.default_rng(0)
        pairs = max(size, 24 if cheap else 8)
        skews = []
        for rate in _LEARNING_RATES if cheap else _LEARNING_RATES[:_COSTLY_WAVES]:
            half = np.linalg.qr(rng.standard_normal((pairs, size)))[0] * pairs**0.5  # has exactly unit covariance
            normals = np.vstack([half, -half])
            points = mean + normals @ root.T
            log_weights = cache.log_densities(points) - _log_normal(normals, root)
            # The force is what the normal misses of the gradient, and its slopes are what it misses of the Hessian.
            force = _clipped(cache.gradients(points) @ root + normals)
            slopes = normals.T @ force / len(force)
            misfits = (force - force.mean(axis=0) - normals @ (slopes + slopes.T) / 2) @ root.T
            error = _ERROR_PER_MISFIT * float((misfits.std(axis=0) / np.linalg.norm(root, axis=1)).max())
            variance_directions = _unit_rows(variance_slopes @ root)
            skews.append(np.mean(force @ variance_directions.T * ((normals @ variance_directions.T) ** 2 - 1), axis=0))

            shift, stretch = _step(slopes, force, rate)
            mean = mean + root @ shift
            root = _no_wider(root @ stretch)
            if max(np.abs(shift).max(), np.abs(stretch - np.eye(size)).max()) < _CONVERGED * rate:
                break
        design = np.column_stack([np.ones(len(points)), points - mean])
        regression = np.linalg.lstsq(design, np.array(cache.nearest_centres(points)))[0]
        return cls(
            mean=mean,
            root=root,
            log_evidence=float(logsumexp(log_weights) - math.log(len(log_weights))),
            centre_at_mean=regression[0],
            centre_slopes=regression[1:].copy(),
            gradient_error=error,
            variance_directions=_unit_rows(variance_slopes @ root),
            tail_shrinkage=np.maximum(-np.mean(skews, axis=0) / 3, 1e-6),
        )

    @property
    def modes(self) -> list[Mode]:
        return [Mode(self.mean, self.root @ self.root.T, float(self.log_density(self.mean[None])[0]), 0)]

    @property
    def centre(self) -> Array:
        return self.centre_at_mean

    @property
    def log_mass(self) -> float:
        return self.log_evidence

    @property
    def own_error(self) -> float:
        return self.gradient_error

    def improved(self, stages: Stages, density: Density, seed: int, *, cheap: bool) -> tuple[Approximation, int]:
        """With few parameters, sample around the normal, unless that is costly and the normal is good."""
        if len(self.mean) <= importance_sampling.MOST_PARAMETERS and (cheap or self.own_error > _GOOD_ERROR):
            sample = importance_sampling.sample_for_draws(stages, density, self.modes, seed)
            return ImportanceSample(self, self.root, sample), len(sample.points)
        return self, 0

    def anchors(self, count: int, rng: np.random.Generator) -> Array:
        """Draw them in antithetic pairs."""
        halves = rng.standard_normal((count // 2, len(self.mean)))
        return np.array([self._position_of(sign * normals) for normals in halves for sign in (1, -1)])

    def draw_near(self, anchors: Array, rng: np.random.Generator) -> tuple[int, Array]:
        """Take an autoregressive step from a random anchor: independent along narrow axes, and short along wide ones.

        In many dimensions, no anchor would be near an independent draw.
        """
        carry, innovation = self._autoregression
        number = int(rng.integers(len(anchors)))
        normals = rng.standard_normal(len(self.mean))
        return number, self.mean + carry @ (anchors[number] - self.mean) + innovation @ normals

    @functools.cached_property
    def _autoregression(self) -> tuple[Array, Array]:
        """The two matrices of a step from an anchor that leaves the normal invariant."""
        variances, directions = eigen(self.root @ self.root.T)
        new = np.minimum(variances, _ANCHOR_SD**2)
        return directions * np.sqrt(1 - new / variances) @ directions.T, directions * new**0.5 @ directions.T

    def _position_of(self, normals: Array) -> Array:
        """Turn standard normals, which are overwritten, into a position.

        The posterior of a log variance is skewed to the left, so the normal's upper tail is shrunk.
        """
        for direction, shrinkage in zip(self.variance_directions, self.tail_shrinkage, strict=True):
            excess = max(float(direction @ normals) - _TAIL_START, 0.0)
            normals -= (excess + math.expm1(-shrinkage * excess) / shrinkage) * direction
        return self.mean + self.root @ normals

    def log_density(self, positions: Array) -> Array:
        return self.log_mass + _log_normal(np.linalg.solve(self.root, (positions - self.mean).T).T, self.root)

    def centres(self, positions: Array) -> Array:
        return self.centre + (positions - self.mean) @ self.centre_slopes


def _log_normal(normals: Array, root: Array) -> Array:
    """The log density of the normal with this Cholesky factor, at the points that (n, d) standard normals give."""
    return -(np.square(normals).sum(axis=1) + len(root) * math.log(2 * math.pi)) / 2 - np.linalg.slogdet(root)[1]


def _unit_rows(rows: Array) -> Array:
    return rows / np.maximum(np.linalg.norm(rows, axis=1, keepdims=True), 1e-300)


def _clipped(force: Array) -> Array:
    """Cap the length of each point's force, so that no point dominates. A missing gradient counts as zero."""
    force = np.nan_to_num(force)
    lengths = np.linalg.norm(force, axis=1, keepdims=True)
    longest = max(5 * float(np.median(lengths)), 5.0)
    return force * longest / np.maximum(lengths, longest)


def _step(slopes: Array, force: Array, rate: float) -> tuple[Array, Array]:
    """Return the shift of the mean and the factor on the root, in standard normals. Both are limited in size."""
    values, directions = eigen(np.eye(len(slopes)) - rate * (slopes + slopes.T) / 2)
    stretch = directions / np.sqrt(np.clip(values, 0.5, 10)) @ directions.T
    shift = rate * stretch @ stretch @ force.mean(axis=0)
    return shift / max(np.abs(shift).max(), 1.0), stretch


def _no_wider(root: Array) -> Array:
    """The Cholesky factor of this root's covariance, with no SD above `_WIDEST_SD`."""
    variances, directions = eigen(root @ root.T)
    return np.linalg.cholesky(directions * np.minimum(variances, _WIDEST_SD**2) @ directions.T)
