"""From draws of the linear predictors to draws of what is mapped."""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import Protocol

import numpy as np

from ppdist.core import counts, noise
from ppdist.core.jit import Array
from ppdist.model.response import Response
from ppdist.model.subject import COEFFICIENTS, Subject
from ppdist.prediction.draws import Draws


@dataclass(frozen=True)
class Sample:
    values: Array  # (classes, outcomes or coefficients; sites; draws)
    # Of counts: their mean and SD, (2, outcomes, sites), with each draw's own distribution summed over, not sampled.
    count_moments: Array | None = None


class Quantity(Protocol):
    def __call__(self, linear: Array, keys: Array, trials: Array) -> Sample:
        """`linear` is (predictors, sites, draws), and may be overwritten. A site's key selects its noise."""


@dataclass(frozen=True)
class _Converted:
    """Gaussian observations on their own scales, probabilities or rates; with no responses, coefficients."""

    responses: Sequence[Response]

    def __call__(self, linear: Array, keys: Array, trials: Array) -> Sample:
        for response, values in zip(self.responses, linear, strict=False):
            response.invert(values)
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
    link: Response
    binomial: bool
    dispersion: Array  # (outcomes, draws)
    gammas: list[Array]  # a negative binomial count is a Poisson one whose rate has a gamma factor
    seed: int

    def __call__(self, linear: Array, keys: Array, trials: Array) -> Sample:
        trials, moments = trials if self.binomial else np.empty(0), []
        for j, values in enumerate(linear):
            self.link.invert(values)
            moments.append(counts.moments(values, trials, self.dispersion[j]))
            if self.gammas:
                counts.log_gammas(self.gammas[j], factors := self._scores(values, keys, noise.DISPERSION, j))
                values *= np.exp(factors, out=factors)
            counts.draw_counts(values, trials, self._scores(values, keys, noise.COUNT, j))
        return Sample(linear, np.stack(moments, axis=1))

    def _scores(self, like: Array, keys: Array, use: int, outcome: int) -> Array:
        scores = np.zeros_like(like)
        noise.add_noise(scores, np.ones_like(like), keys, noise.stream_of(self.seed, use, outcome))
        return scores


@dataclass(frozen=True)
class _WithDerived:
    """The outcomes, and then functions of them."""

    outcomes: Quantity
    subject: Subject

    def __call__(self, linear: Array, keys: Array, trials: Array) -> Sample:
        sample = self.outcomes(linear, keys, trials)
        named = dict(zip(self.subject.model.loading.outcomes, sample.values, strict=True))
        derived = [function(named) for function in self.subject.derived]
        return Sample(np.concatenate([sample.values, derived], dtype=sample.values.dtype), sample.count_moments)


def quantity_of(subject: Subject, draws: Draws, seed: int) -> Quantity:
    family, responses, dispersion = subject.model.family, subject.model.responses, draws.dispersion.T.copy()
    if subject.quantity == COEFFICIENTS:
        return _Converted(())
    if family.has_classes:
        return _Shares(family.classes.index(str(family.baseline)))
    quantity: Quantity = _Converted(responses)
    if subject.quantity == "count":
        gammas = [*map(counts.gamma_table, dispersion)] if "dispersion" in family.parameters else []
        quantity = _Counts(responses[0], family.name == "binomial", dispersion, gammas, seed)
    return _WithDerived(quantity, subject) if subject.derived else quantity
