"""Which predictor serves a subject: one for all sites, one for each step, or two whose draws are subtracted."""

from collections.abc import Iterator

import numpy as np

from ppdist.core.jit import Array
from ppdist.model.families.quantity import Sample
from ppdist.prediction.draws import Draws
from ppdist.prediction.interpolation.over_space import LARGEST, Locate
from ppdist.prediction.kriging.dynamic import at_steps
from ppdist.prediction.kriging.temporal_coupling import TemporalCoupling
from ppdist.prediction.predictor import Predictor
from ppdist.prediction.request import PredictionRequest, Terms
from ppdist.prediction.sampling import Samples, Sampling
from ppdist.prediction.simulation.pathwise import Joining

_FEW_SITES = 1500  # for which the direct formula is quicker than setting a shortcut up
_HELD_VALUES = 8_500_000  # of the first time of a change


def predictors_of(
    request: PredictionRequest, draws: Draws, *, seed: int, exact: bool, joining: Joining | None = None
) -> list[tuple[PredictionRequest, Sampling]]:
    """Each slice of a map with its own. Over a space-time kernel, pixels bring their time, so one serves all."""
    first, *others = request.slices
    found: list[Sampling] = [predictor_of(first, draws, seed=seed, exact=exact, joining=joining)]
    shared = joining is None and not request.model.variation.is_dynamic
    found += [
        found[0] if shared else predictor_of(each, draws, seed=seed, exact=exact, joining=joining) for each in others
    ]
    return list(zip(request.slices, found, strict=True))


def predictor_of(
    request: PredictionRequest, draws: Draws, *, seed: int, exact: bool, joining: Joining | None = None
) -> "Predictor | BySteps | Change":
    """For the subject's one time, or the change between its two. If it has none, each site has its own."""
    model, steps, times = request.model, request.model.variation.steps, request.times
    if steps is not None and not times:
        return BySteps(request, draws, seed, exact)
    each = (
        [draws] * (1 + request.change)
        if steps is None
        else at_steps(model, draws, steps.index(np.array(times)).tolist(), seed)
    )
    tie = TemporalCoupling.between(model, draws, times, seed) if request.change else None
    backwards = tie is not None and tie.is_backwards
    if tie is not None and backwards:
        tie, each, times = tie.reversed(), each[::-1], times[::-1]
    joints = [None] * len(each) if joining is None else joining(model, each, times, seed, tie)
    free = Predictor(request, each[0], seed=seed, exact=exact, joint=joints[0])
    if tie is None:
        return free
    tied = Predictor(request, each[1], seed=tie.own_seed, exact=exact, joint=joints[1], tie=tie)
    return Change(tied, free, len(draws)) if backwards else Change(free, tied, len(draws))


class BySteps(Sampling):
    """For sites of a dynamic model."""

    def __init__(self, request: PredictionRequest, draws: Draws, seed: int, exact: bool) -> None:
        super().__init__(request)
        self._draws, self._seed, self._exact = draws, seed, exact

    def _groups(self, terms: Terms) -> Iterator[tuple[Array, Predictor]]:
        assert terms.steps is not None
        for step in np.unique(terms.steps).tolist():
            rows = np.flatnonzero(terms.steps == step)
            (draws,) = at_steps(self.request.model, self._draws, [step], self._seed)
            yield rows, Predictor(self.request, draws, seed=self._seed, exact=self._exact or len(rows) < _FEW_SITES)

    def sample_sites(self, sites: Array, terms: Terms, keys: Array) -> Samples:
        for rows, predictor in self._groups(terms):
            yield from (
                (rows[own], each) for own, each in predictor.sample_sites(sites[:, rows], terms[rows], keys[rows])
            )

    def moments(
        self, sites: Array, terms: Terms, without: Array | None, keys: Array
    ) -> Iterator[tuple[Array, Array, Array]]:
        for rows, predictor in self._groups(terms):
            for own, means, loads in predictor.moments(sites[:, rows], terms[rows], None, keys[rows]):
                yield rows[own], means, loads


class Change(Sampling):
    """From one time to another, draw by draw."""

    def __init__(self, first: Predictor, second: Predictor, draws: int) -> None:
        super().__init__(first.request)
        self._first, self._second, self._shape = first, second, (len(self.layout.labels) or 1, draws)

    def sample_sites(self, sites: Array, terms: Terms, keys: Array) -> Samples:
        assert terms.before is not None
        for own in self._pieces(np.arange(len(keys))):
            first = self._first.sample_sites(sites[:, own], terms.before[own], keys[own])
            yield own, self._between(first, self._second.sample_sites(sites[:, own], terms[own], keys[own]), own)

    def sample_pixels(self, rows: Array, columns: Array, locate: Locate, terms: Terms) -> Samples:
        assert terms.before is not None
        squares = self.keys_of(rows // LARGEST, columns // LARGEST)
        for square in np.unique(squares):
            for own in self._pieces(np.flatnonzero(squares == square)):
                at = rows[own], columns[own], locate
                first = self._first.sample_pixels(*at, terms.before[own])
                yield own, self._between(first, self._second.sample_pixels(*at, terms[own]), own)

    def _pieces(self, members: Array) -> list[Array]:
        size = max(_HELD_VALUES // self._shape[0] // self._shape[1], 1)
        return [members[start : start + size] for start in range(0, len(members), size)]

    def _between(self, first: Samples, second: Samples, own: Array) -> Sample:
        values = np.empty((self._shape[0], len(own), self._shape[1]))
        for members, each in first:
            values[:, members] = each.values
        with np.errstate(over="ignore", invalid="ignore"):
            for members, each in second:
                values[:, members] = each.values - values[:, members]
        return Sample(values)
