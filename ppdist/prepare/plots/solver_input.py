"""The outcomes as the solver takes them. `solver_input_of` chooses between the two routes there."""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import Protocol

import numpy as np

from ppdist.core.jit import Array
from ppdist.model.families.family import Family
from ppdist.model.frozen import FrozenModel
from ppdist.model.loading import Loading
from ppdist.model.observed import Observed
from ppdist.prepare.plots.limits import limits_of, refuse_too_large_a_basis
from ppdist.prepare.plots.separation import refuse_separation
from ppdist.solver.plots import LatentPlots, RotatedPlots, additive_variances, plots_of


class SolverInput(Protocol):
    """The outcomes on their way to the solver, from before the priors and the knots are chosen."""

    @property
    def residual_variances(self) -> Array:
        """The variance of each predictor's least-squares residuals, which scales the default priors, or else NaN."""

    def by_part(self, model: FrozenModel) -> list[RotatedPlots]:
        """The solver's plots for each of the model's `parts`."""

    def check_size(self, part: FrozenModel, plots: RotatedPlots) -> None:
        """Refuse a part that one task cannot hold."""


def solver_input_of(family: Family, loading: Loading, sites: Array, outcomes: Sequence[Observed]) -> SolverInput:
    """Choose the route for these outcomes, at the plots' (axes, n) sites."""
    if family.is_conjugate:
        observations = sum(len(outcome.values) for outcome in outcomes)
        return _ConjugateInput(plots_of(family, loading, sites, outcomes), observations)
    return _LatentInput(sites, outcomes, additive_variances(family, loading, outcomes))


@dataclass(frozen=True)
class _ConjugateInput:
    """Gaussian outcomes, which are fitted by least squares at once because their default priors follow that fit."""

    plots: RotatedPlots
    observations: int  # of all outcomes together

    @property
    def residual_variances(self) -> Array:
        return self.plots.residual_variances

    def by_part(self, model: FrozenModel) -> list[RotatedPlots]:
        return [self.plots]

    def check_size(self, part: FrozenModel, plots: RotatedPlots) -> None:
        limits_of(part.process).check_conjugate(part, plots.count, self.observations)


@dataclass(frozen=True)
class _LatentInput:
    """Other outcomes, which wait for the priors because perfect separation is refused only under flat ones."""

    sites: Array
    outcomes: Sequence[Observed]
    residual_variances: Array

    def by_part(self, model: FrozenModel) -> list[RotatedPlots]:
        plots: list[RotatedPlots] = []
        for part in model.parts:
            in_part, outcomes = model.family.plots_of_part(part.family, self.outcomes)
            with model.family.concerning_part(part.family):
                own = _unseparated_plots(part, self.sites.compress(in_part, axis=1), outcomes)
            assert isinstance(own, LatentPlots)
            plots.append(own if in_part.all() else replace(own, other_sites=self.sites.compress(~in_part, axis=1)))
        return plots

    def check_size(self, part: FrozenModel, plots: RotatedPlots) -> None:
        refuse_too_large_a_basis(part, plots.count)


def _unseparated_plots(model: FrozenModel, sites: Array, outcomes: Sequence[Observed]) -> RotatedPlots:
    loading = model.loading
    plots = plots_of(model.family, loading, sites, outcomes)
    is_flat = np.array([prior is None for prior in model.coefficient_priors], dtype=bool)
    is_flat &= ~model.penalties.is_penalised
    for number, outcome in enumerate(outcomes):
        spans = loading.coefficient_spans[loading.predictors_of(number)]
        names = [name for span in spans for name in model.coefficient_names[span]]
        flat = np.array([is_flat[span] for span in spans])
        constraints = model.family.of_outcome(number).likelihood_of(outcome).separation_constraints()
        refuse_separation(outcome.design, constraints, names, flat, loading.outcomes[number])
    return plots
