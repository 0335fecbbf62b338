"""Choosing new plots one at a time, each where it removes the most of the variance that is left.

The map is known at two independent samples of its pixels. The *targets* stand for the map, and the plots are chosen
among the *candidates*, so that no plot gains by lying on a target. The sites of a `Latent` are the targets, and then
the candidates.
"""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from ppdist.core.jit import Array
from ppdist.prediction.proposal.linearised import Latent


@dataclass(frozen=True)
class Goal:
    """The sum of some variances: those of the zones' totals, or else the mean of those at all pixels."""

    target_areas: Array  # (zones, targets): the area of each zone that a target stands for
    candidate_areas: Array  # (zones, candidates)
    is_totals: bool

    def loads(self, latent: Latent) -> tuple[Array, float]:
        """The (terms, candidates) covariances of the goal's terms with a latent there, and its part of the goal."""
        count = self.target_areas.shape[1]
        across = latent.covariance[:count, count:]
        slopes = latent.slopes[latent.slopes.any(axis=1)]
        if not self.is_totals:
            weights = self.target_areas.sum(axis=0) * np.square(slopes[:, :count]).sum(axis=0)
            return np.sqrt(weights)[:, None] * across, float(weights @ latent.covariance.diagonal()[:count])
        loads = (slopes[:, None, :count] * self.target_areas).reshape(-1, count) @ across
        # One sample with itself would count each pixel's own variance for all the area that it stands for.
        return loads, float(np.vdot(loads, slopes[:, None, count:] * self.candidate_areas))


class Search:
    """The variance that is left of a goal while plots are added. Several outcomes each count by their own share."""

    def __init__(self, latents: Sequence[Latent], goal: Goal) -> None:
        count = goal.target_areas.shape[1]
        loads, variances = zip(*map(goal.loads, latents), strict=True)
        outcomes = [latent.outcome for latent in latents]
        wholes = np.maximum(np.bincount(outcomes, variances), 1e-300) * len(set(outcomes))
        self._loads = [own / wholes[outcome] ** 0.5 for own, outcome in zip(loads, outcomes, strict=True)]
        self._covariances = [latent.covariance[count:, count:] for latent in latents]
        self._variances = [
            own.diagonal() + 1 / np.maximum(latent.information[count:], 1e-12)
            for own, latent in zip(self._covariances, latents, strict=True)
        ]
        self._columns = [np.empty((0, len(own))) for own in self._covariances]  # of each one's Cholesky factor

    def gains(self) -> Array:
        """The share of the goal's first variance that a plot at each candidate would remove."""
        pairs = zip(self._loads, self._variances, strict=True)
        return np.sum([np.einsum("tc,tc->c", loads, loads) / variances for loads, variances in pairs], axis=0)

    def add(self, candidate: int) -> float:
        """Condition on a plot there, and return its gain."""
        gain = 0.0
        for k, (loads, variances) in enumerate(zip(self._loads, self._variances, strict=True)):
            sd = variances[candidate] ** 0.5
            column = (self._covariances[k][candidate] - self._columns[k][:, candidate] @ self._columns[k]) / sd
            explained = loads[:, candidate] / sd
            gain += float(explained @ explained)
            loads -= np.outer(explained, column)
            np.maximum(variances - np.square(column), 1e-12 * variances, out=variances)
            self._columns[k] = np.vstack([self._columns[k], column])
        return gain


def best_candidates(search: Search, count: int, pixels: Array) -> tuple[list[int], list[float]]:
    """The chosen candidates in order, with their gains. `pixels` numbers their pixels, which get one plot each."""
    chosen: list[int] = []
    gains = []
    for _ in range(count):
        chosen.append(int(np.where(np.isin(pixels, pixels[chosen]), -1, search.gains()).argmax()))
        gains.append(search.add(chosen[-1]))
    return chosen, gains
