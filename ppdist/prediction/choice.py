"""Which predictor serves a request: one that integrates over the draws if it can, or else one that samples."""

import math
from collections.abc import Callable
from dataclasses import replace

import numpy as np

from ppdist.core.jit import Array
from ppdist.model.families.quantity import MEAN
from ppdist.prediction.base import BasePredictor, Blocks, SamplingPredictor
from ppdist.prediction.draws import Draws
from ppdist.prediction.integration.predictor import IntegratedPredictor
from ppdist.prediction.integration.two_part import HurdlePredictor, MeanSurfacePredictor
from ppdist.prediction.mixing import mixing_type
from ppdist.prediction.outputs.distribution import kept_draws
from ppdist.prediction.request import PredictionRequest
from ppdist.prediction.sites import Sites
from ppdist.prediction.timed import by_step, draws_at_times, sampling_predictor

# Draws that are kept come from a predictor with at least this round number of them, by which it judges its shortcuts.
_FEWEST_SAMPLED = 32
# Each coefficient of a known group is one more field to integrate. Beyond this round number, sampling is quicker.
_MOST_GROUP_COEFFICIENTS = 128
_FORECAST_SEED = 0  # of a dynamic model's simulated steps, so that an integrated forecast depends on no user's seed


def predictor_of(request: PredictionRequest, draws: Draws, count: int, *, seed: int, exact: bool) -> BasePredictor:
    """The predictor for a request's one time, or for the change between its two. Without any, each site has its own.

    It uses `count` of the draws.
    """
    distinct = draws.thin(min(count, len(draws)))  # to integrate, a draw need not be repeated

    def sampling(own_count: int) -> SamplingPredictor:
        return sampling_predictor(request, draws.thin(own_count), seed=seed, exact=exact)

    if not can_integrate(request):
        return sampling(count)
    integrated: BasePredictor | None
    if request.parts:
        integrated = _of_parts(request, distinct, exact)
    elif request.model.variation.steps is not None and not request.times:
        integrated = _StepwisePredictor(request, distinct, exact)
    else:
        (at_time,) = draws_at_times(request, distinct, _FORECAST_SEED)
        integrated = IntegratedPredictor.of(request, at_time, exact=exact)
    if integrated is None:
        return sampling(count)
    kept = request.extras.keep_draws
    return _WithDraws(integrated, sampling(kept * math.ceil(_FEWEST_SAMPLED / kept))) if kept else integrated


def for_each_slice(
    request: PredictionRequest, predictor: Callable[[PredictionRequest], BasePredictor]
) -> list[tuple[PredictionRequest, BasePredictor]]:
    """Each of a request's slices with its predictor. Over a space-time kernel one serves all, as sites bring a time."""
    slices = request.slices
    if request.model.variation.steps is not None:
        return [(part, predictor(part)) for part in slices]
    shared = predictor(slices[0])
    return [(part, shared) for part in slices]


def can_integrate(request: PredictionRequest) -> bool:
    """Whether each label is a known function of linear predictors that are normal, given a draw."""
    if request.derived or request.change:
        return False
    if request.parts:
        return all(map(can_integrate, _integrated_parts(request).values()))
    quantity = request.needs
    columns = request.site_columns
    is_known = quantity.is_joint or quantity.marginal is not None
    suits_noise = columns.noise is None or quantity.integrates_unequal_noise
    has_few_groups = columns.named_coefficients <= _MOST_GROUP_COEFFICIENTS
    return is_known and suits_noise and has_few_groups and mixing_type(request.model).keeps_layers_normal


def _integrated_parts(request: PredictionRequest) -> dict[str, PredictionRequest]:
    """The parts of a two-part quantity, each with the quantity that has its mean if its own can only be drawn."""
    return {
        name: replace(part, quantity=part.needs.same_mean_as or part.quantity) for name, part in request.parts.items()
    }


def _of_parts(request: PredictionRequest, draws: Draws, exact: bool) -> BasePredictor | None:
    predictors = [
        IntegratedPredictor.of(part, draws.submodels[name], exact=exact)
        for name, part in _integrated_parts(request).items()
    ]
    if len(predictors) == 1:
        return predictors[0]
    presence, positive = predictors
    assert presence is not None and positive is not None  # only separate logits refuse to be integrated
    return (MeanSurfacePredictor if request.quantity == MEAN else HurdlePredictor)(request, presence, positive)


class _StepwisePredictor(BasePredictor):
    """Integrates a dynamic model at sites that each have their own time, one step after another."""

    def __init__(self, request: PredictionRequest, draws: Draws, exact: bool) -> None:
        super().__init__(request)
        self._draws = draws
        self._exact = exact

    def blocks(self, sites: Sites) -> Blocks:
        for at_step, draws, is_few in by_step(self.request, self._draws, sites, _FORECAST_SEED):
            predictor = IntegratedPredictor.of(self.request, draws, exact=self._exact or is_few)
            assert predictor is not None  # a Gaussian response can always be integrated
            for members, block in predictor.blocks(sites[at_step]):
                yield at_step[members], block


class _WithDraws(BasePredictor):
    """Adds the draws that are to be kept to an integrated prediction."""

    def __init__(self, integrated: BasePredictor, sampling: SamplingPredictor) -> None:
        super().__init__(integrated.request)
        self._integrated = integrated
        self._sampling = sampling

    def blocks(self, sites: Sites) -> Blocks:
        count = self.request.extras.keep_draws
        kept: Array | None = None
        for members, sample in self._sampling.sample(sites):
            if kept is None:
                kept = np.empty((count, len(sample.values), len(sites)), sample.values.dtype)
            kept[..., members] = kept_draws(sample, count)
        for block_members, block in self._integrated.blocks(sites):
            assert kept is not None
            yield block_members, replace(block, kept_draws=kept[..., block_members])
