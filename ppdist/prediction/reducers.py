"""From the draws of a block of sites to the variables of a map."""

from dataclasses import dataclass, replace
from typing import Protocol

import numpy as np
from scipy.special import entr

from ppdist.core.jit import Array
from ppdist.core.moments import summarise_sorted
from ppdist.model.subject import COEFFICIENTS, Subject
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
    dimension: str | None = None
    labels: tuple[str, ...] = ()

    @property
    def layout(self) -> Layout:
        quantiles = {f"q{level:g}": f"{level:g}% quantile" for level in _PERCENTILES}
        meanings = {"mean": "mean", "sd": "standard deviation", **quantiles}
        variables = (Variable(name, f"{what} of {self.of}", bool(self.labels)) for name, what in meanings.items())
        return Layout(tuple(variables), self.dimension, self.labels)

    def __call__(self, sample: Sample) -> Array:
        draws = sample.values.reshape(-1, sample.values.shape[2])
        draws.sort(axis=1)  # NumPy's sort is vectorised, and Numba's is not
        bands = summarise_sorted(draws, np.array(_PERCENTILES) / 100).reshape(-1, *sample.values.shape[:2])
        if sample.count_moments is not None:
            counted = bands[:, : sample.count_moments.shape[1]]
            counted[:2], counted[2:] = sample.count_moments, np.round(counted[2:])
        return bands.reshape(-1, bands.shape[2])


@dataclass(frozen=True)
class Classification:
    """The summary of each class's probability, and then what the mean probabilities say together."""

    summary: Summary

    @property
    def layout(self) -> Layout:
        winner = Variable(MOST_LIKELY, "class with the highest mean probability")
        entropy = Variable("entropy", "entropy of the mean probabilities, in nats")
        return replace(self.summary.layout, variables=(*self.summary.layout.variables, winner, entropy))

    def __call__(self, sample: Sample) -> Array:
        bands = self.summary(sample)
        means = bands[: len(sample.values)]
        return np.vstack([bands, np.take(self.layout.codes, means.argmax(axis=0)), entr(means).sum(axis=0)])


def reducer_of(subject: Subject) -> Reducer:
    loading = subject.model.loading
    if subject.quantity == COEFFICIENTS:
        parts = ((layer.class_label, layer.outcome, layer.coefficient) for layer in loading.layers)
        return Summary("the coefficient", "coefficient", tuple(",".join(filter(None, each)) for each in parts))
    if classes := subject.model.family.classes:
        return Classification(Summary("the class's probability", "class", classes))
    words = {"probability": "the probability", "rate": "the expected count for one unit of exposure"}
    of, outcomes = words.get(subject.quantity, f"a new {subject.quantity}"), (*loading.outcomes, *subject.derived_texts)
    return Summary(of, "outcome", outcomes) if len(outcomes) > 1 else Summary(of)


def blank_undefined(bands: Array, subject: Subject) -> tuple[Array, Array]:
    """Set to NaN, in (bands, ...), all of a site that is not finite; for a derived outcome, only that outcome.

    Returns where sites are left, and where those lack a derived outcome.
    """
    count = len(subject.derived)
    by_label = bands.reshape(-1, len(subject.model.loading.outcomes) + count if count else 1, *bands.shape[1:])
    finite = np.asarray(np.isfinite(by_label).all(axis=0))
    kept = np.asarray(finite[: len(finite) - count].all(axis=0))
    by_label[:, ~(finite & kept)] = np.nan
    return kept, kept & ~finite.all(axis=0)
