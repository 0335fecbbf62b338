"""From the draws of a block of sites to the variables of a map."""

from dataclasses import dataclass
from typing import Protocol

import numpy as np
from scipy.special import entr

from ppdist.core.jit import Array
from ppdist.core.moments import summarise_sorted
from ppdist.model.subject import Subject
from ppdist.prediction.layout import MOST_LIKELY, Layout, Variable
from ppdist.prediction.quantities import Sample

_PERCENTILES = (2.5, 50, 97.5)


class Reducer(Protocol):
    @property
    def layout(self) -> Layout: ...

    def __call__(self, sample: Sample) -> Array:
        """(bands, sites). It may overwrite the sample."""


@dataclass(frozen=True)
class Summary:
    of: str  # what the draws are, in words
    classes: tuple[str, ...] = ()

    @property
    def layout(self) -> Layout:
        quantiles = {f"q{level:g}": f"{level:g}% quantile" for level in _PERCENTILES}
        meanings = {"mean": "mean", "sd": "standard deviation", **quantiles}
        variables = (Variable(name, f"{what} of {self.of}", bool(self.classes)) for name, what in meanings.items())
        return Layout(tuple(variables), self.classes)

    def __call__(self, sample: Sample) -> Array:
        draws = sample.values.reshape(-1, sample.values.shape[2])
        draws.sort(axis=1)  # NumPy's sort is vectorised, and Numba's is not
        bands = summarise_sorted(draws, np.array(_PERCENTILES) / 100).reshape(-1, sample.values.shape[1])
        if sample.count_moments is not None:
            bands[:2], bands[2:] = sample.count_moments, np.round(bands[2:])
        return bands


@dataclass(frozen=True)
class Classification:
    """The summary of each class's probability, and then what the mean probabilities say together."""

    summary: Summary

    @property
    def layout(self) -> Layout:
        winner = Variable(MOST_LIKELY, "class with the highest mean probability")
        entropy = Variable("entropy", "entropy of the mean probabilities, in nats")
        return Layout((*self.summary.layout.variables, winner, entropy), self.summary.classes)

    def __call__(self, sample: Sample) -> Array:
        bands = self.summary(sample)
        means = bands[: len(sample.values)]
        return np.vstack([bands, np.take(self.layout.codes, means.argmax(axis=0)), entr(means).sum(axis=0)])


def reducer_of(subject: Subject) -> Reducer:
    if classes := subject.model.family.classes:
        return Classification(Summary("the class's probability", classes))
    words = {"probability": "the probability", "rate": "the expected count for one unit of exposure"}
    return Summary(words.get(subject.quantity, f"a new {subject.quantity}"))
