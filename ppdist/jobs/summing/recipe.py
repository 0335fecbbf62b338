"""How a worker comes by the two predictors of a total: one for its mean, and one for its joint draws."""

import functools
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, replace

import numpy as np

from ppdist.core.jit import Array
from ppdist.jobs.mapping.recipe import BUILDING, Recipe
from ppdist.prediction.base import BasePredictor, SamplingPredictor
from ppdist.prediction.interpolation.snapping import with_few_kernels
from ppdist.prediction.outputs.extras import Extras
from ppdist.prediction.request import PredictionRequest
from ppdist.prediction.simulation.pathwise import Simulation
from ppdist.prediction.timed import sampling_predictor

# A total's SD may be a hundredth of a pixel's, so its joint draws get a tighter tolerance, in a pixel's SDs.
_JOINT_TOLERANCE = 0.002
# The joint draws give only a total's spread, whose Monte Carlo error is 3% at 500 draws. These round numbers of nodes
# of the kernel's parameters add far less.
_FEWEST_NODES = 8
_MOST_NODES = 32


@dataclass(frozen=True)
class TotalsRecipe:
    """The arguments for one slice of the totals. They come with every task, and the results are cached."""

    map: Recipe  # for all slices, so that those which can share the predictor of the means do
    slice: int
    spacing: float  # of the pixels, in the embedding space
    applicability: bool = False

    def request(self) -> PredictionRequest:
        return self.map.request().slices[self.slice]

    def are_inapplicable(self, by_time: Sequence[Mapping[str, Array]], count: int) -> Array:
        """Flag the sites that are outside the area of applicability at any time, if that is wanted."""
        if not self.applicability:
            return np.zeros(count, bool)
        with BUILDING:
            applicability = self.map.fit().applicability
        return np.any([applicability.at(data, count)[:, 1] for data in by_time], axis=0)

    def predictors(self) -> tuple[BasePredictor, SamplingPredictor]:
        quantity = self.request().needs.same_mean_as or self.map.quantity
        _, for_means = replace(self.map, quantity=quantity, extras=Extras()).predictors()[self.slice]
        with BUILDING:
            return for_means, _joint_predictor(self, for_means.node_count)


@functools.lru_cache(maxsize=2)
def _joint_predictor(recipe: TotalsRecipe, node_count: int | None) -> SamplingPredictor:
    """`node_count` is that which the map has found to be enough, if it has found one."""
    fit = recipe.map.fit()
    request = recipe.request()

    def simulate(submodel: str) -> Simulation | None:
        own = fit.submodels[submodel]
        if not Simulation.is_needed(request.parts.get(submodel, request)):
            return None
        return Simulation(
            recipe.spacing, own.columns if Simulation.needs_plots(own.model) and not own.confidential else None
        )

    draws = fit.draws.thin(recipe.map.draws)
    if not request.extras.keep_draws:  # kept draws are not recentred, and so stay whole
        draws = with_few_kernels(draws, min(max(node_count or _MOST_NODES, _FEWEST_NODES), _MOST_NODES))
    return sampling_predictor(
        request, draws, seed=recipe.map.seed, exact=False, tolerance=_JOINT_TOLERANCE, simulate=simulate
    )
