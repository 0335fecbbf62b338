"""Several Gaussian outcomes, or varying coefficients: the posterior of the covariance parameters, and its gradient.

β and the knot values are integrated out. The gradient is that of the log likelihood with them known, averaged over
their conditional (Fisher's identity), and costs one or two more evaluations whatever the number of parameters.

No other target integrates the effects out exactly for more than one outcome or process.
"""

import functools
from dataclasses import dataclass

import numpy as np
from scipy.spatial import KDTree

from ppdist.core.jit import Array
from ppdist.inference.targets.joint_coordinates import JointCoordinates, JointTarget
from ppdist.inference.targets.marginal import NO_MASS, MarginalPoint
from ppdist.inference.targets.straightening import Straightening, knee_for
from ppdist.inference.targets.target import NUMERICAL_ERRORS
from ppdist.solver.plots import GaussianPlots
from ppdist.solver.residuals.residual import Covariances

_LEAST_SPACING = 1e-3  # in diameters of the plots, for knots that are on the plots


@dataclass(frozen=True)
class OutcomesTarget(JointTarget):
    """The exact marginal posterior, in `JointCoordinates`."""

    plots: GaussianPlots

    @functools.cached_property
    def coordinates(self) -> JointCoordinates:
        knee = knee_for(int(self.plots.seen.sum(axis=1).min()))
        return JointCoordinates(self.model, self.plots.residual_variances, Straightening(knee, self._spacing()))

    def _spacing(self) -> float:
        """Four times the mean distance from a plot to the nearest place that it is kriged from, in diameters.

        Positions depend on it only for the modified process. For the others it serves the chart alone.
        """
        model = self.model
        places = self.plots.sites[: len(model.extent.centre)]
        if model.process.has_white_residual:
            distances, _ = KDTree(model.space.embed(model.knots).T).query(places.T)
        else:
            distances = KDTree(places.T).query(places.T, k=2)[0][:, 1]
        return max(2 * float(distances.mean()) / model.extent.radius, _LEAST_SPACING)

    @property
    def blocks(self) -> None:
        return None

    @property
    def operations(self) -> float:
        return self.residual.solve_operations(self.model, self.plots)

    def __call__(self, position: Array, near: Array | None) -> MarginalPoint:
        try:
            with np.errstate(over="raise", divide="raise", invalid="raise"):
                parameters = self.coordinates.parameters(position)
                covariances = Covariances(parameters.root, parameters.kernels, parameters.nugget_root)
                prior = self.prior_given(parameters.term_variances)
                solution = self.residual.solve(self.model, self.plots, covariances, prior)
        except NUMERICAL_ERRORS:
            return NO_MASS

        @functools.cache
        def gradient() -> Array:
            slopes = self.coordinates.pull_back(position, parameters, solution.derivatives())
            return self.with_term_slopes(slopes, position, lambda moved: self(moved, None).log_density)

        log_density = parameters.log_prior + solution.log_likelihood
        return MarginalPoint(log_density, solution.effects(None), lambda: solution.effects, gradient)
