"""The density of β and the knot values, given the kernel parameters. The unknowns are those of a `Projection`."""

import math
from dataclasses import dataclass

import numpy as np

from ppdist.core.jit import Array
from ppdist.core.linalg.gram import Gram
from ppdist.inference.latent.root import Root
from ppdist.model.families.likelihood import Expansion
from ppdist.solver.linear_gaussian import Factorisation
from ppdist.solver.plots import CountPlots
from ppdist.solver.projection import Projection


@dataclass(frozen=True)
class Point:
    unknowns: Array
    log_density: float  # of the data and the unknowns
    gradient: Array
    weights: Array  # (k, k, n): the likelihood's curvature at each plot


@dataclass(frozen=True)
class Problem:
    plots: CountPlots
    prior: Gram
    projection: Projection
    dispersion: Array

    @property
    def size(self) -> int:
        return self.projection.size

    @property
    def knot_count(self) -> int:
        return self.projection.knot_count

    def means(self, unknowns: Array) -> Array:
        return self.plots.offset + self.projection.columns.means(unknowns)

    def likelihood(self, means: Array, blur: Array | None = None) -> Expansion:
        """`blur` is more variance for each predictor at each plot."""
        variance = self.projection.residual_variances
        if blur is not None:
            variance = np.ascontiguousarray(blur if variance is None else variance + blur)
        return self.plots.likelihood(np.ascontiguousarray(means), variance, self.dispersion)

    def gather(self, slope: Array) -> Array:
        return self.projection.columns.gather(slope)

    def prior_at(self, unknowns: Array) -> tuple[float, Array]:
        """The log density and its gradient."""
        z = unknowns[: self.knot_count]
        extended = np.append(unknowns[self.knot_count :], -1.0)
        lower = self.prior.matrix
        pull = lower @ extended + extended @ lower - lower.diagonal() * extended
        deviance = z @ z + extended @ pull + (len(z) + self.prior.rows) * math.log(2 * math.pi)
        return -float(deviance + self.prior.log_determinant) / 2, -np.concatenate([z, pull[:-1]])

    def __call__(self, unknowns: Array) -> Point:
        expansion, (log_prior, pull) = self.likelihood(self.means(unknowns)), self.prior_at(unknowns)
        log_density, gradient = expansion.value + log_prior, self.gather(expansion.slope) + pull
        return Point(unknowns, log_density if math.isfinite(log_density) else -math.inf, gradient, expansion.curvature)

    def root(self, weights: Array) -> Root:
        """Of the precision, from the linear-Gaussian problem with these working weights."""
        return Root(self._dense_root(self.projection.columns.gram(weights)), self.projection.columns)

    def _dense_root(self, matrix: Array) -> Array:
        return Factorisation.of(Gram(matrix, 0.0, 0), len(self.plots.rotation)).condition(1.0, self.prior).root

    def effects(self, unknowns: Array) -> Array:
        return self.projection.effects(unknowns)

    def unknowns(self, effects: Array) -> Array:
        return self.projection.unknowns(effects)
