"""Plots with q Gaussian outcomes, on their transformed scales. Matrices are (plots, draws, q, q) here."""

import functools
import math
from collections.abc import Iterator
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from ppdist.core.jit import Array
from ppdist.prediction.at_plots.block import PlotBlock, Pointwise
from ppdist.solver.columns import weights_of

PROPOSALS = 48  # the values of a local A that are tried at each plot and draw: a round number
_LOG_2PI = math.log(2 * math.pi)


class _Covariances(NamedTuple):
    """A missing outcome has a unit variance, and no error."""

    nugget: Array
    padding: Array  # those unit variances
    whole: Array  # of the residual, the nugget and the padding
    precision: Array  # its inverse


@dataclass(frozen=True)
class GaussianBlock(PlotBlock):
    values: Array  # (q, plots)
    seen: Array  # (q, plots)
    nugget_root: Array  # (draws, q, q)

    @functools.cached_property
    def _covariances(self) -> _Covariances:
        both_seen = (self.seen[:, None] & self.seen).T[:, None]
        nugget = self.nugget_root @ self.nugget_root.swapaxes(1, 2) * both_seen
        padding = np.eye(len(self.seen)) * ~both_seen
        whole = np.einsum("kand,kbnd->ndab", self.loads, self.loads) * both_seen + nugget + padding
        return _Covariances(nugget, padding, whole, _inverse(whole))

    def _errors(self, predicted: Array) -> tuple[Array, Array]:
        """The (plots, draws, q) errors of (q, plots, draws) values, and the same times the precision."""
        errors = np.moveaxis((self.values[..., None] - predicted) * self.seen[..., None], 0, -1)
        return errors, np.einsum("ndab,ndb->nda", self._covariances.precision, errors)

    @property
    def log_likelihood(self) -> Array:
        errors, weighted = self._errors(self.mean)
        constant = self.seen.sum(axis=0)[:, None] * _LOG_2PI
        return np.asarray(-((errors * weighted).sum(axis=2) + _log_determinant(self._covariances.whole) + constant) / 2)

    def given_all(self, rng: np.random.Generator) -> Array:
        """A draw without the response is corrected by the error of a simulated response (Matheron's rule)."""
        linear = self.given_others(rng)
        nugget = np.einsum("dab,bnd->and", self.nugget_root, rng.standard_normal(linear.shape))
        _, weighted = self._errors(linear + nugget)
        return np.asarray(
            linear + np.einsum("kand,knd->and", self.loads, np.einsum("kbnd,ndb->knd", self.loads, weighted))
        )

    def pointwise(self, rng: np.random.Generator) -> Pointwise:
        nugget, padding, _, precision = self._covariances
        _, weighted = self._errors(self.mean)
        seen_count = self.seen.sum(axis=0)[:, None]
        constant = seen_count * _LOG_2PI

        # The nugget's part of the error, given the plot's response: its mean, and the gain that yields that mean.
        noise = np.einsum("ndab,ndb->nda", nugget, weighted)
        gain = np.einsum("ndab,ndbc->ndac", nugget, precision)
        squares = (noise * weighted).sum(axis=2) + seen_count - np.einsum("ndaa->nd", gain)
        deviance = squares + _log_determinant(nugget + padding) + constant

        mean_noise = noise.mean(axis=1)
        typical = _typical(nugget + padding)
        squares_at_mean = np.einsum("na,nab,nb->n", mean_noise, _inverse(typical), mean_noise)
        replicate_variance = 2 * np.einsum("ndaa->nd", nugget) - np.einsum("ndab,ndba->nd", gain, nugget)
        return Pointwise(
            log_likelihood=self.log_likelihood,
            mean_deviance=deviance.mean(axis=1),
            deviance_at_mean=squares_at_mean + _log_determinant(typical) + constant[:, 0],
            misfit=np.square(mean_noise).sum(axis=1),
            penalty=noise.var(axis=1).sum(axis=1) + replicate_variance.mean(axis=1),
        )


@dataclass(frozen=True)
class LocalCovarianceBlock(GaussianBlock):
    """Outcomes with a local A, whose residual does not leave them normal.

    The likelihood is the mean over some proposals for A. The mean and the loads are those of one proposal, which is
    drawn by its share of that mean, in one pass (weighted reservoir sampling).
    """

    mean_likelihood: Array  # (plots, draws), as its log
    first_proposal: PlotBlock  # which the response has not chosen

    @classmethod
    def of(
        cls, proposals: Iterator[PlotBlock], values: Array, seen: Array, nugget_root: Array, rng: np.random.Generator
    ) -> "LocalCovarianceBlock":
        nugget = np.einsum("dak,dbk->abd", nugget_root, nugget_root)[:, :, None]
        log_total = np.array(-np.inf)
        chosen_mean: Array = np.zeros(1)
        chosen_loads: Array = np.zeros(1)
        first = None
        for proposal in proposals:
            first = first or proposal
            count, _, draws = proposal.mean.shape
            covariances = np.einsum("kand,kbnd->abnd", proposal.loads, proposal.loads) + nugget
            errors = (values[..., None] - proposal.mean).reshape(count, -1)
            weights, determinants = weights_of(covariances.reshape(count, count, -1), np.repeat(seen, draws, axis=1))
            squares = np.einsum("an,abn,bn->n", errors, weights, errors)
            log_density = -(determinants + squares).reshape(proposal.mean.shape[1:]) / 2
            log_total = np.logaddexp(log_total, log_density)
            taken = -rng.exponential(size=log_density.shape) <= log_density - log_total
            chosen_mean = np.where(taken, proposal.mean, chosen_mean)
            chosen_loads = np.where(taken, proposal.loads, chosen_loads)
        assert first is not None
        log_total -= math.log(PROPOSALS) + seen.sum(axis=0)[:, None] * _LOG_2PI / 2
        return cls(first.rows, chosen_mean, chosen_loads, values, seen, nugget_root, log_total, first)

    @property
    def log_likelihood(self) -> Array:
        return self.mean_likelihood

    def given_others(self, rng: np.random.Generator) -> Array:
        return self.first_proposal.given_others(rng)

    def given_all(self, rng: np.random.Generator) -> Array:
        return GaussianBlock(self.rows, self.mean, self.loads, self.values, self.seen, self.nugget_root).given_all(rng)


def _typical(nuggets: Array) -> Array:
    """The mean over the draws of (plots, draws, q, q) covariances, rescaled to the geometric means of their variances.

    A small nugget's posterior is skewed, and at its plain mean pD could be negative.
    """
    variances = np.einsum("ndaa->nda", nuggets)
    factors = np.sqrt(np.exp(np.log(variances).mean(axis=1)) / variances.mean(axis=1))
    return np.asarray(nuggets.mean(axis=1) * (factors[:, None] * factors[..., None]))


def _inverse(matrices: Array) -> Array:
    return 1 / matrices if matrices.shape[-1] == 1 else np.linalg.inv(matrices)


def _log_determinant(matrices: Array) -> Array:
    return np.log(matrices[..., 0, 0]) if matrices.shape[-1] == 1 else np.linalg.slogdet(matrices)[1]
