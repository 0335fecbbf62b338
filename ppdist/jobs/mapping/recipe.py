"""How a worker comes by the predictor for a map or a total, without being sent the posterior."""

import functools
import threading
from dataclasses import dataclass, field

from ppdist.errors import InputError
from ppdist.io.stores.posterior_store import StoredFit
from ppdist.io.stores.store import Store
from ppdist.prediction.checks.plausibility import Plausibility
from ppdist.prediction.outputs.derived import Derived
from ppdist.prediction.outputs.extras import Extras
from ppdist.prediction.request import PredictionRequest
from ppdist.prediction.sampling import BasePredictor
from ppdist.prediction.simulation.pathwise import Simulation
from ppdist.prediction.timed import predictors_of

_BUILDING = threading.Lock()  # so that a worker's threads wait for one predictor, and do not each build their own


@dataclass(frozen=True)
class Recipe:
    """The arguments from which a worker builds its predictor. They come with every tile, and the result is cached."""

    posterior: Store
    fingerprint: str  # of the fit that the job was planned for
    # The fields of the `PredictionRequest`, without its model.
    quantity: str
    derived: tuple[Derived, ...]
    extras: Extras
    times: tuple[float, ...]
    change: bool

    draws: int
    seed: int
    exact: bool = False
    spacing: float | None = None  # of the pixels, if each draw is to hold for all of them together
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
            draws=draws,
            seed=seed,
        )

    def predictors(self) -> list[tuple[PredictionRequest, BasePredictor]]:
        """Each slice of the request, with its predictor."""
        with _BUILDING:
            return _follow(self)


@functools.lru_cache(maxsize=2)
def _follow(recipe: Recipe) -> list[tuple[PredictionRequest, BasePredictor]]:
    fit = StoredFit.open(recipe.posterior)
    if fit.fingerprint != recipe.fingerprint:
        raise InputError(f"{recipe.posterior.location} has changed since it was opened. Open it again.")
    request = PredictionRequest(fit.model, recipe.quantity, recipe.derived, recipe.extras, recipe.times, recipe.change)
    simulation = None
    if recipe.spacing is not None and Simulation.is_needed(request):
        uses_plots = Simulation.needs_plots(fit.model) and not fit.confidential
        simulation = Simulation(recipe.spacing, fit.columns if uses_plots else None)
    draws = fit.draws.thin(recipe.draws)
    return predictors_of(request, draws, seed=recipe.seed, exact=recipe.exact, simulation=simulation)
