"""From the draws of a block of sites to the variables of a map."""

from dataclasses import dataclass, field, replace
from typing import Protocol

import numpy as np
from scipy.special import entr

from ppdist.core.draws.selection import summarise
from ppdist.core.jit import Array
from ppdist.model.families.quantity import Sample
from ppdist.prediction.outputs.extras import Extras
from ppdist.prediction.outputs.layout import MOST_LIKELY, OUTSIDE, Layout, Variable
from ppdist.prediction.request import COEFFICIENTS, CORRELATION, PredictionRequest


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
    extras: Extras = field(default_factory=Extras)

    @property
    def layout(self) -> Layout:
        extras, labelled = self.extras, bool(self.labels)
        meanings = {"mean": "mean", "sd": "standard deviation"}
        meanings |= {name: f"{name[1:]}% quantile" for name in extras.quantile_names}
        meanings |= {name: f"probability above {name.rpartition('_')[2]}" for name in extras.exceed_names}
        variables = [Variable(name, f"{what} of {self.of}", labelled) for name, what in meanings.items()]
        variables += [Variable("draws", f"draws of {self.of}", labelled, extras.keep_draws)] * (extras.keep_draws > 0)
        return Layout(tuple(variables), self.dimension, self.labels)

    def __call__(self, sample: Sample) -> Array:
        extras, shape = self.extras, sample.values.shape
        draws = sample.values.reshape(-1, shape[2])
        more = [np.count_nonzero(draws > threshold, axis=1)[None] / shape[2] for threshold in extras.exceed]
        more += [draws.T[extras.kept(shape[2])]] * (extras.keep_draws > 0)
        bands = summarise(draws, np.array(extras.quantiles), ties=sample.count_moments is not None)
        if sample.count_moments is not None:
            counted = bands.reshape(-1, *shape[:2])[:, : sample.count_moments.shape[1]]
            counted[:2], counted[2:] = sample.count_moments, np.round(counted[2:])
        return (np.vstack([bands, *more]) if more else bands).reshape(-1, shape[1])


@dataclass(frozen=True)
class _Classification:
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


def summary_of(request: PredictionRequest) -> Summary:
    summary, clock = _summary_at_a_time(request), request.model.clock
    if clock is None or not request.change:
        return summary
    return replace(summary, of="the change from {} to {} in ".format(*clock.labels(request.times)) + summary.of)


def _summary_at_a_time(request: PredictionRequest) -> Summary:
    loading, extras = request.model.loading, request.extras
    if request.quantity == CORRELATION:
        pairs = tuple(f"{row},{column}" for j, row in enumerate(loading.outcomes) for column in loading.outcomes[:j])
        return Summary("the correlation between the spatial effects", "pair", pairs, extras)
    if request.quantity == COEFFICIENTS:
        parts = ((layer.class_label, layer.outcome, layer.coefficient) for layer in loading.layers)
        return Summary("the coefficient", "coefficient", tuple(",".join(filter(None, each)) for each in parts), extras)
    of = request.needs.meaning
    if request.model.family.classes:
        if request.is_latent:
            return Summary(of, "logit", loading.classes, extras)
        return Summary(of, "class", request.model.family.classes, extras)
    outcomes = (*loading.outcomes, *request.derived_texts)
    return Summary(of, "outcome", outcomes, extras) if len(outcomes) > 1 else Summary(of, extras=extras)


def reducer_of(request: PredictionRequest) -> Reducer:
    summary = summary_of(request)
    return _Classification(summary) if summary.dimension == "class" and not request.change else summary


def layout_of(request: PredictionRequest) -> Layout:
    """The reducer's, and then what comes from the covariates alone; for a map, at each of its times."""
    layout, flags = reducer_of(request).layout, Variable(OUTSIDE, "number of covariates outside the plots' range")
    if request.model.clock and request.times and not request.change:
        labels, values = request.model.clock.labels(request.times), request.model.clock.coordinate(request.times)
        layout = replace(layout, times=tuple(labels), time_values=tuple(values))
    return replace(layout, variables=(*layout.variables, flags)) if request.extras.outside else layout


def blank_undefined(bands: Array, request: PredictionRequest) -> tuple[Array, Array]:
    """Set to NaN, in (bands, ...), all of a site that is not finite; for a derived outcome, only that outcome.

    Returns where sites are left, and where those lack a derived outcome.
    """
    count, reduced = len(request.derived), bands[: len(bands) - request.extras.outside]
    by_label = reduced.reshape(-1, len(request.model.loading.outcomes) + count if count else 1, *bands.shape[1:])
    finite = np.asarray(np.isfinite(by_label).all(axis=0))
    kept = np.asarray(finite[: len(finite) - count].all(axis=0))
    by_label[:, ~(finite & kept)], bands[len(reduced) :, ~kept] = np.nan, np.nan
    return kept, kept & ~finite.all(axis=0)
