"""The outcomes as the solver takes them."""

from collections.abc import Sequence

import numpy as np

from ppdist.core.jit import Array
from ppdist.errors import concerning
from ppdist.model.frozen import FrozenModel
from ppdist.model.observed import Observed
from ppdist.prepare.plots.separation import refuse_separation
from ppdist.solver.plots import RotatedPlots, plots_of

_SEPARATE_ADVICE = " It sees only that class and the baseline, so merging rare levels, or a joint fit, may also help."


def plots_by_part(model: FrozenModel, sites: Array, outcomes: Sequence[Observed]) -> list[RotatedPlots]:
    """The solver's plots for each part of a model whose family is not conjugate. Perfect separation is refused."""
    if not model.family.is_fitted_in_parts:
        return [_unseparated_plots(model, sites, outcomes)]
    plots = []
    for part in model.parts:
        in_part, outcome = model.family.plots_of_part(part.family, outcomes[0])
        with concerning("the separate logit of", part.family.predictor_classes[0], _SEPARATE_ADVICE):
            plots.append(_unseparated_plots(part, sites.compress(in_part, axis=1), [outcome]))
    return plots


def _unseparated_plots(model: FrozenModel, sites: Array, outcomes: Sequence[Observed]) -> RotatedPlots:
    loading = model.loading
    plots = plots_of(model.family, loading, sites, outcomes)
    is_flat = np.array([prior is None for prior in model.coefficient_priors], dtype=bool)
    for number, outcome in enumerate(outcomes):
        span = slice(None) if loading.classes else loading.coefficient_spans[number]
        flat = is_flat[span].reshape(len(loading.classes) or 1, len(outcome.coefficients))
        constraints = model.family.likelihood(outcome.values, outcome.trials).separation_constraints()
        refuse_separation(outcome.design, constraints, model.coefficient_names[span], flat, loading.outcomes[number])
    return plots
