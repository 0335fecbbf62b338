"""The posterior of the covariance parameters and the family's, by a normal approximation over all other unknowns.

No other target takes group effects, unequal noise, or a family whose effects cannot be integrated out exactly.
"""

import enum
import functools
from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import Self

import numpy as np
from numpy.typing import ArrayLike

from ppdist.core.jit import Array
from ppdist.inference.latent import accuracy
from ppdist.inference.latent.clusters import ClusterResiduals
from ppdist.inference.latent.gradient import derivatives
from ppdist.inference.latent.groups import GroupCoefficients
from ppdist.inference.latent.local import SiteResiduals
from ppdist.inference.latent.normal import NormalApproximation, approximate, skew_shift
from ppdist.inference.latent.problem import Problem
from ppdist.inference.latent.propagation import refine, refine_from
from ppdist.inference.latent.sparse import SparseProblem, SparseUnknowns
from ppdist.inference.latent.state import InnerFit
from ppdist.inference.targets.coordinates import blocks_of
from ppdist.inference.targets.joint_coordinates import JointCoordinates, JointTarget
from ppdist.inference.targets.marginal import NO_MASS, EffectDrawer, EffectErrors, MarginalPoint
from ppdist.inference.targets.target import NUMERICAL_ERRORS
from ppdist.model.families.family import Family
from ppdist.solver.clusters import Clusters
from ppdist.solver.plots import LatentPlots
from ppdist.solver.projection import Projection

# These are round numbers, in posterior SDs of the unknowns.
_MODE_TOLERANCE = 2e-3  # tight, because the marginal is differenced
_PROPAGATION_TOLERANCE = 0.05
_ROUGH_TOLERANCE = 0.5  # for a chain, whose moves are judged by the exact density anyway
_COEFFICIENT_LIMIT = 0.1  # by which refining must move a coefficient's mean or SD to be used for the draws
# The positions at which the error is measured. These are round numbers, which trade time against the noise in it.
_CHECKS = 4
_CHEAP_CHECKS = 12  # small problems are the noisy ones
_DIFFERENCE_STEP = 0.02  # of a gradient by differences: a round number, far above the noise of the inner search


class Refine(enum.Enum):
    """Where expectation propagation refines Laplace's normal, at about five times its cost."""

    NOWHERE = enum.auto()
    DRAWS = enum.auto()
    EVERYWHERE = enum.auto()


@dataclass(frozen=True)
class LatentTarget(JointTarget):
    """The approximate marginal posterior, in `JointCoordinates`. `LatentSampler` makes a chain on it exact."""

    plots: LatentPlots
    refining: Refine = Refine.NOWHERE

    @functools.cached_property
    def coordinates(self) -> JointCoordinates:
        units = np.nan_to_num(self.plots.residual_variances, nan=1.0)
        return JointCoordinates(self.model, units, leading_blocks=self._clusters.blocks if self._clusters else ())

    @functools.cached_property
    def _drawn_sites(self) -> tuple[Array, Array | None]:
        """The distinct sites at which a local process is drawn, and each plot's number among them if all have one."""
        plots = self.plots
        sites = plots.sites if plots.other_sites is None else np.hstack([plots.sites, plots.other_sites])
        distinct, numbers = np.unique(sites, axis=1, return_inverse=True)
        drawn = self.model.process.drawn_among(distinct, self.model.space.axes)
        return distinct.take(drawn, axis=1), numbers.ravel()[: plots.count] if len(drawn) == distinct.shape[1] else None

    @functools.cached_property
    def _clusters(self) -> Clusters | None:
        return Clusters.of(self.model, self.plots)

    @property
    def operations(self) -> float:
        return self.residual.latent_operations(self.model, self.plots)

    @property
    def blocks(self) -> list[slice] | None:
        if self.coordinates.size and not self.model.loading.simple:
            return None
        coordinates = self.coordinates
        by_group = [block.block_sizes for block in coordinates.group_blocks]
        sizes = [size for process in coordinates.processes for size in process.block_sizes]
        sizes += [size for k in coordinates.leading_blocks for size in by_group[k]]
        own = [entry.parameter for entry in self.model.own_parameters.entries]
        has_pair = len(own) > 1 and own[0].label is None and own[1].label is None  # such as a scale and a shape
        sizes += [2, *[1] * (len(own) - 2)] if has_pair else [1] * len(own)
        sizes += [size for k, each in enumerate(by_group) if k not in coordinates.leading_blocks for size in each]
        sizes += [1] * len(coordinates.term_blocks)
        # What the knots miss trades against the variance that comes next, so the two share a grid where they can.
        return blocks_of([3, *sizes[2:]] if sizes[:2] == [2, 1] else sizes)

    @property
    def _families(self) -> list[Family]:
        return [self.model.family.of_outcome(j) for j in range(len(self.model.designs))]

    @property
    def _is_exact(self) -> bool:
        return all(family.is_quadratic for family in self._families)

    def refuse_incomputable(self) -> None:
        """Do nothing. An inner search may fail at one start and not at another, so the design is left to report it."""

    def problem(
        self,
        root: Array,
        kernels: Array,
        parameters: Array,
        group_roots: Sequence[Array] = (),
        term_variances: ArrayLike = (),
    ) -> Problem:
        """The problem of the unknowns at these values of the fields of `JointParameters`."""
        prior = self.prior_given(np.asarray(term_variances))
        projection = Projection.of(self.model, self.plots, root, kernels)
        sparse: list[SparseUnknowns] = []
        if self.residual.links_plots:  # not cached, as its network must not be pickled
            residuals = SiteResiduals.of(self.model, *self._drawn_sites, projection)
            sparse.append(residuals)
            projection = replace(projection, missed=residuals.missed)
        elif self._clusters is not None and projection.residual_variances is not None:
            sparse.append(ClusterResiduals(self._clusters.numbers, projection.residual_variances))
            projection = replace(projection, missed=None)
        sparse += map(GroupCoefficients, self.model.groups.blocks, self.plots.groups, group_roots)
        if sparse:
            return SparseProblem(self.plots, prior, projection, parameters, sparse)
        return Problem(self.plots, prior, projection, parameters)

    def inner_fit(self, position: Array, near: Array | None, *, precise: bool = True) -> InnerFit:
        """Approximate the unknowns at a position, starting from the effects `near`.

        Raises one of `NUMERICAL_ERRORS` where there is no mass.
        """
        with np.errstate(all="ignore"):
            parameters = self.coordinates.parameters(position)
            problem = self.problem(
                parameters.root, parameters.kernels, parameters.noise, parameters.group_roots, parameters.term_variances
            )
            start = np.zeros(problem.size) if near is None else problem.unknowns(near)
            if self.refining is Refine.EVERYWHERE:
                normal = refine_from(problem, start, _PROPAGATION_TOLERANCE if precise else _ROUGH_TOLERANCE)
            else:
                tolerance = _MODE_TOLERANCE if precise else _ROUGH_TOLERANCE
                normal = approximate(problem, start, tolerance, exact_curvature=precise)

        @functools.cache
        def gradient() -> Array:
            centre = problem.effects(normal.centre)
            if not self._has_adjoint:
                return self._differenced(position, centre)
            with np.errstate(all="ignore"):
                slopes = self.coordinates.pull_back(position, parameters, derivatives(problem, normal))
            return self.with_term_slopes(slopes, position, lambda moved: self.inner_fit(moved, centre).log_density)

        return InnerFit(position, parameters.log_prior, problem, normal, gradient)

    @property
    def _has_adjoint(self) -> bool:
        """Whether `gradient.derivatives` holds, which knows no sparse unknowns and takes the curvature to be exact."""
        has_sparse_unknowns = bool(self.model.groups.blocks) or self.residual.links_plots
        return not has_sparse_unknowns and all(family.is_log_concave for family in self._families)

    def _differenced(self, position: Array, near: Array) -> Array:
        steps = _DIFFERENCE_STEP * np.eye(len(position))
        up, down = ([self.inner_fit(at, near).log_density for at in position + sign * steps] for sign in (1, -1))
        return np.subtract(up, down) / (2 * _DIFFERENCE_STEP)

    def normal_for_draws(self, inner: InnerFit) -> NormalApproximation:
        """The normal from which effects are drawn. Its centre is the unknowns' mean, and not their mode."""
        if self._is_exact or self.refining is Refine.EVERYWHERE:
            return inner.normal
        if self.refining is Refine.NOWHERE:
            return replace(inner.normal, centre=inner.normal.centre + skew_shift(inner.problem, inner.normal))
        with np.errstate(all="ignore"):
            return refine(inner.problem, inner.normal, _PROPAGATION_TOLERANCE * len(self.plots.offset))

    def __call__(self, position: Array, near: Array | None) -> MarginalPoint:
        try:
            inner = self.inner_fit(position, near)
        except NUMERICAL_ERRORS:
            return NO_MASS
        problem = inner.problem

        def drawer() -> EffectDrawer:
            normal = self.normal_for_draws(inner)
            return lambda rng: problem.effects(normal.unknowns(rng.standard_normal(problem.size)))

        return MarginalPoint(inner.log_density, problem.effects(inner.normal.centre), drawer, inner.gradient)

    @property
    def is_refined(self) -> bool:
        return self.refining is Refine.EVERYWHERE

    def refined(self) -> Self | None:
        return None if self._is_exact else replace(self, refining=Refine.EVERYWHERE)

    def with_refined_draws(self) -> Self | None:
        return replace(self, refining=Refine.DRAWS) if self.refining is Refine.NOWHERE and not self._is_exact else None

    def refining_moves_coefficients(self, position: Array, centre: Array) -> bool:
        """It does for a very rare class or level."""
        inner = self.inner_fit(position, centre)
        plain = replace(self, refining=Refine.NOWHERE)._coefficient_moments(inner)
        refined = replace(self, refining=Refine.DRAWS)._coefficient_moments(inner)
        return bool((np.abs(plain - refined) > _COEFFICIENT_LIMIT * refined[1]).any())

    def _coefficient_moments(self, inner: InnerFit) -> Array:
        """The means and the SDs of β, as two rows."""
        problem = inner.problem
        normal = self.normal_for_draws(inner)
        means = problem.effects(normal.centre)[: problem.projection.size]
        return np.array([means, np.linalg.norm(normal.loadings(problem), axis=0)])[:, problem.knot_count :]

    @property
    def effect_checks(self) -> int:
        if self._is_exact:
            return 0
        return _CHEAP_CHECKS if self.is_cheap and len(self.blocks or ()) == 1 else _CHECKS

    def effect_errors(self, position: Array, centre: Array, axes: Array, rng: np.random.Generator) -> EffectErrors:
        try:
            inner = self.inner_fit(position, centre)
            draws = accuracy.exact_draws(inner, rng)
            moved = (self.inner_fit(position + accuracy.SLOPE_STEP * axis, centre) for axis in axes.T)
            slopes = [accuracy.slope_error(fit, draws) for fit in moved]
        except NUMERICAL_ERRORS:  # against a wall, where no normal fits
            unbounded = np.full(self.model.unknowns, np.inf)
            return EffectErrors(unbounded, unbounded, np.zeros(len(position)))
        means, sds = accuracy.moment_errors(inner, self.normal_for_draws(inner), draws)
        return EffectErrors(means, sds, np.array(slopes))
