"""The plots as the solver takes them. `plots_of` chooses the form that suits a model.

Every regression y = X β + ... is rewritten as y - X β̂ = Q γ + ..., where X = Q R and γ = R (β - β̂). β̂ is a first
estimate and Q is orthonormal. Gram matrices square condition numbers, and this keeps them harmless when a covariate or
the response lies far from zero.
"""

import abc
import functools
import math
from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from ppdist.core.jit import Array
from ppdist.core.linalg.gram import Gram, slices_of
from ppdist.errors import concerning
from ppdist.model.families.family import Family
from ppdist.model.families.likelihood import Expander, SeveralOutcomes
from ppdist.model.frozen import FrozenModel
from ppdist.model.loading import Loading
from ppdist.model.observed import Observed, PlotGroups
from ppdist.model.priors.distributions import Normal
from ppdist.solver.regression import Regression, effective_width, least_squares, orthonormalise, refuse_dependent
from ppdist.solver.rows import Rows


@dataclass(frozen=True)
class RotatedPlots(abc.ABC):
    """What all forms of the plots share: their sites, and their design in orthonormal columns."""

    sites: Array  # (axes, n)
    columns: Array  # has Q' as its first p rows
    least_squares: Array  # β̂
    rotation: Array  # R⁻¹

    @property
    def count(self) -> int:
        return self.sites.shape[1]

    @property
    @abc.abstractmethod
    def residual_variances(self) -> Array:
        """The variance of each predictor's least-squares residuals. It is NaN unless the family is additive."""

    def coefficients(self, gamma: Array) -> Array:
        """Turn the solver's γ back into β."""
        return self.least_squares + self.rotation @ gamma


@dataclass(frozen=True)
class SingleOutcomePlots(RotatedPlots):
    """One Gaussian outcome with at most one process. The last row of `columns` holds the least-squares residuals.

    `GaussianPlots` could hold such plots too. But this form lets `[Q y]` be reduced block by block, with no copy and no
    whole basis in memory, which saves both time and memory. `benchmarks.variants` compares the two.
    """

    @classmethod
    def of(
        cls, sites: Array, design: Array, response: Array, coefficients: Sequence[str], penalties: Array | None = None
    ) -> "SingleOutcomePlots":
        fit, residuals = least_squares(design, response, coefficients, penalties)
        columns = np.ascontiguousarray(np.vstack([fit.orthonormal.T, residuals]))
        return cls(sites, columns, fit.estimate, fit.rotation)

    @property
    def residual_variances(self) -> Array:
        return np.array([self.columns[-1] @ self.columns[-1] / (self.count - effective_width(self.columns[:-1]))])

    @functools.cached_property
    def rows(self) -> Rows:
        return Rows(self.sites, np.ones((1, self.count), bool), self.columns)

    def take(self, numbers: Array) -> "SingleOutcomePlots":
        """Keep only these plots, in the same rotation."""
        return replace(self, sites=self.sites.take(numbers, axis=1), columns=self.columns.take(numbers, axis=1))


@dataclass(frozen=True)
class JointPlots(RotatedPlots):
    """Plots with q linear predictors and any number of processes.

    `columns` holds each predictor's Q' in turn, with zeros where its outcome is missing. `rotation` is block diagonal.
    """

    widths: list[int]  # each predictor's number of coefficients
    multipliers: Array  # Z: (q, layers, n), or (q, layers, 1) if no coefficient varies over space


@dataclass(frozen=True)
class GaussianPlots(JointPlots):
    """Any number of Gaussian outcomes, each of which may be missing at some plots.

    No other form holds several Gaussian outcomes, or varying coefficients of one.
    """

    residuals: Array  # (q, n): of least squares, and zero where an outcome is missing
    seen: Array  # (q, n): whether each outcome was seen at each plot

    @classmethod
    def of(cls, sites: Array, outcomes: Sequence[Observed], loading: Loading) -> "GaussianPlots":
        fits = []
        residuals = []
        for label, outcome in zip(loading.outcome_labels, outcomes, strict=True):
            with concerning("the outcome", label):
                fit, errors = _least_squares(outcome, outcome.values)
            fits.append(fit)
            residuals.append(outcome.at_all_plots(errors))
        refuse_dependent(outcomes, loading.outcomes)
        seen = np.array([outcome.seen for outcome in outcomes])
        return cls(**_joint_fields(sites, outcomes, loading, fits), residuals=np.array(residuals), seen=seen)

    @property
    def observations(self) -> int:
        """The number of values of all outcomes together."""
        return int(self.seen.sum())

    @property
    def residual_variances(self) -> Array:
        widths = [effective_width(self.columns[span]) for span in slices_of(self.widths)]
        return np.square(self.residuals).sum(axis=1) / (self.seen.sum(axis=1) - widths)

    @functools.cached_property
    def rows(self) -> Rows:
        outcomes, plots = np.nonzero(self.seen)
        belongs = np.repeat(np.arange(len(self.widths)), self.widths)[:, None] == outcomes
        return Rows(self.sites, self.seen, np.vstack([self.columns[:, plots] * belongs, self.residuals[self.seen]]))

    @functools.cached_property
    def row_multipliers(self) -> Array:
        """Z for each of the `rows`, of shape (layers, rows)."""
        outcomes, plots = np.nonzero(self.seen)
        return self.multipliers[outcomes, :, plots % self.multipliers.shape[2]].T


@dataclass(frozen=True)
class LatentPlots(JointPlots):
    """A response whose family is not conjugate. β̂ is the least-squares fit to rough values of the linear predictors.

    No other form holds a likelihood, which such a response needs in place of residuals.
    """

    offset: Array  # (q, n): the formula's offset plus X β̂
    likelihood: Expander
    groups: list[PlotGroups]  # for each block of group effects, with multipliers of zero where its outcome is missing
    variances: Array  # the `residual_variances`
    other_sites: Array | None = None  # of a separate logit: those of the other classes, where a local process is drawn

    @classmethod
    def of(cls, sites: Array, outcomes: Sequence[Observed], family: Family, loading: Loading) -> "LatentPlots":
        families = [family.of_outcome(j) for j in range(len(outcomes))]
        likelihoods = [own.likelihood_of(outcome) for own, outcome in zip(families, outcomes, strict=True)]
        fits = []
        offsets = []
        groups = []
        for label, outcome, likelihood in zip(loading.outcome_labels, outcomes, likelihoods, strict=True):
            with concerning("the outcome", label):
                q, rotation = orthonormalise(outcome.design, outcome.coefficients, outcome.penalties)
            for rotated in (likelihood.rough_predictors() - outcome.offset) @ q:
                fits.append(Regression(q, rotation, rotation @ rotated))
                offsets.append(outcome.at_all_plots(outcome.offset + q @ rotated))
                groups += [
                    PlotGroups(outcome.at_all_plots(codes).astype(int), outcome.at_all_plots(multipliers.T).T)
                    for codes, multipliers in outcome.groups
                ]
        joint: Expander = likelihoods[0]
        if len(outcomes) > 1:
            spans = slices_of([len(own.parameters) for own in families])
            joint = SeveralOutcomes(likelihoods, np.array([outcome.seen for outcome in outcomes]), spans)
        return cls(
            **_joint_fields(sites, outcomes, loading, fits),
            offset=np.array(offsets),
            likelihood=joint,
            groups=groups,
            variances=additive_variances(family, loading, outcomes),
        )

    @property
    def residual_variances(self) -> Array:
        return self.variances


def additive_variances(family: Family, loading: Loading, outcomes: Sequence[Observed]) -> Array:
    """For each predictor, the variance of the least-squares residuals if its family is additive, and else NaN."""
    variances = np.full(len(loading.predictors), np.nan)
    for j, (label, outcome) in enumerate(zip(loading.outcome_labels, outcomes, strict=True)):
        if family.of_outcome(j).is_additive:
            (values,) = family.of_outcome(j).likelihood_of(outcome).rough_predictors()
            with concerning("the outcome", label):
                fit, residuals = _least_squares(outcome, values)
            variances[j] = residuals @ residuals / (len(residuals) - effective_width(fit.orthonormal))
    return variances


def _least_squares(outcome: Observed, values: Array) -> tuple[Regression, Array]:
    return least_squares(outcome.design, values - outcome.offset, outcome.coefficients, outcome.penalties)


def plots_of(family: Family, loading: Loading, sites: Array, outcomes: Sequence[Observed]) -> RotatedPlots:
    """Check the plots, and put them in the form in which this model is fitted."""
    if not (family.is_conjugate and loading.simple):
        return joint_plots_of(family, loading, sites, outcomes)
    (outcome,) = outcomes
    response = outcome.values - outcome.offset
    return SingleOutcomePlots.of(sites, outcome.design, response, outcome.coefficients, outcome.penalties)


def joint_plots_of(
    family: Family, loading: Loading, sites: Array, outcomes: Sequence[Observed]
) -> GaussianPlots | LatentPlots:
    """Check the plots, and put them in a form that a `Projection` takes, even if there is only one outcome."""
    if family.is_conjugate:
        return GaussianPlots.of(sites, outcomes, loading)
    return LatentPlots.of(sites, outcomes, family, loading)


def prior_rows(plots: RotatedPlots, priors: Sequence[Normal | None]) -> Gram:
    """Write each normal prior on β as one pseudo-observation of γ. The Jacobian of β → γ goes into the determinant."""
    rotation = plots.rotation
    log_determinant = -2 * float(np.log(np.abs(rotation.diagonal())).sum())
    rows = []
    for row, estimate, prior in zip(rotation, plots.least_squares, priors, strict=True):
        if prior:
            rows.append(np.append(row, prior.mean - estimate) / prior.variance**0.5)
            log_determinant += math.log(prior.variance)
    return Gram.of_whitened(np.reshape(rows, (len(rows), len(rotation) + 1)).T.copy(), log_determinant)


def penalty_rows(plots: RotatedPlots, precisions: Array) -> Gram:
    """The same for priors around zero with these precisions, of which 0 stands for none. It adds to `prior_rows`."""
    penalised = precisions > 0
    rows = np.column_stack([plots.rotation, -plots.least_squares])[penalised] * np.sqrt(precisions[penalised, None])
    return Gram.of_whitened(rows.T.copy(), -float(np.log(precisions[penalised]).sum()))


def whole_prior(model: FrozenModel, plots: RotatedPlots, term_variances: Array) -> Gram:
    """The prior of all of γ, given the variances of the model's penalised terms."""
    return prior_rows(plots, model.coefficient_priors) + penalty_rows(plots, model.penalties.precisions(term_variances))


def _joint_fields(
    sites: Array, outcomes: Sequence[Observed], loading: Loading, fits: Sequence[Regression]
) -> dict[str, Any]:
    """Assemble the fields of `JointPlots` from the regression of each linear predictor."""
    columns = [outcomes[loading.outcome_of(j)].at_all_plots(fit.orthonormal.T) for j, fit in enumerate(fits)]
    widths = [len(block) for block in columns]
    rotation = np.zeros((sum(widths), sum(widths)))
    for span, fit in zip(loading.coefficient_spans, fits, strict=True):
        rotation[span, span] = fit.rotation
    return {
        "sites": sites,
        "columns": np.vstack(columns),
        "least_squares": np.concatenate([fit.estimate for fit in fits]),
        "rotation": rotation,
        "widths": widths,
        "multipliers": loading.multipliers([outcome.at_all_plots(outcome.design.T).T for outcome in outcomes]),
    }
