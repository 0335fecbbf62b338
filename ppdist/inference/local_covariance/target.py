"""The joint density of a model with w(s) = A(s) v(s).

With A₀ the Cholesky factor of K, the entries of A(s) are A₀ exp g(s) on the diagonal and A₀ + g(s) below it. Each g is
a modified predictive process with its own variance, and so is each v. What the knots miss of v is integrated out.

A position holds the parameters, the whitened knot values of v, γ and the whitened knot values of g; and last, what the
knots miss of g at each plot, as standard normals.
"""

import functools
import math
from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

import numpy as np

from ppdist.core.jit import Array
from ppdist.core.likelihoods import local_covariance
from ppdist.core.linalg.gram import slices_of
from ppdist.inference.local_covariance.bases import Bases
from ppdist.inference.local_covariance.parameters import Parameters
from ppdist.model.frozen import FrozenModel
from ppdist.solver.basis import KnotBasis
from ppdist.solver.plots import OutcomePlots, prior_rows

_NUDGE = 1e-3


@dataclass(frozen=True)
class Point:
    log_density: float  # but for a constant
    by_plot: Array  # the log likelihood's terms
    gradient: Callable[[], Array]
    # Each plot's own gradient by all but the parameters: (unknowns, plots), and by its own normals.
    scores: Callable[[], tuple[Array, Array]]


@dataclass(frozen=True)
class LocalCovarianceTarget:
    model: FrozenModel
    plots: OutcomePlots

    @functools.cached_property
    def parameters(self) -> Parameters:
        return Parameters(self.model, self.plots.residual_variances)

    @functools.cached_property
    def spans(self) -> list[slice]:
        (q, n), m, entries = self.plots.seen.shape, self.model.knots.shape[1], len(self.model.loading.entries)
        return slices_of([self.parameters.size, q * m, len(self.plots.columns), entries * m, entries * n])

    @functools.cached_property
    def _lower(self) -> tuple[tuple[Array, Array], Array]:
        """Where the entries are in A, and which are on its diagonal."""
        places = np.tril_indices(len(self.plots.seen))
        return places, np.flatnonzero(places[0] == places[1])

    @functools.cached_property
    def _owners(self) -> Array:
        """(outcomes, coefficients)."""
        return np.repeat(np.eye(len(self.plots.seen)), self.plots.widths, axis=1)

    @functools.cached_property
    def _coefficient_prior(self) -> Array:
        lower = prior_rows(self.plots, self.model.coefficient_priors).matrix
        return np.asarray(lower + np.tril(lower, -1).T)

    @property
    def operations(self) -> float:
        """Of one gradient, roughly, with its overhead."""
        return 60.0 * self.spans[-1].start * (self.plots.sites.shape[1] + self.spans[-1].start / 2) + 5e6

    def start(self, share: float, reach: float) -> Array:
        return np.append(self.parameters.start(share, reach), np.zeros(self.spans[-1].stop - self.parameters.size))

    def __call__(self, position: Array, bases: Bases) -> Point:
        plots, (places, diagonal), knots = self.plots, self._lower, self.model.knots.shape[1]
        free, z, gamma, alpha, normals = (position[span] for span in self.spans)
        values, normals = self.parameters.values(free), normals.reshape(len(places[0]), -1)
        *lines, shared = map(bases, values.log_phi)
        fields = [line.forward(own) for line, own in zip(lines, z.reshape(-1, 1, knots), strict=True)]
        (smooth, rises), rough = shared.forward(alpha.reshape(-1, knots)), np.sqrt(shared.share)
        sds, centre = values.sds[:, None], values.centre.root[places][:, None]
        departures = sds * (smooth + rough * normals)
        roots = centre + departures
        roots[diagonal] = centre[diagonal] * np.exp(departures[diagonal])
        means, missed = np.vstack([field[0] for field in fields]), np.array([line.share for line in lines])
        misfit = plots.residuals - self._owners * gamma @ plots.columns
        pull = self._coefficient_prior @ np.append(gamma, -1)
        logs, slopes, by_roots, by_means, by_missed, by_nugget = local_covariance.expand(
            misfit, plots.seen, roots, means, missed, values.nugget
        )
        by_roots[diagonal] *= roots[diagonal]  # by the departures
        by_entries = sds * by_roots
        squares = z @ z + alpha @ alpha + np.vdot(normals, normals) + pull @ np.append(gamma, -1)

        def gradient() -> Array:
            by_log_phi = [
                by_mean @ field[1][0] + by_share @ line.missed[1]
                for line, field, by_mean, by_share in zip(lines, fields, by_means, by_missed, strict=True)
            ]
            by_log_phi.append(np.vdot(by_entries, rises + normals * (shared.missed[1] / 2 / rough)))
            by_root = np.zeros(by_nugget.shape)
            by_root[places] = by_roots.sum(axis=1)
            by_root[np.diag_indices(len(by_root))] /= centre[diagonal, 0]
            by_log_sds = (by_roots * departures).sum(axis=1)
            parts = [
                self.parameters.pull_back(values, np.array(by_log_phi), by_root, by_log_sds, by_nugget),
                np.ravel([line.backward(own[None]) for line, own in zip(lines, by_means, strict=True)]) - z,
                (self._owners * (slopes @ plots.columns.T)).sum(axis=0) - pull[:-1],
                shared.backward(by_entries).ravel() - alpha,
                (by_entries * rough - normals).ravel(),
            ]
            return np.concatenate(parts)

        def scores() -> tuple[Array, Array]:
            blocks = [line.values[0] * own for line, own in zip(lines, by_means, strict=True)]
            blocks += [plots.columns * (self._owners.T @ slopes), *(shared.values[0] * own for own in by_entries)]
            return np.vstack(blocks), by_entries * rough

        return Point(float(values.log_prior + logs.sum() - squares / 2), logs, gradient, scores)

    def information(self, position: Array, bases: Bases) -> tuple[Array, Array]:
        """The prior's precision plus the plots' squared gradients: a matrix, and a diagonal for their own normals."""
        point, size, coefficients = self(position, bases), self.parameters.size, self.spans[2]
        moved = [self(position + step, bases).by_plot for step in _NUDGE * np.eye(size, len(position))]
        shared, own = point.scores()
        scores, prior = np.vstack([(moved - point.by_plot) / _NUDGE, shared]), np.eye(self.spans[-1].start)
        prior[coefficients, coefficients] = self._coefficient_prior[:-1, :-1]
        prior[:size, :size] += np.diag(self.parameters.stiffness(position[:size]))
        return scores @ scores.T + prior, 1 + own.ravel() ** 2

    def report(self, position: Array) -> dict[str, Any]:
        """One draw. The knot values are those of A₀ v, as in a model whose covariance is the same everywhere."""
        model = self.model
        knots = self.model.knots.shape[1]
        free, z, gamma, alpha, _ = (position[s] for s in self.spans)
        values = self.parameters.values(free)
        *factors, shared = (
            KnotBasis.at(model.kernel, model.knot_points, np.array([each])).factor for each in values.log_phi
        )
        processes = [factor @ own for factor, own in zip(factors, z.reshape(-1, knots), strict=True)]
        root = values.centre.root
        ranges = np.exp(math.log(model.kernel.range_times_phi()) - values.log_phi)
        return {
            "K": root @ root.T,
            "Psi": values.nugget,
            "tau2": values.nugget.diagonal(),
            "phi": np.exp(values.log_phi[:-1]),
            "range": ranges[:-1],
            "local_range": ranges[-1],
            "local_variance": values.sds**2,
            "beta": self.plots.least_squares + self.plots.rotation @ gamma,
            "knot_values": root @ processes,
            "entry_values": values.sds[:, None] * alpha.reshape(-1, knots) @ shared.T,
        }
