"""From draws of the linear predictors to draws of what is mapped."""

from collections.abc import Callable
from dataclasses import dataclass
from typing import Protocol

import numpy as np

from ppdist.core import counts, noise
from ppdist.core.jit import Array
from ppdist.model.family import CLASS_LIMIT
from ppdist.model.subject import Subject
from ppdist.prediction.draws import Draws


@dataclass(frozen=True)
class Sample:
    values: Array  # (classes or 1, sites, draws)
    # Of counts: their mean and SD, (2, sites), with each draw's own distribution summed over rather than sampled.
    count_moments: Array | None = None


class Quantity(Protocol):
    def __call__(self, linear: Array, keys: Array, trials: Array) -> Sample:
        """`linear` is (predictors, sites, draws), and may be overwritten. A site's key selects its noise."""


@dataclass(frozen=True)
class _Converted:
    """A Gaussian observation on its own scale, a probability, or a rate."""

    invert: Callable[[Array], object]

    def __call__(self, linear: Array, keys: Array, trials: Array) -> Sample:
        self.invert(linear)
        return Sample(linear)


@dataclass(frozen=True)
class _Shares:
    """The probabilities of the classes."""

    baseline: int

    def __call__(self, linear: Array, keys: Array, trials: Array) -> Sample:
        shares = np.insert(linear, self.baseline, 0, axis=0)
        shares -= shares.max(axis=0)
        np.exp(np.maximum(shares, -80, out=shares), out=shares)  # below that, float32 turns subnormal and slow
        shares /= shares.sum(axis=0)
        return Sample(shares)


@dataclass(frozen=True)
class _Counts:
    invert: Callable[[Array], object]
    binomial: bool
    dispersion: Array
    gammas: Array | None  # a negative binomial count is a Poisson one whose rate has a gamma factor
    seed: int

    def __call__(self, linear: Array, keys: Array, trials: Array) -> Sample:
        self.invert(values := linear[0])
        moments = counts.moments(values, trials if self.binomial else np.empty(0), self.dispersion)
        if self.gammas is not None:
            counts.log_gammas(self.gammas, factors := self._scores(values, keys, 1))
            values *= np.exp(factors, out=factors)
        counts.draw_counts(values, trials if self.binomial else np.empty(0), self._scores(values, keys, 0))
        return Sample(linear, moments)

    def _scores(self, like: Array, keys: Array, use: int) -> Array:
        scores = np.zeros_like(like)
        noise.add_noise(scores, np.ones_like(like), keys, noise.stream_of(self.seed, CLASS_LIMIT + use))
        return scores


def quantity_of(subject: Subject, draws: Draws, seed: int) -> Quantity:
    family = subject.model.family
    if family.has_classes:
        return _Shares(family.classes.index(str(family.baseline)))
    if subject.quantity != "count":
        return _Converted(subject.model.response.invert)
    gammas = counts.gamma_table(draws.dispersion) if "dispersion" in family.parameters else None
    return _Counts(subject.model.response.invert, family.name == "binomial", draws.dispersion, gammas, seed)
