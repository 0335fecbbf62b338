"""The predictive distribution of a quantity at each site, by integration over that of its one linear predictor."""

import abc
import functools
import math
from collections.abc import Callable

import numpy as np

from ppdist.core.distributions.near_normal import Levels, Moments, NearNormal
from ppdist.core.jit import Array
from ppdist.model.formula.responses import Response
from ppdist.model.formula.transforms import RESPONSES

_LARGEST_PREDICTOR = 1e30  # a round number that stands for infinity in a search


class Marginal(abc.ABC):
    """The methods take the linear predictor's distribution, and each site's number of trials or precision."""

    response: Response  # from the linear predictor to the quantity, or to its expectation
    # The draws of one more parameter that the quantity depends on, less their mean. See `parameter_slope`.
    parameter: Array | None = None

    def parameter_slope(self, eta: Array) -> Array | float:
        """The step in the linear predictor that stands for one unit of the `parameter`, around these values of it."""
        return 0.0

    @abc.abstractmethod
    def moments(self, eta: NearNormal, sizes: Array) -> Moments:
        """The mean and the variance at each site."""

    @abc.abstractmethod
    def quantiles(self, eta: NearNormal, sizes: Array, levels: Levels) -> Array:
        """The (levels, sites) quantiles."""

    @abc.abstractmethod
    def probability_above(self, eta: NearNormal, sizes: Array, threshold: float) -> Array:
        """The probability at each site of exceeding a threshold."""


class Increasing(Marginal):
    """A quantity that is an increasing function of the linear predictor, and so has that function of its quantiles."""

    def __init__(self, response: Response) -> None:
        self.response = response

    def moments(self, eta: NearNormal, sizes: Array) -> Moments:
        return eta.pooled(self.response.moments(eta))

    def quantiles(self, eta: NearNormal, sizes: Array, levels: Levels) -> Array:
        quantiles = eta.quantiles(levels)
        self.response.invert(quantiles)
        return quantiles

    def probability_above(self, eta: NearNormal, sizes: Array, threshold: float) -> Array:
        return eta.probability_above(_crossing(self.response.invert, threshold))


IDENTITY = Increasing(RESPONSES["identity"])  # of a quantity that is the linear predictor itself


@functools.lru_cache(maxsize=1024)
def _crossing(invert: Callable[[Array], object], threshold: float) -> float:
    """The linear predictor beyond which an increasing function exceeds a threshold, by bisection on its asinh."""
    high = math.asinh(_LARGEST_PREDICTOR)
    low = -high
    for _ in range(64):
        middle = (low + high) / 2
        value = np.array([math.sinh(middle)])
        with np.errstate(all="ignore"):
            invert(value)
        if value[0] > threshold:
            high = middle
        else:
            low = middle
    return math.sinh(high)
