"""From the linear predictors to what is mapped: draw by draw, or as a distribution."""

from typing import TYPE_CHECKING

import numpy as np

from ppdist.core.jit import Array
from ppdist.model.families.marginals import Marginal
from ppdist.model.families.quantity import Converter, FamilyDraws, Sample, SiteFacts
from ppdist.prediction.draws import Draws

if TYPE_CHECKING:
    from ppdist.prediction.request import PredictionRequest


def converter_of(request: "PredictionRequest", draws: Draws, seed: int) -> Converter:
    """The converter that the requested quantity declares, after its shifts and followed by any derived outcomes."""
    converter = shifted_converter_of(request, draws, seed)
    shifts = shifts_of(request, draws)

    def convert(linear: Array, sites: SiteFacts) -> Sample:
        if shifts is not None:
            linear = linear + shifts[:, None].astype(linear.dtype)
        return with_derived(request, converter(linear, sites))

    return convert


def shifted_converter_of(request: "PredictionRequest", draws: Draws, seed: int) -> Converter:
    """The same for linear predictors that have any shifts already, and without derived outcomes."""
    return request.needs.converter(_family_draws(request, draws, seed))


def shifts_of(request: "PredictionRequest", draws: Draws) -> Array | None:
    shifts = request.needs.shifts
    return None if shifts is None else shifts(_family_draws(request, draws, seed=0))


def marginals_of(request: "PredictionRequest", draws: Draws) -> list[Marginal]:
    """For each label, the marginal that the requested quantity declares."""
    marginal = request.needs.marginal
    assert marginal is not None
    family_draws = _family_draws(request, draws, seed=0)
    return [marginal(family_draws, label) for label in range(request.description.size)]


def _family_draws(request: "PredictionRequest", draws: Draws, seed: int) -> FamilyDraws:
    family = request.model.family
    spans = enumerate(request.model.own_parameters.spans)
    return FamilyDraws(
        formulas=[design.formula for design in request.model.designs],
        parameters=[draws.parameters.T[span][: len(family.of_outcome(j).parameters)].copy() for j, span in spans],
        nugget_variances=np.square(draws.nugget).sum(axis=2).T,
        seed=seed,
    )


def with_derived(request: "PredictionRequest", sample: Sample) -> Sample:
    """Add the request's functions of the outcomes to their draws."""
    if not request.derived:
        return sample
    named = dict(zip(request.model.loading.outcomes, sample.values, strict=True))
    derived = [function(named) for function in request.derived]
    return Sample(np.concatenate([sample.values, derived], dtype=sample.values.dtype), sample.count_moments)
