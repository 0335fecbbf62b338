"""The covariance parameters as free numbers, with derivatives that are cheap enough for every step of a path.

In order: the logs of each process's range or φ, the entries' range, the layers' variances, the entries' variances and
the nuggets; then the correlations of K, and of the nugget if it is full.
"""

import functools
import math
from dataclasses import dataclass

import numpy as np

from ppdist.core.jit import Array
from ppdist.core.linalg.gram import slices_of
from ppdist.inference.targets.coordinates import SOFTNESS
from ppdist.model.frozen import FrozenModel
from ppdist.model.naming import indexed
from ppdist.model.priors.covariances import Covariance, CovariancePrior
from ppdist.model.priors.distributions import stem


@dataclass(frozen=True)
class Values:
    log_phi: Array  # of each process, and then of the entries
    centre: Covariance  # K
    sds: Array  # of the entries
    nugget: Array
    full_nugget: Covariance | None
    log_prior: float
    slopes: Array  # of the logs, by the free numbers
    prior_gradient: Array  # by the free numbers


@dataclass(frozen=True)
class Parameters:
    model: FrozenModel
    variances: Array  # each outcome's, roughly

    @functools.cached_property
    def _names(self) -> list[str]:
        outcomes, known = self.model.loading.outcomes, self.model.scalar_priors
        reaches = [name for each in outcomes for form in ("range", "phi") if (name := indexed(form, each)) in known]
        labels = {"sigma2": outcomes, "local_variance": self.model.loading.entries, "tau2": outcomes}
        return [*reaches, "local_range", *(indexed(name, each) for name, own in labels.items() for each in own)]

    @functools.cached_property
    def _priors(self) -> Array:
        priors = (self.model.scalar_priors[name] for name in self._names)
        return np.transpose([[*each.log_bounds, each.shape, each.rate, each.decay] for each in priors]).copy()

    @functools.cached_property
    def _spans(self) -> list[slice]:
        q, loading = len(self.variances), self.model.loading
        return slices_of([q + 1, q, len(loading.entries), q, math.comb(q, 2), math.comb(q, 2) * loading.full_nugget])

    @functools.cached_property
    def _signs(self) -> Array:
        """Of log φ's change with each of the first logs."""
        return np.array([1.0 if stem(name) == "phi" else -1.0 for name in self._names[self._spans[0]]])

    @functools.cached_property
    def _matrix_priors(self) -> dict[str, CovariancePrior]:
        return self.model.covariance_priors

    @property
    def size(self) -> int:
        return self._spans[-1].stop

    @property
    def entry_places(self) -> tuple[int, slice]:
        """Of the entries' range, and of their variances."""
        return len(self.variances), self._spans[2]

    def start(self, share: float, reach: float) -> Array:
        span, (rows, columns) = self.model.kernel.range_times_phi(), np.tril_indices(len(self.variances))
        ranges = np.append(np.full(len(self.variances), reach), 0.5) * 2 * self.model.extent.radius
        entries = 0.5 * np.where(rows == columns, 1.0, self.variances[rows])
        logs = np.log(
            [
                *np.where(self._signs > 0, span / ranges, ranges),
                *share * self.variances,
                *entries,
                *(1 - share) * self.variances,
            ]
        )
        return np.append(np.clip(logs, *self._priors[:2]), np.zeros(self.size - len(logs)))

    def values(self, position: Array) -> Values:
        """The logs are confined as by `coordinates.confine`."""
        low, high, shape, rate, decay = self._priors
        reaches, layers, entries, nuggets, ties, noise_ties = self._spans
        free = position[: len(low)]
        below, above = np.logaddexp(0, (low - free) / SOFTNESS), np.logaddexp(0, (free - high) / SOFTNESS)
        logs, slopes = free + SOFTNESS * (below - above), -np.expm1((low - high) / SOFTNESS) * np.exp(-below - above)
        values = np.exp(logs)
        log_prior = -float((below + above + shape * logs + rate / values + decay * values).sum())
        gradient = (np.expm1(-above) - np.expm1(-below)) / SOFTNESS + slopes * (rate / values - shape - decay * values)
        centre, full = Covariance(logs[layers], position[ties], self._matrix_priors["K"]), None
        nugget = np.diag(values[nuggets])
        if "Psi" in self._matrix_priors:
            full = Covariance(logs[nuggets], position[noise_ties], self._matrix_priors["Psi"])
            nugget, log_prior = full.root @ full.root.T, log_prior + full.log_prior
        log_phi = self._signs * logs[reaches] + (self._signs < 0) * math.log(self.model.kernel.range_times_phi())
        return Values(
            log_phi, centre, np.sqrt(values[entries]), nugget, full, log_prior + centre.log_prior, slopes, gradient
        )

    def pull_back(
        self, values: Values, by_log_phi: Array, by_root: Array, by_log_sds: Array, by_nugget: Array
    ) -> Array:
        """The log posterior's gradient, from the log likelihood's derivatives."""
        by_layers, by_ties = values.centre.pull_back(by_root)
        by_nuggets, by_noise_ties = by_nugget.diagonal() * values.nugget.diagonal(), np.empty(0)
        if values.full_nugget is not None:
            by_nuggets, by_noise_ties = values.full_nugget.pull_back(2 * by_nugget @ values.full_nugget.root)
        by_logs = np.concatenate([self._signs * by_log_phi, by_layers, by_log_sds / 2, by_nuggets])
        return np.concatenate([by_logs * values.slopes + values.prior_gradient, by_ties, by_noise_ties])

    def stiffness(self, position: Array) -> Array:
        """The curvature of each one's own log prior, where it bends down."""
        rises = np.subtract(*(self.values(position + step).prior_gradient for step in (-0.05, 0.05)))
        return np.pad(np.maximum(rises / 0.1, 0), (0, self.size - len(rises)))
