"""The predictors that sample: one for all sites, one for each time step, or two whose draws are subtracted."""

import functools
from collections.abc import Callable, Iterator

import numpy as np

from ppdist.core.jit import Array
from ppdist.model.families.quantity import Sample
from ppdist.prediction.base import TOLERANCE, Moments, Samples, SamplingPredictor
from ppdist.prediction.draws import Draws
from ppdist.prediction.interpolation.over_space import LARGEST_SQUARE
from ppdist.prediction.kriging.dynamic import at_steps
from ppdist.prediction.kriging.temporal_coupling import TemporalCoupling
from ppdist.prediction.predictor import Predictor
from ppdist.prediction.request import PredictionRequest
from ppdist.prediction.simulation.pathwise import Simulation
from ppdist.prediction.sites import Sites

_FEW_SITES = 1500  # a round number, below which the direct formula is quicker than setting a shortcut up
# The most values that a change holds of its first time: just over one largest square of pixels with 500 draws.
_HELD_VALUES = 8_500_000


def sampling_predictor(
    request: PredictionRequest,
    draws: Draws,
    *,
    seed: int,
    exact: bool,
    tolerance: float = TOLERANCE,
    simulation: Simulation | None = None,
) -> "Predictor | StepwisePredictor | ChangePredictor":
    """The predictor for a request's one time, or for the change between its two. Without any, each site has its own.

    With a `simulation`, each draw holds for all sites together.
    """
    if request.model.variation.steps is not None and not request.times:
        return StepwisePredictor(request, draws, seed, exact)
    predictor = functools.partial(Predictor, request, exact=exact, tolerance=tolerance)
    if request.change:
        return _change_predictor(predictor, request, draws, seed, simulation)
    (at_time,) = draws_at_times(request, draws, seed)
    paths = None if simulation is None else simulation.paths(request.model, [at_time], request.times, seed, None)[0]
    return predictor(at_time, seed=seed, paths=paths)


def draws_at_times(request: PredictionRequest, draws: Draws, seed: int) -> list[Draws]:
    """The draws for the request's one time, or for each time of a change. Only a dynamic model's differ."""
    steps = request.model.variation.steps
    if steps is None:
        return [draws, draws] if request.change else [draws]
    return at_steps(request.model, draws, steps.index(np.array(request.times)).tolist(), seed)


def by_step(request: PredictionRequest, draws: Draws, sites: Sites, seed: int) -> Iterator[tuple[Array, Draws, bool]]:
    """For each step of a dynamic model: the indices of its sites, its draws, and whether the sites are few."""
    assert sites.steps is not None
    for step in np.unique(sites.steps).tolist():
        at_step = np.flatnonzero(sites.steps == step)
        yield at_step, at_steps(request.model, draws, [step], seed)[0], len(at_step) < _FEW_SITES


def _change_predictor(
    predictor: Callable[..., Predictor],
    request: PredictionRequest,
    draws: Draws,
    seed: int,
    simulation: Simulation | None,
) -> "ChangePredictor":
    """One time's noise is free, and the other's is coupled to it."""
    model = request.model
    times = request.times
    at_times = draws_at_times(request, draws, seed)
    coupling = TemporalCoupling.between(model, draws, times, seed)
    is_backwards = coupling.is_backwards
    if is_backwards:
        coupling = coupling.reversed()
        at_times = at_times[::-1]
        times = times[::-1]
    paths = [None, None] if simulation is None else simulation.paths(model, at_times, times, seed, coupling)
    free = predictor(at_times[0], seed=seed, paths=paths[0])
    coupled = predictor(at_times[1], seed=coupling.own_seed, paths=paths[1], coupling=coupling)
    if is_backwards:
        return ChangePredictor(coupled, free, len(draws))
    return ChangePredictor(free, coupled, len(draws))


class StepwisePredictor(SamplingPredictor):
    """Predicts from a dynamic model at sites that each have their own time, one step after another."""

    def __init__(self, request: PredictionRequest, draws: Draws, seed: int, exact: bool) -> None:
        super().__init__(request)
        self._draws = draws
        self._seed = seed
        self._exact = exact

    def sample(self, sites: Sites) -> Samples:
        for at_step, predictor in self._by_step(sites):
            for members, sample in predictor.sample(sites[at_step]):
                yield at_step[members], sample

    def moments(self, sites: Sites, without: Array | None = None) -> Moments:
        """As `Predictor.moments`. No residual of a dynamic model is kriged from the plots, so `without` is not used."""
        for at_step, predictor in self._by_step(sites):
            for members, means, loads in predictor.moments(sites[at_step]):
                yield at_step[members], means, loads

    def _by_step(self, sites: Sites) -> Iterator[tuple[Array, Predictor]]:
        """The indices of the sites at each step, with the predictor for that step."""
        for at_step, draws, is_few in by_step(self.request, self._draws, sites, self._seed):
            yield at_step, Predictor(self.request, draws, seed=self._seed, exact=self._exact or is_few)


class ChangePredictor(SamplingPredictor):
    """Predicts the difference from one time to another, draw by draw."""

    def __init__(self, first: Predictor, second: Predictor, draw_count: int) -> None:
        super().__init__(first.request)
        self._first = first
        self._second = second
        self._label_count = first.request.description.size
        self._draw_count = draw_count

    def sample(self, sites: Sites) -> Samples:
        size = max(_HELD_VALUES // self._label_count // self._draw_count, 1)
        for block in sites.places.blocks(LARGEST_SQUARE):
            for start in range(0, len(block), size):
                members = block[start : start + size]
                yield members, self._difference(sites[members])

    def _difference(self, sites: Sites) -> Sample:
        assert sites.before is not None
        values = np.empty((self._label_count, len(sites), self._draw_count))
        for members, sample in self._first.sample(sites.before):
            values[:, members] = sample.values
        with np.errstate(over="ignore", invalid="ignore"):
            for members, sample in self._second.sample(sites):
                values[:, members] = sample.values - values[:, members]
        return Sample(values)
