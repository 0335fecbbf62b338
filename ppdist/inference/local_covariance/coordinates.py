"""The covariance parameters as free numbers, with derivatives that are cheap enough for every step of a path.

In order: the logs of each process's range or φ, the entries' range, the layers' variances, the entries' variances and
the nuggets; then the correlations of K, and of the nugget if it is full. Checkpoints hold positions, so this order is
part of the stored format.
"""

import functools
import math
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from ppdist.core.jit import Array
from ppdist.core.linalg.gram import slices_of
from ppdist.inference.targets.bounds import SOFTNESS
from ppdist.model.frozen import FrozenModel
from ppdist.model.naming import indexed
from ppdist.model.priors.covariances import Covariance, CovariancePrior
from ppdist.model.priors.distributions import stem

_DIFFERENCE_STEP = 0.05  # for the prior's curvature; a round number


@dataclass(frozen=True)
class Parameters:
    """The covariance parameters that the free numbers stand for."""

    log_phi: Array  # of each process, and then of the entries
    centre: Covariance  # K, around which the local covariance varies
    entry_sds: Array
    nugget: Array  # (q, q)
    full_nugget: Covariance | None
    log_prior: float
    slopes: Array  # of the logs, by their free numbers
    prior_gradient: Array  # by those free numbers


class _Layout(NamedTuple):
    """Where each part is among the free numbers."""

    ranges: slice
    layers: slice
    entries: slice
    nuggets: slice
    correlations: slice
    nugget_correlations: slice


@dataclass(frozen=True)
class LocalCoordinates:
    """The map from free numbers to `Parameters`."""

    model: FrozenModel
    variances: Array  # the rough variance of each outcome

    @functools.cached_property
    def _names(self) -> list[str]:
        """The names of the parameters that are held as logs."""
        loading = self.model.loading
        either = [indexed(form, outcome) for outcome in loading.outcomes for form in ("range", "phi")]
        names = [name for name in either if name in self.model.scalar_priors]
        names.append("local_range")
        names += [indexed("sigma2", outcome) for outcome in loading.outcomes]
        names += [indexed("local_variance", entry) for entry in loading.entries]
        return names + [indexed("tau2", outcome) for outcome in loading.outcomes]

    @functools.cached_property
    def _priors(self) -> Array:
        """Five rows, with each prior's lower and upper log bound, shape, rate and decay."""
        priors = [self.model.scalar_priors[name] for name in self._names]
        return np.transpose([[*prior.log_bounds, prior.shape, prior.rate, prior.decay] for prior in priors]).copy()

    @functools.cached_property
    def _layout(self) -> _Layout:
        loading = self.model.loading
        q = len(self.variances)
        pairs = math.comb(q, 2)
        return _Layout(*slices_of([q + 1, q, len(loading.entries), q, pairs, pairs if loading.full_nugget else 0]))

    @functools.cached_property
    def _signs(self) -> Array:
        """The derivative of log φ by each of the first logs: 1 for a φ, and -1 for a range."""
        return np.array([1.0 if stem(name) == "phi" else -1.0 for name in self._names[self._layout.ranges]])

    @functools.cached_property
    def _matrix_priors(self) -> dict[str, CovariancePrior]:
        return self.model.covariance_priors

    @property
    def size(self) -> int:
        return self._layout.nugget_correlations.stop

    @property
    def entry_range(self) -> int:
        """The place of the entries' range."""
        return len(self.variances)

    @property
    def entry_variances(self) -> slice:
        """The places of the entries' variances."""
        return self._layout.entries

    def start(self, share: float, relative_range: float) -> Array:
        """Start with no correlation, and with entries that vary moderately over half the plots' diameter."""
        rows, columns = np.tril_indices(len(self.variances))
        ranges = np.append(np.full(len(self.variances), relative_range), 0.5) * 2 * self.model.extent.radius
        values = [
            np.where(self._signs > 0, self.model.kernel.range_times_phi() / ranges, ranges),
            share * self.variances,
            0.5 * np.where(rows == columns, 1.0, self.variances[rows]),
            (1 - share) * self.variances,
        ]
        logs = np.clip(np.log(np.concatenate(values)), self._priors[0], self._priors[1])
        return np.append(logs, np.zeros(self.size - len(logs)))

    def parameters(self, position: Array) -> Parameters:
        """Map the free numbers. The logs are confined as by `bounds.confine`, but all at once."""
        low, high, shape, rate, decay = self._priors
        layout = self._layout
        free = position[: len(low)]
        below = np.logaddexp(0, (low - free) / SOFTNESS)
        above = np.logaddexp(0, (free - high) / SOFTNESS)
        logs = free + SOFTNESS * (below - above)
        slopes = -np.expm1((low - high) / SOFTNESS) * np.exp(-below - above)
        values = np.exp(logs)
        log_prior = -float((below + above + shape * logs + rate / values + decay * values).sum())
        gradient = (np.expm1(-above) - np.expm1(-below)) / SOFTNESS + slopes * (rate / values - shape - decay * values)

        centre = Covariance(logs[layout.layers], position[layout.correlations], self._matrix_priors["K"])
        nugget = np.diag(values[layout.nuggets])
        full = None
        if "Psi" in self._matrix_priors:
            full = Covariance(logs[layout.nuggets], position[layout.nugget_correlations], self._matrix_priors["Psi"])
            nugget = full.root @ full.root.T
            log_prior += full.log_prior
        log_phi = self._signs * logs[layout.ranges] + (self._signs < 0) * math.log(self.model.kernel.range_times_phi())
        entry_sds = np.sqrt(values[layout.entries])
        return Parameters(log_phi, centre, entry_sds, nugget, full, log_prior + centre.log_prior, slopes, gradient)

    def pull_back(
        self, parameters: Parameters, by_log_phi: Array, by_root: Array, by_log_sds: Array, by_nugget: Array
    ) -> Array:
        """Turn the log likelihood's derivatives into the log posterior's gradient by the free numbers."""
        by_layers, by_correlations = parameters.centre.pull_back(by_root)
        full = parameters.full_nugget
        if full is None:
            by_nuggets = by_nugget.diagonal() * parameters.nugget.diagonal()
            by_nugget_correlations = np.empty(0)
        else:
            by_nuggets, by_nugget_correlations = full.pull_back(2 * by_nugget @ full.root)
        by_logs = np.concatenate([self._signs * by_log_phi, by_layers, by_log_sds / 2, by_nuggets])
        by_free = by_logs * parameters.slopes + parameters.prior_gradient
        return np.concatenate([by_free, by_correlations, by_nugget_correlations])

    def prior_curvature(self, position: Array) -> Array:
        """Minus the second derivative of each number's own log prior, or zero where that is convex."""
        before = self.parameters(position - _DIFFERENCE_STEP).prior_gradient
        after = self.parameters(position + _DIFFERENCE_STEP).prior_gradient
        return np.pad(np.maximum((before - after) / (2 * _DIFFERENCE_STEP), 0), (0, self.size - len(before)))
