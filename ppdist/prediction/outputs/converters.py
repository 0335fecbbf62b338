"""From the linear predictors to what is mapped: draw by draw, or as a distribution."""

from dataclasses import dataclass

import numpy as np

from ppdist.core.jit import Array
from ppdist.model.families.marginals import Marginal
from ppdist.model.families.quantity import Converter, FamilyDraws, Sample
from ppdist.prediction.draws import Draws
from ppdist.prediction.request import PredictionRequest


def converter_of(request: PredictionRequest, draws: Draws, seed: int) -> Converter:
    """The converter that the requested quantity declares, followed by any derived outcomes."""
    converter = request.needs.converter(_family_draws(request, draws, seed))
    return _WithDerived(converter, request) if request.derived else converter


def marginals_of(request: PredictionRequest, draws: Draws) -> list[Marginal]:
    """For each label, the marginal that the requested quantity declares."""
    marginal = request.needs.marginal
    assert marginal is not None
    family_draws = _family_draws(request, draws, seed=0)
    return [marginal(family_draws, label) for label in range(request.description.size)]


def _family_draws(request: PredictionRequest, draws: Draws, seed: int) -> FamilyDraws:
    return FamilyDraws(
        formulas=[design.formula for design in request.model.designs],
        dispersion=draws.dispersion.T.copy(),
        nugget_variances=np.square(draws.nugget).sum(axis=2).T,
        seed=seed,
    )


@dataclass(frozen=True)
class _WithDerived:
    """Converts the outcomes, and then adds functions of them."""

    outcomes: Converter
    request: PredictionRequest

    def __call__(self, linear: Array, keys: Array, sizes: Array) -> Sample:
        sample = self.outcomes(linear, keys, sizes)
        named = dict(zip(self.request.model.loading.outcomes, sample.values, strict=True))
        derived = [function(named) for function in self.request.derived]
        return Sample(np.concatenate([sample.values, derived], dtype=sample.values.dtype), sample.count_moments)
