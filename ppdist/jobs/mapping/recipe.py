"""How a worker comes by the predictor for a map, without being sent the posterior."""

import functools
import threading
from dataclasses import dataclass, field, replace

from ppdist.errors import InputError
from ppdist.io.stores.posterior_store import StoredFit
from ppdist.io.stores.store import Store
from ppdist.prediction.base import BasePredictor
from ppdist.prediction.checks.plausibility import Plausibility
from ppdist.prediction.choice import for_each_slice, predictor_of
from ppdist.prediction.outputs.derived import Derived
from ppdist.prediction.outputs.extras import Extras
from ppdist.prediction.request import PredictionRequest
from ppdist.prediction.timed import sampling_predictor

BUILDING = threading.Lock()  # so that a worker's threads wait for one predictor, and do not each build their own
_SAMPLED_TOLERANCE = 0.001  # in predictive SDs: that of the maps which `is_sampled`


@dataclass(frozen=True)
class Recipe:
    """The arguments from which a worker builds its predictor. They come with every task, and the result is cached."""

    posterior: Store
    fingerprint: str  # of the fit that the job was planned for
    # The fields of the `PredictionRequest`, without its model.
    quantity: str
    derived: tuple[Derived, ...]
    extras: Extras
    times: tuple[float, ...]
    change: bool
    groupings: tuple[str, ...]

    draws: int
    seed: int
    exact: bool = False
    # Whether the map was begun by a release that sampled every pixel. Its other tiles are then made that way too.
    is_sampled: bool = False
    plausibility: Plausibility = field(default_factory=Plausibility)

    @classmethod
    def of(cls, fit: StoredFit, request: PredictionRequest, draws: int, seed: int) -> "Recipe":
        return cls(
            posterior=fit.store,
            fingerprint=fit.fingerprint,
            quantity=request.quantity,
            derived=request.derived,
            extras=request.extras,
            times=request.times,
            change=request.change,
            groupings=request.groupings,
            draws=draws,
            seed=seed,
        )

    def fit(self) -> StoredFit:
        return _open_fit(self.posterior, self.fingerprint)

    def request(self) -> PredictionRequest:
        fit = self.fit()
        fields = self.quantity, self.derived, self.extras, self.times, self.change, self.groupings
        return with_applicability(PredictionRequest(fit.model, *fields), fit)

    def predictors(self) -> list[tuple[PredictionRequest, BasePredictor]]:
        """Each slice of the request, with its predictor."""
        with BUILDING:
            return _predictors(self)


def with_applicability(request: PredictionRequest, fit: StoredFit) -> PredictionRequest:
    """Give a request the fit's area of applicability, if it asks for that."""
    if not request.extras.applicability:
        return request
    lacking = [name for name in fit.applicability.importance if name not in request.columns]
    if lacking:
        raise InputError(f"`applicability=True` needs all covariates, and this quantity reads no {lacking[0]!r}.")
    return replace(request, applicability=fit.applicability)


@functools.lru_cache(maxsize=2)
def _open_fit(posterior: Store, fingerprint: str) -> StoredFit:
    fit = StoredFit.open(posterior)
    if fit.fingerprint != fingerprint:
        raise InputError(f"{posterior.location} has changed since it was opened. Open it again.")
    return fit


@functools.lru_cache(maxsize=2)
def _predictors(recipe: Recipe) -> list[tuple[PredictionRequest, BasePredictor]]:
    draws = recipe.fit().draws

    def predictor(request: PredictionRequest) -> BasePredictor:
        if not recipe.is_sampled:
            return predictor_of(request, draws, recipe.draws, seed=recipe.seed, exact=recipe.exact)
        thinned = draws.thin(recipe.draws)
        return sampling_predictor(request, thinned, seed=recipe.seed, exact=recipe.exact, tolerance=_SAMPLED_TOLERANCE)

    return for_each_slice(recipe.request(), predictor)
