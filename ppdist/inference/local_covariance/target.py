"""The joint density of a model with w(s) = A(s) v(s).

With A₀ the Cholesky factor of K, the *entries* of A(s) are A₀ exp g(s) on the diagonal and A₀ + g(s) below it. Each g
is a modified predictive process with its own variance, and so is each v. What the knots miss of v is integrated out.
Nothing else can be, so a position holds all unknowns.

No other target lets A vary over space, which makes the model nonlinear in its knot values.
"""

import functools
import math
from collections.abc import Callable
from dataclasses import dataclass, replace
from typing import Any, NamedTuple

import numpy as np

from ppdist.core.jit import Array
from ppdist.core.likelihoods import local_covariance
from ppdist.core.linalg.gram import slices_of
from ppdist.inference.local_covariance.bases import Bases, exact
from ppdist.inference.local_covariance.coordinates import LocalCoordinates
from ppdist.inference.targets.outcomes import OutcomesTarget
from ppdist.inference.targets.target import Evaluation, Target
from ppdist.model.variation import Variation
from ppdist.solver.basis import KnotBasis
from ppdist.solver.plots import GaussianPlots

_DIFFERENCE_STEP = 1e-3  # for each plot's score by the parameters; a round number


class Layout(NamedTuple):
    """Where each part is in a position. Checkpoints hold positions, so this order is part of the stored format."""

    parameters: slice
    process_knots: slice  # the whitened knot values of v
    coefficients: slice  # γ
    entry_knots: slice  # the whitened knot values of g
    entry_residuals: slice  # what the knots miss of g at each plot, as standard normals


@dataclass(frozen=True)
class Point:
    """The density at one position, under one choice of bases."""

    log_density: float  # up to a constant
    by_plot: Array  # each plot's log likelihood
    gradient: Callable[[], Array]
    # Gives each plot's own gradient: (unknowns, plots) by the knot values and γ, and (entries, plots) by its residuals.
    scores: Callable[[], tuple[Array, Array]]


@dataclass(frozen=True)
class LocalCovarianceTarget(Target):
    plots: GaussianPlots

    @functools.cached_property
    def coordinates(self) -> LocalCoordinates:
        return LocalCoordinates(self.model, self.plots.residual_variances)

    @functools.cached_property
    def layout(self) -> Layout:
        q, n = self.plots.seen.shape
        m = self.model.knots.shape[1]
        entries = len(self.model.loading.entries)
        return Layout(*slices_of([self.coordinates.size, q * m, len(self.plots.columns), entries * m, entries * n]))

    @property
    def size(self) -> int:
        return self.layout.entry_residuals.stop

    @property
    def marginal(self) -> OutcomesTarget:
        """That of the same model with one covariance everywhere. This model's own cannot be computed."""
        return OutcomesTarget(replace(self.model, variation=Variation()), self.plots)

    @property
    def operations(self) -> float:
        """The cost of one gradient, with Python's overhead."""
        shared = self.layout.entry_residuals.start
        return 60.0 * shared * (self.plots.count + shared / 2) + 5e6

    @functools.cached_property
    def _entry_places(self) -> tuple[tuple[Array, Array], Array]:
        """The rows and columns of the entries in A, and the numbers of those on its diagonal."""
        places = np.tril_indices(len(self.plots.seen))
        return places, np.flatnonzero(places[0] == places[1])

    @functools.cached_property
    def _owners(self) -> Array:
        """(outcomes, coefficients): 1 where the coefficient belongs to the outcome."""
        return np.repeat(np.eye(len(self.plots.seen)), self.plots.widths, axis=1)

    @functools.cached_property
    def _prior_matrix(self) -> Array:
        lower = self.coefficient_prior.matrix
        return np.asarray(lower + np.tril(lower, -1).T)

    def start(self, share: float, relative_range: float) -> Array:
        return np.append(self.coordinates.start(share, relative_range), np.zeros(self.size - self.coordinates.size))

    def evaluate(self, position: Array) -> Evaluation:
        """The exact density. Only interpolated bases give a gradient, through `point`."""
        point = self.point(position, exact(self.model, self.plots.sites))
        return Evaluation(position, point.log_density, lambda rng: self.report(position))

    def point(self, position: Array, bases: Bases) -> Point:
        plots = self.plots
        knots = self.model.knots.shape[1]
        places, diagonal = self._entry_places
        free, z, gamma, entry_z, residuals = (position[span] for span in self.layout)
        residuals = residuals.reshape(len(places[0]), -1)
        parameters = self.coordinates.parameters(free)
        *process_bases, entry_basis = map(bases, parameters.log_phi)

        # The entries of A at each plot.
        projected, projected_slopes = entry_basis.project(entry_z.reshape(-1, knots))
        residual_sds = np.sqrt(entry_basis.missed_share)
        sds = parameters.entry_sds[:, None]
        centre = parameters.centre.root[places][:, None]
        departures = sds * (projected + residual_sds * residuals)
        entries = centre + departures
        entries[diagonal] = centre[diagonal] * np.exp(departures[diagonal])

        # The processes v, and the likelihood.
        processes = [basis.project(row) for basis, row in zip(process_bases, z.reshape(-1, 1, knots), strict=True)]
        means = np.vstack([values for values, _ in processes])
        missed = np.array([basis.missed_share for basis in process_bases])
        errors = plots.residuals - self._owners * gamma @ plots.columns
        by_plot, by_trend, by_departures, by_means, by_missed, by_nugget = local_covariance.expand(
            errors, plots.seen, entries, means, missed, parameters.nugget
        )
        by_departures[diagonal] *= entries[diagonal]  # `expand` differentiates by the entries themselves
        by_standardised = sds * by_departures
        weighted_gamma = self._prior_matrix @ np.append(gamma, -1)
        squares = z @ z + entry_z @ entry_z + np.vdot(residuals, residuals) + weighted_gamma @ np.append(gamma, -1)

        def by_parameters() -> Array:
            by_log_phi = [
                by_means[k] @ processes[k][1][0] + by_missed[k] @ basis.missed[1]
                for k, basis in enumerate(process_bases)
            ]
            residual_slopes = residuals * (entry_basis.missed[1] / 2 / residual_sds)
            by_log_phi.append(np.vdot(by_standardised, projected_slopes + residual_slopes))
            by_root = np.zeros(by_nugget.shape)
            by_root[places] = by_departures.sum(axis=1)
            by_root[np.diag_indices(len(by_root))] /= centre[diagonal, 0]
            by_log_sds = (by_departures * departures).sum(axis=1)
            return self.coordinates.pull_back(parameters, np.array(by_log_phi), by_root, by_log_sds, by_nugget)

        def gradient() -> Array:
            by_z = np.ravel([basis.pull_back(row[None]) for basis, row in zip(process_bases, by_means, strict=True)])
            parts = [
                by_parameters(),
                by_z - z,
                (self._owners * (by_trend @ plots.columns.T)).sum(axis=0) - weighted_gamma[:-1],
                entry_basis.pull_back(by_standardised).ravel() - entry_z,
                (by_standardised * residual_sds - residuals).ravel(),
            ]
            return np.concatenate(parts)

        def scores() -> tuple[Array, Array]:
            blocks = [basis.values[0] * row for basis, row in zip(process_bases, by_means, strict=True)]
            blocks.append(plots.columns * (self._owners.T @ by_trend))
            blocks += [entry_basis.values[0] * row for row in by_standardised]
            return np.vstack(blocks), by_standardised * residual_sds

        return Point(float(parameters.log_prior + by_plot.sum() - squares / 2), by_plot, gradient, scores)

    def information(self, position: Array, bases: Bases) -> tuple[Array, Array]:
        """The prior's precision plus the empirical Fisher information.

        Returns a matrix for all but the entries' residuals, and a diagonal for those.
        """
        layout = self.layout
        size = self.coordinates.size
        point = self.point(position, bases)
        moved = [self.point(position + step, bases).by_plot for step in _DIFFERENCE_STEP * np.eye(size, len(position))]
        shared_scores, residual_scores = point.scores()
        scores = np.vstack([(moved - point.by_plot) / _DIFFERENCE_STEP, shared_scores])
        prior = np.eye(layout.entry_residuals.start)
        prior[layout.coefficients, layout.coefficients] = self._prior_matrix[:-1, :-1]
        prior[:size, :size] += np.diag(self.coordinates.prior_curvature(position[:size]))
        return scores @ scores.T + prior, 1 + residual_scores.ravel() ** 2

    def report(self, position: Array) -> dict[str, Any]:
        """One draw. The knot values are those of A₀ v, as in a model whose covariance is the same everywhere."""
        model = self.model
        knots = model.knots.shape[1]
        free, z, gamma, entry_z, _ = (position[span] for span in self.layout)
        parameters = self.coordinates.parameters(free)
        *factors, entry_factor = (
            KnotBasis.at(model.kernel, model.knot_points, np.array([log_phi])).factor for log_phi in parameters.log_phi
        )
        processes = [factor @ row for factor, row in zip(factors, z.reshape(-1, knots), strict=True)]
        root = parameters.centre.root
        ranges = np.exp(math.log(model.kernel.range_times_phi()) - parameters.log_phi)
        return {
            "K": root @ root.T,
            "Psi": parameters.nugget,
            "tau2": parameters.nugget.diagonal(),
            "phi": np.exp(parameters.log_phi[:-1]),
            "range": ranges[:-1],
            "local_range": ranges[-1],
            "local_variance": parameters.entry_sds**2,
            "beta": self.plots.coefficients(gamma),
            "knot_values": root @ processes,
            "entry_values": parameters.entry_sds[:, None] * entry_z.reshape(-1, knots) @ entry_factor.T,
        }
