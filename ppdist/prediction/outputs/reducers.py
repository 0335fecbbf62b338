"""From the predictive distribution at a block of sites to the variables of a map or a table.

An output is a subclass of `Reducer` with a line in `REDUCERS`. Maps, stores, GeoTIFFs and tables follow the `Layout`
that the reducers declare. If the output has an option, that is a field of `Extras` and a keyword of each job that
offers it.
"""

import abc
from dataclasses import dataclass

import numpy as np
from scipy.special import entr

from ppdist.core.jit import Array
from ppdist.model.formula.levels import codes_of
from ppdist.prediction.outputs.distribution import Block
from ppdist.prediction.outputs.extras import Extras
from ppdist.prediction.outputs.layout import APPLICABLE, DISSIMILARITY, MOST_LIKELY, Description, Layout, Variable


@dataclass(frozen=True)
class Reducer(abc.ABC):
    """One output: the variables that it adds to a prediction, and their values."""

    description: Description  # of what is predicted
    extras: Extras

    @abc.abstractmethod
    def variables(self) -> list[Variable]:
        """Its variables. There are none if it was not asked for, or does not apply to what is predicted."""

    @abc.abstractmethod
    def bands(self, block: Block) -> Array:
        """The values of its variables in order, as (..., sites). A variable's axes are its draws, then its labels."""

    def statistic(self, name: str, meaning: str, draws: int = 0) -> Variable:
        """Declare a variable that has a value for each label. Its `meaning` is followed by "of" and the quantity's."""
        return Variable(name, f"{meaning} of {self.description.meaning}", bool(self.description.labels), draws)


class MomentsAndQuantiles(Reducer):
    def variables(self) -> list[Variable]:
        percents = [f"{100 * level:.10g}" for level in self.extras.quantiles]
        quantiles = [self.statistic(f"q{percent}", f"{percent}% quantile") for percent in percents]
        return [self.statistic("mean", "mean"), self.statistic("sd", "standard deviation"), *quantiles]

    def bands(self, block: Block) -> Array:
        return block.distribution.summary()


class Exceedance(Reducer):
    def variables(self) -> list[Variable]:
        thresholds = [f"{threshold:.10g}" for threshold in self.extras.exceed]
        return [self.statistic(f"p_above_{threshold}", f"probability above {threshold}") for threshold in thresholds]

    def bands(self, block: Block) -> Array:
        return np.array([block.distribution.probability_above(threshold) for threshold in self.extras.exceed])


class KeptDraws(Reducer):
    """Raw draws, evenly spread over all that are made."""

    def variables(self) -> list[Variable]:
        return [self.statistic("draws", "draws", self.extras.keep_draws)] if self.extras.keep_draws else []

    def bands(self, block: Block) -> Array:
        assert block.kept_draws is not None
        return block.kept_draws


class MostLikelyClass(Reducer):
    """The class with the highest mean probability, as its code, and the entropy of the mean probabilities."""

    def variables(self) -> list[Variable]:
        if not self.description.holds_class_probabilities:
            return []
        return [
            Variable(MOST_LIKELY, "class with the highest mean probability"),
            Variable("entropy", "entropy of the mean probabilities, in nats"),
        ]

    def bands(self, block: Block) -> Array:
        probabilities = block.distribution.moments()[0]
        codes = np.take(codes_of(self.description.labels), probabilities.argmax(axis=0))
        return np.array([codes, entr(probabilities).sum(axis=0)])


class CovariatesOutside(Reducer):
    def variables(self) -> list[Variable]:
        return [Variable("outside", "number of covariates outside the plots' range")] if self.extras.outside else []

    def bands(self, block: Block) -> Array:
        assert block.outside is not None
        return block.outside


class AreaOfApplicability(Reducer):
    def variables(self) -> list[Variable]:
        if not self.extras.applicability:
            return []
        return [
            Variable(DISSIMILARITY, "dissimilarity of the covariates from those of the most similar plot"),
            Variable(APPLICABLE, "1 inside the area of applicability, and 0 outside it"),
        ]

    def bands(self, block: Block) -> Array:
        assert block.dissimilarity is not None
        index, is_beyond = block.dissimilarity.T
        return np.array([index, 1 - is_beyond])


# Their order is that of a map's bands, which is part of the stored format.
REDUCERS: tuple[type[Reducer], ...] = (
    MomentsAndQuantiles,
    Exceedance,
    KeptDraws,
    MostLikelyClass,
    CovariatesOutside,
    AreaOfApplicability,
)


class Reduction:
    """All the reducers that apply to a prediction, as one function from a block to its (bands, sites) values."""

    def __init__(self, description: Description, extras: Extras) -> None:
        candidates = [kind(description, extras) for kind in REDUCERS]
        self._reducers = [reducer for reducer in candidates if reducer.variables()]
        variables = tuple(variable for reducer in self._reducers for variable in reducer.variables())
        self.layout = Layout(variables, description.dimension, description.labels)

    def __call__(self, block: Block) -> Array:
        parts = [reducer.bands(block) for reducer in self._reducers]
        bands = [part.reshape(-1, part.shape[-1]) for part in parts]
        return bands[0] if len(bands) == 1 else np.vstack(bands)


def blank_undefined(bands: Array, layout: Layout, derived_count: int) -> tuple[Array, Array]:
    """Set all of a site to NaN if any of its values is not finite. For a derived outcome, blank only that outcome.

    `bands` is contiguous, of shape (bands, ...), and for one time. The last `derived_count` labels are derived.
    Returns flags for the sites that are left, and for those of them that lack a derived outcome.
    """
    label_count = len(layout.labels) or 1
    site_shape = bands.shape[1:]
    parts = [
        (variable, values.reshape(-1, label_count if variable.labelled else 1, *site_shape))
        for variable, values in layout.split(bands)
    ]
    finite = np.ones((label_count, *site_shape), bool)
    for _, values in parts:
        finite &= np.isfinite(values).all(axis=0)
    predicted = np.asarray(finite[: label_count - derived_count].all(axis=0))
    if finite.all():
        return predicted, ~predicted
    for variable, values in parts:
        np.copyto(values, np.nan, where=~(finite & predicted) if variable.labelled else ~predicted)
    return predicted, predicted & ~finite.all(axis=0)
