"""The predictors that sample: one for all sites, one for each time step, or several whose draws are combined."""

import functools
from collections.abc import Callable, Iterator, Sequence

import numpy as np

from ppdist.core.draws.noise import derived_seed
from ppdist.core.jit import Array
from ppdist.prediction.base import TOLERANCE, Moments, Samples, SamplingPredictor
from ppdist.prediction.draws import Draws
from ppdist.prediction.kriging.dynamic import at_steps
from ppdist.prediction.kriging.temporal_coupling import TemporalCoupling
from ppdist.prediction.pairs import ChangePredictor, ProductPredictor
from ppdist.prediction.predictor import Predictor
from ppdist.prediction.request import PredictionRequest
from ppdist.prediction.simulation.pathwise import Simulation
from ppdist.prediction.sites import Sites

_FINEST_SCALE = 1e-4  # in radii of the plots, below which the surfaces of a change are white: a round number
_FEW_SITES = 1500  # a round number, below which the direct formula is quicker than setting a shortcut up


def sampling_predictor(
    request: PredictionRequest,
    draws: Draws,
    *,
    seed: int,
    exact: bool,
    tolerance: float = TOLERANCE,
    simulate: Callable[[str], Simulation | None] = lambda submodel: None,
) -> SamplingPredictor:
    """The predictor for a request's one time, or for the change between its two. Without any, each site has its own.

    If `simulate` gives a simulation for the name of a submodel, each of its draws holds for all sites together.
    """
    if request.model.variation.steps is not None and not request.times:
        return StepwisePredictor(request, draws, seed, exact)

    def at_times(name: str, part: PredictionRequest) -> Sequence[SamplingPredictor]:
        predictor = functools.partial(Predictor, part, exact=exact, tolerance=tolerance)
        own_seed = derived_seed(seed, name) if name else seed
        own_draws = draws.submodels.get(name, draws)
        return (_for_change if request.change else _for_one_time)(predictor, part, own_draws, own_seed, simulate(name))

    predictors, *of_second_part = (at_times(*pair) for pair in (request.parts or {"": request}).items())
    for others in of_second_part:
        predictors = [ProductPredictor(request, *pair, len(draws)) for pair in zip(predictors, others, strict=True)]
    return ChangePredictor(request, predictors[0], predictors[1], len(draws)) if request.change else predictors[0]


def _for_one_time(
    predictor: Callable[..., Predictor],
    request: PredictionRequest,
    draws: Draws,
    seed: int,
    simulation: Simulation | None,
) -> list[Predictor]:
    model = request.model
    at_times = draws_at_times(request, draws, seed)
    paths = None if simulation is None else simulation.paths(model, draws, at_times, request.times, seed, None)[0]
    return [predictor(at_times[0], seed=seed, paths=paths)]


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


def _for_change(
    predictor: Callable[..., Predictor],
    request: PredictionRequest,
    draws: Draws,
    seed: int,
    simulation: Simulation | None,
) -> list[Predictor]:
    """The predictors for the first time and the second. One time's noise is free, and the other's is coupled to it."""
    model = request.model
    times = request.times
    at_times = draws_at_times(request, draws, seed)
    coupling = TemporalCoupling.between(model, draws, times, seed)
    is_backwards = coupling.is_backwards
    if is_backwards:
        coupling = coupling.reversed()
        at_times = at_times[::-1]
        times = times[::-1]
    if simulation is None and model.process.time_scale is not None:
        # Plots tie the two times together in a way that no coupling of each pixel's noise could follow.
        simulation = Simulation(_FINEST_SCALE * model.extent.radius)
    paths = [None, None] if simulation is None else simulation.paths(model, draws, at_times, times, seed, coupling)
    free = predictor(at_times[0], seed=seed, paths=paths[0])
    coupled = predictor(at_times[1], seed=coupling.own_seed, paths=paths[1], coupling=coupling)
    return [coupled, free] if is_backwards else [free, coupled]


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
        """As `Predictor.moments`. `without` numbers the plots within their own steps."""
        for at_step, predictor in self._by_step(sites):
            for members, means, loads in predictor.moments(
                sites[at_step], None if without is None else without[at_step]
            ):
                yield at_step[members], means, loads

    def _by_step(self, sites: Sites) -> Iterator[tuple[Array, Predictor]]:
        """The indices of the sites at each step, with the predictor for that step."""
        for at_step, draws, is_few in by_step(self.request, self._draws, sites, self._seed):
            yield at_step, Predictor(self.request, draws, seed=self._seed, exact=self._exact or is_few)
