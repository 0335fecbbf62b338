"""The plots as the solver takes them."""

import math
from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np
from scipy.linalg import orth

from ppdist.core.jit import Array
from ppdist.core.linalg.gram import Gram
from ppdist.errors import InputError, concerning, listing
from ppdist.model.families.likelihood import Expander, Likelihood, SeveralOutcomes
from ppdist.model.loading import Loading
from ppdist.model.observed import Observed
from ppdist.model.priors.distributions import Normal


@dataclass(frozen=True)
class Plots:
    """The regression y = X β + ..., rewritten as y - X β̂ = Q γ + ..., where X = Q R and γ = R (β - β̂).

    β̂ is the least-squares fit and Q is orthonormal. Gram matrices square condition numbers, and this
    keeps them harmless when a covariate or the response lies far from zero.
    """

    sites: Array  # (axes, n)
    columns: Array  # (p + 1, n): Q', then the least-squares residuals
    least_squares: Array  # β̂
    rotation: Array  # R⁻¹

    @classmethod
    def of(cls, sites: Array, design: Array, response: Array, coefficients: Sequence[str]) -> "Plots":
        q, rotation, least_squares, residuals = _regress(design, response, coefficients)
        return cls(sites, np.ascontiguousarray(np.vstack([q.T, residuals])), least_squares, rotation)

    @property
    def residual_variances(self) -> Array:
        return np.array([self.columns[-1] @ self.columns[-1] / (self.columns.shape[1] - len(self.rotation))])


@dataclass(frozen=True)
class JointPlots:
    """For q linear predictors, each rewritten in the same way. Where an outcome is missing, its columns are zero."""

    sites: Array
    columns: Array  # (all coefficients, n): each predictor's Q'
    widths: list[int]  # each predictor's number of coefficients
    least_squares: Array
    rotation: Array  # block diagonal
    multipliers: Array  # Z


def _joint_parts(sites: Array, outcomes: Sequence[Observed], loading: Loading, fits: Sequence[Any]) -> JointPlots:
    """From each predictor's Q, R⁻¹ and β̂."""
    columns = [outcomes[loading.outcome_of(j)].everywhere(fit[0].T) for j, fit in enumerate(fits)]
    rotation = np.zeros((sum(map(len, columns)),) * 2)
    for span, fit in zip(loading.coefficient_spans, fits, strict=True):
        rotation[span, span] = fit[1]
    multipliers = loading.multipliers([each.everywhere(each.design.T).T for each in outcomes])
    least_squares = np.concatenate([fit[2] for fit in fits])
    return JointPlots(sites, np.vstack(columns), [*map(len, columns)], least_squares, rotation, multipliers)


@dataclass(frozen=True)
class OutcomePlots(JointPlots):
    """Gaussian outcomes."""

    residuals: Array  # (q, n)
    seen: Array

    @classmethod
    def of(cls, sites: Array, outcomes: Sequence[Observed], loading: Loading) -> "OutcomePlots":
        fits = []
        for label, each in zip(loading.outcome_labels, outcomes, strict=True):
            with concerning("the outcome", label):
                fits.append(_regress(each.design, each.values - each.offset, each.coefficients))
        _refuse_dependent(outcomes, loading.outcomes)
        residuals = np.array([each.everywhere(fit[3]) for each, fit in zip(outcomes, fits, strict=True)])
        seen = np.array([each.seen for each in outcomes])
        return cls(**vars(_joint_parts(sites, outcomes, loading, fits)), residuals=residuals, seen=seen)

    @property
    def residual_variances(self) -> Array:
        return np.square(self.residuals).sum(axis=1) / (self.seen.sum(axis=1) - self.widths)

    def stacked(self) -> Array:
        """The transpose of [Q y], with a row for each outcome at each plot where it was seen."""
        outcomes, plots = np.nonzero(self.seen)
        own = np.repeat(np.arange(len(self.widths)), self.widths)[:, None] == outcomes
        return np.vstack([self.columns[:, plots] * own, self.residuals[self.seen]])


@dataclass(frozen=True)
class CountPlots(JointPlots):
    """The other families. Here β̂ is a rough fit, which the offset includes."""

    offset: Array  # (q, n)
    likelihood: Expander

    @classmethod
    def of(
        cls, sites: Array, outcomes: Sequence[Observed], likelihoods: Sequence[Likelihood], loading: Loading
    ) -> "CountPlots":
        fits, offsets = [], []
        for label, each, likelihood in zip(loading.outcome_labels, outcomes, likelihoods, strict=True):
            with concerning("the outcome", label):
                q, rotation = _rotate(each.design, each.coefficients)
            for rough in (likelihood.rough_predictors() - each.offset) @ q:
                fits.append((q, rotation, rotation @ rough))
                offsets.append(each.everywhere(each.offset + q @ rough))
        joint = (
            SeveralOutcomes([*likelihoods], np.array([each.seen for each in outcomes]))
            if outcomes[1:]
            else likelihoods[0]
        )
        return cls(**vars(_joint_parts(sites, outcomes, loading, fits)), offset=np.array(offsets), likelihood=joint)


AnyPlots = Plots | OutcomePlots | CountPlots


def prior_rows(plots: AnyPlots, priors: Sequence[Normal | None]) -> Gram:
    """Each normal prior on β as one observation of γ. The Jacobian of β → γ goes into the determinant."""
    rotation, rows = plots.rotation, []
    log_determinant = -2 * float(np.log(np.abs(rotation.diagonal())).sum())
    for row, rough, prior in zip(rotation, plots.least_squares, priors, strict=True):
        if prior:
            rows.append(np.append(row, prior.mean - rough) / prior.variance**0.5)
            log_determinant += math.log(prior.variance)
    return Gram.of_whitened(np.reshape(rows, (len(rows), len(rotation) + 1)).T.copy(), log_determinant)


def _regress(design: Array, response: Array, coefficients: Sequence[str]) -> tuple[Array, Array, Array, Array]:
    """Q, R⁻¹, β̂ and the residuals."""
    q, rotation = _rotate(design, coefficients)
    residuals = response - q @ (q.T @ response)
    if np.linalg.norm(residuals) <= 1e-12 * np.linalg.norm(response):
        raise InputError("The response is constant, or the covariates give it exactly: nothing is left to model.")
    return q, rotation, rotation @ (q.T @ response), residuals


def _refuse_dependent(outcomes: Sequence[Observed], names: Sequence[str]) -> None:
    """One that is an exact function of the others would leave their covariance singular."""
    common = np.all([each.seen for each in outcomes], axis=0)
    columns = np.vstack([np.ones(len(common)), *(each.everywhere(each.design.T) for each in outcomes)])[:, common].T
    for name, each in zip(names, outcomes, strict=True):
        values = each.everywhere(each.values)[common]
        if len(np.unique(values)) > columns.shape[1] + 2:
            basis = orth(columns / np.maximum(np.linalg.norm(columns, axis=0), 1e-300))
            if np.linalg.norm(values - basis @ (basis.T @ values)) <= 1e-7 * np.linalg.norm(values - values.mean()):
                raise InputError(
                    f"The outcome {name!r} is an exact combination of the others and the covariates. Leave its formula "
                    "out, and map it with --derived."
                )
        columns = np.column_stack([columns, values])


def _rotate(design: Array, coefficients: Sequence[str]) -> tuple[Array, Array]:
    """Q and R⁻¹."""
    rows, width = design.shape
    if rows < width + 2:
        raise InputError(f"{rows} plots are too few for {width} coefficients. At least {width + 2} are needed.")
    q, r = np.linalg.qr(design)
    _refuse_collinear(r, coefficients)
    return q, np.linalg.inv(r)


def _refuse_collinear(r: Array, names: Sequence[str]) -> None:
    lengths = np.linalg.norm(r, axis=0)
    for j, name in enumerate(names):
        if lengths[j] == 0:
            raise InputError(f"The term {name!r} is zero at every plot, so it cannot be estimated. Take it out.")
        if abs(r[j, j]) <= 1e-10 * lengths[j]:
            shares = np.abs(np.linalg.solve(r[:j, :j], r[:j, j])) * lengths[:j] / lengths[j]
            others = [other for other, share in zip(names, shares, strict=False) if share > 1e-6]
            cause = "is constant" if others == ["Intercept"] else "is a combination of " + listing(others)
            raise InputError(f"The covariates are collinear: {name!r} {cause}. Take one of them out of the formula.")
