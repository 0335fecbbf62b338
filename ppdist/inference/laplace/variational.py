"""The design for many parameters: a normal, fitted to the marginal's gradients in a few waves of points.

The mode of a skewed posterior is far from its mean, and its curvature there says little of its width. So each wave is
drawn from the normal so far, which is then moved until the gradient averages zero over it, and reshaped until its
precision is the average curvature. That is the normal closest to the posterior in Kullback-Leibler divergence. A
wave has two points for each parameter, and at least 48 (16 in a costly fit). So the design grows linearly.
"""

import functools
import math
from dataclasses import dataclass

import numpy as np
from scipy.special import logsumexp

from ppdist.core.jit import Array
from ppdist.inference.laplace.evaluation_cache import EvaluationCache
from ppdist.inference.modes import Mode, eigen

_WIDEST = 3.0  # SDs on the unconstrained scale, for directions in which the density is flat
_PACES = (0.7, 0.6, 0.45, 0.35, 0.25, 0.2)  # later waves only average out the earlier ones' noise
_COSTLY_WAVES = 3
_ERROR_PER_MISFIT = 0.4  # as found against MCMC: see docs/performance.md
_FARTHEST = 0.15  # the SD of the way from an anchor to its draws, on the unconstrained scale
_TAIL = 1.3  # SDs
_SETTLED = 0.1  # SDs


@dataclass(frozen=True)
class VariationalGaussian:
    """An `Approximation`."""

    mean: Array
    root: Array  # of the covariance
    log_mass: float
    centre: Array  # of the effects, at the mean
    drift: Array  # (parameters, effects): its derivatives
    error: float  # of the parameters' means and SDs, in SDs: a rough one, from the gradients that it misses
    walls: Array  # (variances, parameters): unit vectors, in the standard normals, along which each log variance rises
    steepness: Array  # of each, from the third derivative there

    @classmethod
    def around(cls, mode: Mode, survey: EvaluationCache, variances: Array, *, cheap: bool) -> "VariationalGaussian":
        """The rows of `variances` are the derivatives of the layers' log variances by the position."""
        mean, root, size = mode.position, np.linalg.cholesky(mode.covariance), len(mode.position)
        rng, pairs = np.random.default_rng(0), max(size, 24 if cheap else 8)
        skews = []
        for pace in _PACES[: None if cheap else _COSTLY_WAVES]:
            half = np.linalg.qr(rng.standard_normal((pairs, size)))[0] * pairs**0.5  # with an exact covariance
            points = mean + (normals := np.vstack([half, -half])) @ root.T
            logs = survey.heights(points) - _log_normal(normals, root)
            force = _tamed(survey.gradients(points) @ root + normals)
            bends = normals.T @ force / len(force)
            shift, stretch = _step(bends, force, pace)
            misfits = (force - force.mean(axis=0) - normals @ (bends + bends.T) / 2) @ root.T
            error = _ERROR_PER_MISFIT * float((misfits.std(axis=0) / np.linalg.norm(root, axis=1)).max())
            walls = _unit(variances @ root)
            skews.append(np.mean(force @ walls.T * ((normals @ walls.T) ** 2 - 1), axis=0))
            mean, root = mean + root @ shift, _no_wider(root @ stretch)
            if max(np.abs(shift).max(), np.abs(stretch - np.eye(size)).max()) < _SETTLED * pace:
                break
        offsets = np.column_stack([np.ones(len(points)), points - mean])
        centre, *drift = np.linalg.lstsq(offsets, np.array(survey.nearest(points)))[0]
        log_mass = float(logsumexp(logs) - math.log(len(logs)))
        steepness = np.maximum(-np.mean(skews, axis=0) / 3, 1e-6)
        return cls(mean, root, log_mass, centre, np.array(drift), error, _unit(variances @ root), steepness)

    @property
    def modes(self) -> list[Mode]:
        return [Mode(self.mean, self.root @ self.root.T, float(self.log_density(self.mean[None])[0]), 0)]

    def anchors(self, count: int, rng: np.random.Generator) -> Array:
        """In opposite pairs."""
        halves = rng.standard_normal((count // 2, len(self.mean)))
        return np.array([self._place(sign * normals) for normals in halves for sign in (1, -1)])

    def draw_near(self, anchors: Array, rng: np.random.Generator) -> tuple[int, Array]:
        """In many dimensions no anchor is near by chance. So a draw is new where the posterior is narrow, and keeps
        most of its anchor where it is wide."""
        (kept, fresh), number = self._blend, int(rng.integers(len(anchors)))
        return number, self.mean + kept @ (anchors[number] - self.mean) + fresh @ rng.standard_normal(len(self.mean))

    @functools.cached_property
    def _blend(self) -> tuple[Array, Array]:
        variances, directions = eigen(self.root @ self.root.T)
        fresh = np.minimum(variances, _FARTHEST**2)
        return directions * np.sqrt(1 - fresh / variances) @ directions.T, directions * fresh**0.5 @ directions.T

    def _place(self, normals: Array) -> Array:
        """A variance that may be near zero has a wide log, which ends in a wall above. That tail is drawn in."""
        for wall, steepness in zip(self.walls, self.steepness, strict=True):
            excess = max(float(wall @ normals) - _TAIL, 0.0)
            normals -= (excess + math.expm1(-steepness * excess) / steepness) * wall
        return self.mean + self.root @ normals

    def log_density(self, positions: Array) -> Array:
        return self.log_mass + _log_normal(np.linalg.solve(self.root, (positions - self.mean).T).T, self.root)

    def centres(self, positions: Array) -> Array:
        return self.centre + (positions - self.mean) @ self.drift


def _log_normal(normals: Array, root: Array) -> Array:
    return -(np.square(normals).sum(axis=1) + len(root) * math.log(2 * math.pi)) / 2 - np.linalg.slogdet(root)[1]


def _unit(rows: Array) -> Array:
    return rows / np.maximum(np.linalg.norm(rows, axis=1, keepdims=True), 1e-300)


def _tamed(force: Array) -> Array:
    """A point on a steep wall may not outweigh all the others. One with no gradient counts as fitting."""
    lengths = np.linalg.norm(force := np.nan_to_num(force), axis=1, keepdims=True)
    longest = max(5 * float(np.median(lengths)), 5.0)
    return force * longest / np.maximum(lengths, longest)


def _step(bends: Array, force: Array, pace: float) -> tuple[Array, Array]:
    """The move of the mean and the factor of the root, in standard normals. `force` is the gradient's misfit."""
    values, directions = eigen(np.eye(len(bends)) - pace * (bends + bends.T) / 2)
    stretch = directions / np.sqrt(np.clip(values, 0.5, 10)) @ directions.T
    shift = pace * stretch @ stretch @ force.mean(axis=0)
    return shift / max(np.abs(shift).max(), 1.0), stretch


def _no_wider(root: Array) -> Array:
    variances, directions = eigen(root @ root.T)
    return np.linalg.cholesky(directions * np.minimum(variances, _WIDEST**2) @ directions.T)
