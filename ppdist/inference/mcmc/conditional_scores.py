"""A chart that is learnt from pilot draws, in which each block's range is standardised given its share.

The two are tied closely only where the share is middling, so their normal scores alone still lie along a bent ridge.
The fit uses the gradients too, which lowers its noise. For a normal with the mean μ and the SD σ, the gradient g at x
gives μ = x + σ² g, and the mean square of σ g equals that of (x - μ) / σ.
"""

from dataclasses import dataclass

import numpy as np
from scipy.special import expit

from ppdist.core.jit import Array
from ppdist.inference.targets.chart import Chart, CurvedChart

# These are round numbers, which were tried on the species of `benchmarks.species`.
_STEPS = np.array([-1.0, 0.0, 1.0])  # the scores of the share at which μ and log σ may take a smooth step
_STEP_WIDTH = 0.5
_MEAN_PENALTY = np.diag([0.0, 1.0, 1.0, 1.0, 1e-6])  # in draws, on the coefficients of `_features`
_SD_PENALTY = np.diag([0.0, 8.0, 8.0, 8.0])
_LARGEST_MISFIT = 8.0  # of one draw, in those mean squares
_ITERATIONS = 6


@dataclass(frozen=True)
class ConditionalScores(CurvedChart):
    """The score of a range is μ + σ times its number in a point, where μ and σ follow the score of the share."""

    inner: Chart  # whose blocks hold normal scores
    means: Array  # (blocks, features): the coefficients of μ
    log_sds: Array  # (blocks, features - 1): those of log σ

    @classmethod
    def through(cls, inner: Chart, points: Array, gradients: Array) -> "ConditionalScores":
        """Fit to the inner chart's (n, d) points, and to the gradients by them."""
        # A block's gradient is taken with the numbers outside the blocks following it, as their regression has them.
        inside = inner.blocks.ravel()
        outside = np.setdiff1d(np.arange(points.shape[1]), inside)
        centred = points - points.mean(axis=0)
        gradients = gradients.copy()
        gradients[:, inside] += gradients[:, outside] @ np.linalg.lstsq(centred[:, inside], centred[:, outside])[0].T
        fits = [_fitted(points[:, share], points[:, place], gradients[:, place]) for place, share in inner.blocks]
        return cls(inner, *map(np.array, zip(*fits, strict=True)))

    @property
    def blocks(self) -> Array:
        return self.inner.blocks

    def positions(self, points: Array) -> tuple[Array, Array]:
        means, log_sds = self._moments(points)
        ranges = self.blocks[:, 0]
        inner_points = points.copy()
        inner_points[:, ranges] = means + np.exp(log_sds) * points[:, ranges]
        positions, log_volumes = self.inner.positions(inner_points)
        return positions, log_volumes + log_sds.sum(axis=1)

    def points(self, positions: Array) -> Array:
        points = self.inner.points(positions).copy()
        means, log_sds = self._moments(points)
        ranges = self.blocks[:, 0]
        points[:, ranges] = (points[:, ranges] - means) / np.exp(log_sds)
        return points

    def _moments(self, points: Array) -> tuple[Array, Array]:
        """The (n, blocks) μ and log σ."""
        features = _features(points[:, self.blocks[:, 1]])
        return (features * self.means).sum(axis=2), (features[..., :-1] * self.log_sds).sum(axis=2)


def _features(shares: Array) -> Array:
    """A constant, the steps, and the share itself, which log σ goes without, so that it stays bounded."""
    column = shares[..., None]
    return np.concatenate([np.ones(column.shape), expit((column - _STEPS) / _STEP_WIDTH), column], axis=-1)


def _fitted(shares: Array, ranges: Array, gradients: Array) -> tuple[Array, Array]:
    """The coefficients of μ and of log σ for one block, which are improved in turn."""
    features = _features(shares)
    bounded = features[:, :-1]
    mean = np.linalg.solve(features.T @ features + _MEAN_PENALTY, features.T @ ranges)
    log_sd = np.log(np.std(ranges - features @ mean)) * np.eye(bounded.shape[1])[0]
    for _ in range(_ITERATIONS):
        variances = np.exp(2 * bounded @ log_sd)
        misfits = np.square(ranges - features @ mean) / variances - gradients**2 * variances
        rise = bounded.T @ misfits.clip(-_LARGEST_MISFIT, _LARGEST_MISFIT) - _SD_PENALTY @ log_sd
        log_sd = log_sd + np.linalg.solve(4 * bounded.T @ bounded + _SD_PENALTY, rise)
        variances = np.exp(2 * bounded @ log_sd)
        weighted = features.T / variances
        # The positions alone give μ too, so this is the average of the two estimates.
        mean = np.linalg.solve(weighted @ features + _MEAN_PENALTY, weighted @ (ranges + variances * gradients / 2))
    return mean, log_sd
