"""Leave-one-out probabilities in the families that are not Gaussian, from the cavities of expectation propagation.

Given the covariance parameters, expectation propagation puts a normal *site* in place of each plot's likelihood. The
posterior of a plot's linear predictors without its own site is its *cavity*, and the plot's true likelihood is
integrated over that by quadrature. Only the other plots' likelihoods are approximated.
"""

from collections.abc import Sequence
from dataclasses import dataclass, replace

import numpy as np

from ppdist.assess.leave_one_out.integration import LeftOut, kernel_parameters, loading_root
from ppdist.core.jit import Array
from ppdist.core.linalg.gram import slices_of
from ppdist.inference.latent.propagation import refine_from
from ppdist.inference.latent.target import LatentTarget
from ppdist.model.frozen import FrozenModel
from ppdist.model.observed import Observed
from ppdist.prediction.draws import Draws
from ppdist.prediction.integration.attenuated import LOGISTIC_PRECISION
from ppdist.solver.columns import product
from ppdist.solver.plots import LatentPlots

_TOLERANCE = 0.05  # posterior SDs, at which the sweeps stop: the same as in a fit
_SWEEP_COST = 5  # of all sweeps together, in evaluations of Laplace's approximation
# At convergence a site pulls on the posterior as hard as the likelihood that it stands for. A gap of this many
# posterior SDs is ten times the tolerance, and means that the sweeps have failed at that plot.
_WIDEST_GAP = 0.5
# A cavity's variance, 25 times the limit of σ². Beyond it lies only a flat prior: the other plots say nothing.
_WIDEST_CAVITY = 1e4


@dataclass(frozen=True)
class _Cavities:
    """The linear predictors at each plot given the other plots. Arrays are (predictors, plots)."""

    means: Array
    variances: Array
    missed: Array  # the variance that the knots miss, which `variances` leaves out
    # (plots,): what the correlation between a plot's predictors adds to its log probability. NaN if its cavity failed.
    log_correction: Array


class Cavity:
    """For any family that is not conjugate, except separate logits."""

    def __init__(self, model: FrozenModel, sites: Array, outcomes: Sequence[Observed]) -> None:
        self._model = model
        self._outcomes = outcomes
        self._likelihoods = [model.family.of_outcome(j).likelihood_of(each) for j, each in enumerate(outcomes)]
        self._target = LatentTarget(model, LatentPlots.of(sites, outcomes, model.family, model.loading))
        self._effects: Array | None = None  # the posterior mean at the last draw, from which the next one starts

    @property
    def operations(self) -> float:
        return _SWEEP_COST * self._target.operations

    def __call__(self, draws: Draws, draw: int) -> LeftOut:
        parameters = draws.parameters[draw]
        group_roots = [np.linalg.cholesky(covariances[draw]) for covariances in draws.group_covariances]
        covariances = loading_root(draws, draw), kernel_parameters(draws, draw)
        cavities = self.cavities(*covariances, parameters, group_roots, draws.term_variances[draw])
        return LeftOut(self.log_probabilities(cavities, parameters))

    def cavities(
        self, root: Array, kernels: Array, parameters: Array, group_roots: Sequence[Array], term_variances: Array
    ) -> _Cavities:
        """Run expectation propagation at these parameters, as `LatentTarget.problem` takes them."""
        problem = self._target.problem(root, kernels, parameters, group_roots, term_variances)
        start = np.zeros(problem.size) if self._effects is None else problem.unknowns(self._effects)
        normal = refine_from(problem, start, _TOLERANCE)
        sites = normal.sites
        if sites is None:
            raise FloatingPointError("expectation propagation breaks down")
        self._effects = problem.effects(normal.centre)

        posterior = normal.factor.predictor_covariances()
        identity = np.eye(len(posterior))
        # The share of the posterior's precision that the other plots give is 0 if this plot alone fixes a coefficient.
        shares = (identity[..., None] - product(posterior, sites.weights)).transpose(2, 0, 1)
        predictable = np.linalg.det(shares) > 0
        whole = np.linalg.solve(np.where(predictable[:, None, None], shares, identity), posterior.T)
        variances = np.diagonal(whole, axis1=1, axis2=2).T
        predictable &= ((variances >= 0) & (variances < _WIDEST_CAVITY)).all(axis=0)
        variances = np.where(predictable, variances, 0.0)
        means = problem.means(normal.centre) - variances * sites.slope
        gaps = (problem.likelihood(sites.cavity_means, sites.cavity_variances).slope - sites.slope).T
        settled = np.einsum("na,abn,nb->n", gaps, posterior, gaps) < _WIDEST_GAP**2

        # The quadrature takes independent predictors. Their correlation is allowed for as it would act on the site.
        correction = _log_site_mass(whole, sites.weights.T, sites.slope.T)
        correction -= _log_site_mass(variances.T[:, None] * identity, sites.weights.T, sites.slope.T)
        missed = problem.projection.residual_variances
        missed = np.zeros(means.shape) if missed is None else missed
        return _Cavities(means, variances, missed, np.where(predictable & settled, correction, np.nan))

    def log_probabilities(self, cavities: _Cavities, parameters: Array) -> Array:
        """The log probability of all that was seen at each plot."""
        variances = cavities.variances + cavities.missed
        total = cavities.log_correction.copy()
        for j, (outcome, likelihood) in enumerate(zip(self._outcomes, self._likelihoods, strict=True)):
            own = self._model.loading.predictors_of(j), outcome.seen, None
            own_parameters = parameters[self._model.own_parameters.spans[j], None]
            logs, _, _ = likelihood.by_plot(cavities.means[own], variances[own], own_parameters)
            total[outcome.seen] += logs[:, 0]
        return total


def _log_site_mass(cavities: Array, weights: Array, slopes: Array) -> Array:
    """The log of each normal site's integral over a cavity of this covariance. Arrays have the plots first.

    A site is scaled to 1 at the posterior mean, where it has these slopes and the curvature `weights`.
    """
    log_volumes = np.linalg.slogdet(np.eye(slopes.shape[1]) + weights @ cavities)[1]
    return -(np.einsum("na,nab,nb->n", slopes, cavities, slopes) + log_volumes) / 2


class SeparateCavities:
    """For classes that each have a logit of their own against the baseline.

    A plot is predicted by all the logits together, but it has influenced only those that were fitted to it.
    """

    def __init__(self, model: FrozenModel, sites: Array, outcome: Observed) -> None:
        self._model = model
        self._plots = len(outcome.values)
        self._likelihood = model.family.likelihood(outcome.values, outcome.trials)
        self._logits = []
        for part in model.parts:
            # The plots of other classes take part with no trials, so that their predictors are known too.
            rows, (own,) = model.family.plots_of_part(part.family, [outcome])
            binary = replace(outcome, values=replace(own, seen=rows).at_all_plots(own.values), trials=1.0 * rows)
            self._logits.append(Cavity(part, sites, [binary]))

    @property
    def operations(self) -> float:
        return sum(logit.operations for logit in self._logits)

    def __call__(self, draws: Draws, draw: int) -> LeftOut:
        root = loading_root(draws, draw)
        kernels = kernel_parameters(draws, draw)
        spans = slices_of([len(self._model.loading.class_layers)] * len(self._logits))
        no_parameters = np.empty(0)
        influence = np.zeros(self._plots)
        means, variances = [], []
        by_class = draws.term_variances[draw].reshape(len(self._logits), -1)
        for logit, span, term_variances in zip(self._logits, spans, by_class, strict=True):
            cavities = logit.cavities(root[span, span], kernels[span], no_parameters, (), term_variances)
            influence += logit.log_probabilities(cavities, no_parameters)
            shrinkage = 1 / (1 + LOGISTIC_PRECISION * cavities.missed)  # averages what the knots miss, as a map does
            means.append(cavities.means * np.sqrt(shrinkage))
            variances.append(cavities.variances * shrinkage)
        logs = self._likelihood.by_plot(np.vstack(means)[..., None], np.vstack(variances)[..., None], no_parameters)[0]
        return LeftOut(logs[:, 0], influence)
