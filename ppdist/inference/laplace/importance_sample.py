"""With few parameters, importance sampling around a `VariationalGaussian` follows the posterior's skew and long arms.

Draws are the weighted points themselves: a smooth fit to those would spill over the wall that ends a variance.
"""

from dataclasses import dataclass

import numpy as np
from scipy.spatial import KDTree

from ppdist.core.jit import Array
from ppdist.inference.laplace.variational import VariationalGaussian
from ppdist.inference.mcmc.adaptation import Sampled
from ppdist.inference.modes import Mode

_JITTER = 0.05  # of the bell's SDs, so that no two draws are the same


@dataclass(frozen=True)
class ImportanceSample:
    """An `Approximation`."""

    bell: VariationalGaussian
    sampled: Sampled

    @property
    def modes(self) -> list[Mode]:
        return self.bell.modes

    @property
    def centre(self) -> Array:
        return self.bell.centre

    @property
    def log_mass(self) -> float:
        return self.sampled.log_mass

    @property
    def error(self) -> float:
        """Two Monte Carlo errors of a mean, in SDs."""
        return 2 * float(np.linalg.norm(self.sampled.weights))

    def anchors(self, count: int, rng: np.random.Generator) -> Array:
        shares = (rng.permutation(count) + rng.random()) / count
        return self.sampled.points[np.searchsorted(np.cumsum(self.sampled.weights)[:-1], shares)]

    def draw_near(self, anchors: Array, rng: np.random.Generator) -> tuple[int, Array]:
        number = int(rng.integers(len(anchors)))
        return number, anchors[number] + _JITTER * self.bell.root @ rng.standard_normal(anchors.shape[1])

    def log_density(self, positions: Array) -> Array:
        """That of the nearest point."""
        points, wanted = (np.linalg.solve(self.bell.root, each.T).T for each in (self.sampled.points, positions))
        return self.sampled.log_densities[KDTree(points).query(wanted)[1]]

    def centres(self, positions: Array) -> Array:
        return self.bell.centres(positions)
