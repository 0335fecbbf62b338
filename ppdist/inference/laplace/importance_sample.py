"""With few parameters, importance sampling around a normal approximation follows the posterior's skew and long arms.

Draws are the weighted points themselves: a smooth fit to those would spill over the wall that ends a variance. It takes
longer than the `VariationalGaussian` alone, and is closer to the exact posterior. `benchmarks.variants` measures by
how much.
"""

from dataclasses import dataclass

import numpy as np
from scipy.spatial import KDTree

from ppdist.core.jit import Array
from ppdist.inference.importance_sampling import WeightedSample
from ppdist.inference.laplace.approximation import Approximation
from ppdist.inference.modes import Mode

_JITTER = 0.05  # of the normal's SDs, so that no two draws are the same; it adds 0.25% to a variance


@dataclass(frozen=True)
class ImportanceSample(Approximation):
    normal: Approximation  # around which the points were drawn, and which gives the effects' centres
    root: Array  # the Cholesky factor of its covariance
    sample: WeightedSample

    @property
    def modes(self) -> list[Mode]:
        return self.normal.modes

    @property
    def centre(self) -> Array:
        return self.normal.centre

    @property
    def log_mass(self) -> float:
        return self.sample.log_mass

    @property
    def own_error(self) -> float:
        """Two Monte Carlo errors of a mean."""
        return 2 * float(np.linalg.norm(self.sample.weights))

    def anchors(self, count: int, rng: np.random.Generator) -> Array:
        """Choose points by systematic resampling, in a random order."""
        probabilities = (rng.permutation(count) + rng.random()) / count
        return self.sample.points[np.searchsorted(np.cumsum(self.sample.weights)[:-1], probabilities)]

    def draw_near(self, anchors: Array, rng: np.random.Generator) -> tuple[int, Array]:
        number = int(rng.integers(len(anchors)))
        return number, anchors[number] + _JITTER * self.root @ rng.standard_normal(anchors.shape[1])

    def log_density(self, positions: Array) -> Array:
        """The marginal's log density at the nearest point of the sample."""
        tree = KDTree(np.linalg.solve(self.root, self.sample.points.T).T)
        _, nearest = tree.query(np.linalg.solve(self.root, positions.T).T)
        return self.sample.log_densities[nearest]

    def centres(self, positions: Array) -> Array:
        return self.normal.centres(positions)
