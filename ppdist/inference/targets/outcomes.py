"""Several Gaussian outcomes, or varying coefficients: the posterior of the covariance parameters, and its gradient.

β and the knot values are integrated out. The gradient is that of the log likelihood with them known, averaged over
their conditional (Fisher's identity), and costs one or two more evaluations whatever the number of parameters.
"""

import functools
from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

import numpy as np
from scipy.spatial import KDTree

from ppdist.core.jit import Array
from ppdist.core.linalg import blas
from ppdist.core.linalg.gram import Gram
from ppdist.inference.targets.gaussian import Evaluation
from ppdist.inference.targets.joint_coordinates import JointCoordinates, Values
from ppdist.inference.targets.marginal import BEYOND_REACH, NO_MASS, Slice
from ppdist.inference.targets.straightening import Straightening, knee_for
from ppdist.model.frozen import FrozenModel
from ppdist.solver.basis import KnotBasis
from ppdist.solver.columns import apply, product, whitened_gram
from ppdist.solver.linear_gaussian import Factorisation
from ppdist.solver.plots import OutcomePlots, prior_rows
from ppdist.solver.projection import Projection
from ppdist.solver.residuals.dense import Dense, Rows
from ppdist.solver.residuals.network import network_of, operations_of
from ppdist.solver.residuals.sparse import Residual


@dataclass(frozen=True)
class _Solution:
    log_likelihood: float
    effects: Callable[[np.random.Generator | None], Array]  # a draw, or without a generator their mean
    derivatives: Callable[[], tuple[Array, Array, Array]]  # by A, the kernels' parameters and the nugget's covariance


@dataclass(frozen=True)
class OutcomesTarget:
    """A `Marginal` with gradients."""

    model: FrozenModel
    plots: OutcomePlots
    blocks = None

    @functools.cached_property
    def coordinates(self) -> JointCoordinates:
        model, sites, spacing = self.model, self.plots.sites, 1.0
        if model.process.chooses_knots:  # about four times the distance from a plot to its nearest knot
            gaps = KDTree(model.space.embed(model.knots).T).query(sites[: len(model.extent.centre)].T)[0]
            spacing = max(2 * float(gaps.mean()) / model.extent.radius, 1e-3)
        straightening = Straightening(knee_for(int(self.plots.seen.sum(axis=1).min())), spacing)
        return JointCoordinates(model, self.plots.residual_variances, straightening)

    @functools.cached_property
    def _prior(self) -> Gram:
        return prior_rows(self.plots, self.model.coefficient_priors)

    @functools.cached_property
    def _rows(self) -> Rows:
        return Rows.of(self.plots.sites, self.plots.seen, self.plots.stacked())

    @functools.cached_property
    def _row_multipliers(self) -> Array:
        """Z: (layers, rows)."""
        multipliers, (outcomes, places) = self.plots.multipliers, np.nonzero(self.plots.seen)
        return multipliers[outcomes, :, places % multipliers.shape[2]].T

    @property
    def operations(self) -> float:
        """Of one evaluation with its gradient, roughly."""
        if self.model.process.is_local:
            return 4 * operations_of(self.model, int(self.plots.seen.sum()))
        if self.model.process.is_dense:
            return float(self.plots.seen.sum()) ** 3
        return (3.0 * self.plots.sites.shape[1] + self.model.unknowns) * self.model.unknowns**2

    def start(self, share: float, reach: float) -> Array:
        return self.coordinates.start(share, reach)

    def report(self, position: Array, effects: Array) -> dict[str, Any]:
        return self.coordinates.report(position, effects)

    def __call__(self, position: Array, near: Array | None) -> Slice:
        process = self.model.process
        solve = self._dense if process.is_dense else self._local if process.is_local else self._low_rank
        try:
            with np.errstate(over="raise", divide="raise", invalid="raise"):
                values = self.coordinates.values(position)
                found = solve(values)
        except BEYOND_REACH:
            return NO_MASS

        @functools.cache
        def gradient() -> Array:
            return self.coordinates.pull_back(position, values, *found.derivatives())

        return Slice(values.log_prior + found.log_likelihood, found.effects(None), lambda: found.effects, gradient)

    def evaluate(self, position: Array) -> Evaluation:
        found = self(position, None)

        def draw(rng: Any) -> dict[str, Any]:
            return self.report(position, found.drawer()(rng))

        return Evaluation(position, found.log_density, draw, found.gradient)

    def _low_rank(self, values: Values) -> _Solution:
        plots, projection = self.plots, Projection.of(self.model, self.plots, values.root, values.kernels)
        columns, residual = projection.columns, projection.residual
        noise = (values.nugget_root @ values.nugget_root.T)[..., None] + (0.0 if residual is None else residual)
        gram, weights = whitened_gram(columns, noise, plots.seen, plots.residuals)
        conditional = Factorisation.of(gram, len(plots.rotation)).condition(1.0, self._prior)

        def unknowns(rng: np.random.Generator | None) -> Array:
            return np.concatenate(conditional.sample(rng))

        def derivatives() -> tuple[Array, Array, Array]:
            mean, spread = unknowns(None), columns.spread(blas.invert_from_factor(conditional.root), weights)
            slope = apply(weights, plots.residuals - columns.means(mean))
            by_noise = (slope[:, None] * slope + product(product(weights, spread.predictors), weights) - weights) / 2
            return *projection.pull_back([(slope, mean)], weights, spread, by_noise), by_noise.sum(axis=2)

        return _Solution(conditional.log_likelihood, lambda rng: projection.effects(unknowns(rng)), derivatives)

    def _local(self, values: Values) -> _Solution:
        model, plots, size = self.model, self.plots, self.model.unknowns
        network = network_of(model, plots.sites, plots.seen)
        multipliers, nugget = self._row_multipliers[:, network.order], values.nugget_root @ values.nugget_root.T
        bases = [KnotBasis.at(model.kernel, model.knot_points, parameters) for parameters in values.kernels]
        loads = np.ascontiguousarray(values.root.T @ multipliers)
        residual = Residual.of(network.links, bases, loads, nugget, self._rows.columns[:, network.order])
        factor = network.factorise(residual.covariances)
        conditional = Factorisation.of(factor.gram(residual.columns), len(plots.rotation)).condition(1.0, self._prior)

        def effects(rng: np.random.Generator | None) -> Array:
            z, gamma = conditional.sample(rng)
            at_knots = [basis.factor @ own for basis, own in zip(bases, z.reshape(len(bases), -1), strict=True)]
            return np.append(values.root @ at_knots, plots.least_squares + plots.rotation @ gamma)

        def derivatives() -> tuple[Array, Array, Array]:
            # The expected square of y - H x is F F', for F = [H y] times this matrix.
            spread = np.eye(size + 1)
            spread[:-1, :-1] = blas.invert_lower(conditional.root).T
            spread[:-1, -1] = -np.concatenate(conditional.sample(None))
            weighted, by_covariances = factor.pull_back(residual.columns @ spread)
            by_bases = weighted @ -spread[: size - len(plots.rotation)].T
            by_loads, by_kernels, by_nugget = residual.pull_back(by_bases, by_covariances, len(nugget))
            return multipliers @ by_loads.T, by_kernels, by_nugget

        return _Solution(conditional.log_likelihood, effects, derivatives)

    def _dense(self, values: Values) -> _Solution:
        model, plots, multipliers = self.model, self.plots, self._row_multipliers
        dense = Dense(
            model.kernel, model.knot_points, values.kernels, self._rows, values.root.T @ multipliers, values.nugget_root
        )
        size = len(plots.rotation)
        conditional = Factorisation.of(dense.gram, size).condition(1.0, self._prior)

        def effects(rng: np.random.Generator | None) -> Array:
            gamma = conditional.sample(rng)[1]
            layers = values.root @ dense.knot_values(gamma, 1.0, rng)
            return np.append(layers, plots.least_squares + plots.rotation @ gamma)

        def derivatives() -> tuple[Array, Array, Array]:
            mean, covariance = conditional.sample(None)[1], blas.invert_from_factor(conditional.root)
            by_loads, by_kernels, by_nugget = dense.pull_back(mean, covariance)
            return multipliers @ by_loads.T, by_kernels, by_nugget

        return _Solution(conditional.log_likelihood, effects, derivatives)
