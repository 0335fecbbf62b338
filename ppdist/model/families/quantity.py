"""What can be predicted of a response, and how draws of the linear predictors turn into draws of it."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace
from typing import NamedTuple, Protocol

import numpy as np

from ppdist.core.draws import noise, variates
from ppdist.core.jit import Array
from ppdist.model.families.marginals import Marginal
from ppdist.model.formula.parsing import Formula
from ppdist.model.formula.responses import Response

OBSERVATION = "observation"
MEAN = "mean"


@dataclass(frozen=True)
class Sample:
    """Predictive draws at a block of sites."""

    values: Array  # (labels, sites, draws), where the labels are outcomes, classes or coefficients
    # For counts, their exact mean and SD given the draws of the parameters, as (2, outcomes, sites).
    count_moments: Array | None = None


class SiteFacts(NamedTuple):
    """What a converter may need to know of each site, besides its linear predictors."""

    keys: Array  # which select its noise
    sizes: Array  # its number of trials, or its area if the quantity `uses_area`
    precisions: Array | None = None  # (sites, draws): what the dispersion is divided by, if the noise is unequal

    def dispersions(self, dispersion: Array) -> Array:
        """From the (draws,) dispersion to that at the sites. It is (sites, draws) only if it differs between them."""
        return dispersion if self.precisions is None else dispersion / self.precisions


class Converter(Protocol):
    def __call__(self, linear: Array, sites: SiteFacts) -> Sample:
        """Turn (predictors, sites, draws) linear predictors, which may be overwritten, into draws of a quantity."""


@dataclass(frozen=True)
class FamilyDraws:
    """The posterior draws of a family's own parameters, with all else that a converter may need."""

    formulas: Sequence[Formula]  # one for each outcome
    parameters: Sequence[Array]  # for each outcome, the (parameters, draws) values of `Family.parameters`
    nugget_variances: Array  # (outcomes, draws); zero in a family without a nugget
    seed: int

    @property
    def dispersion(self) -> list[Array]:
        """Each outcome's draws of the first parameter, or zeros in a family without any."""
        return [own[0] if len(own) else np.zeros(own.shape[1]) for own in self.parameters]

    def of_outcome(self, outcome: int) -> "FamilyDraws":
        """The draws of one outcome alone, with noise that is independent of the others'."""
        own = slice(outcome, outcome + 1)
        seed = noise.derived_seed(self.seed, f"outcome {outcome}")
        return replace(
            self,
            formulas=self.formulas[own],
            parameters=self.parameters[own],
            nugget_variances=self.nugget_variances[own],
            seed=seed,
        )


@dataclass(frozen=True)
class Quantity:
    """One thing that can be mapped or summed, with what it needs at each site."""

    name: str
    meaning: str  # completes "the mean of ..." in a map's metadata
    converter: Callable[[FamilyDraws], Converter]
    # Gives the distribution of the outcome with this number from that of its linear predictor. Without it, or
    # `is_joint`, a prediction samples the converter's draws.
    marginal: Callable[[FamilyDraws, int], Marginal] | None = None
    is_joint: bool = False  # whether the converter takes all linear predictors together, and adds no noise of its own
    same_mean_as: str | None = None  # for a quantity that only totals use, the one whose map has the same means
    uses_offset: bool = True  # false for a quantity that is for one unit of exposure
    uses_trials: bool = False
    uses_area: bool = False  # each pixel's area is its exposure
    adds_nugget: bool = False  # the linear predictors come with a new observation's nugget
    uses_noise: bool = False  # whether it depends on a site's dispersion or nugget
    integrates_unequal_noise: bool = True  # whether its `marginal` still serves where that differs between sites
    # Gives (predictors, draws) constants. If so, the converter takes the one linear predictor plus each of them.
    shifts: Callable[[FamilyDraws], Array] | None = None
    scale: str = "value"  # the key in `Family.ranges` of the plots' values that it can be compared with, if any
    alternative: str | None = None  # a quantity that needs neither trials nor an exposure, for messages


@dataclass(frozen=True)
class Inverted:
    """Applies each outcome's inverse link or inverse transform. With none, it passes the linear predictors on."""

    inverses: Sequence[Response] = ()

    def __call__(self, linear: Array, sites: SiteFacts) -> Sample:
        for inverse, values in zip(self.inverses, linear, strict=False):
            inverse.invert(values)
        return Sample(linear)


def normal_scores(like: Array, keys: Array, seed: int, use: int, outcome: int) -> Array:
    """Standard normal noise in the (sites, draws) shape of `like`. Each `use` and outcome has a stream of its own."""
    scores = np.zeros_like(like)
    noise.add_noise(scores, np.ones_like(like), keys, noise.stream_of(seed, use, outcome))
    return scores


def log_gammas(shapes: Array, keys: Array, seed: int, number: int) -> Array:
    """The logs of gamma variables with these (sites, draws) shapes and the rate 1. Each `number` has its own stream."""
    stream = noise.stream_of(seed, noise.DISPERSION, number)
    return variates.log_gammas(np.array(shapes, np.float64, order="C"), keys, stream)
