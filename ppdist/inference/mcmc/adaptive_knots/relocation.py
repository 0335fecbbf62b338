"""Moving a knot to another part of the area, by Metropolis-Hastings with the knot values and β integrated out.

A knot sits on a narrow peak of the likelihood, and a blind proposal would hardly ever find another. So an *attempt*
picks a knot, and draws its cell from the `binned` likelihood, given the other knots. Most attempts are refused at no
cost, by a rule that is the same in both directions. Only the others are *proposals*, which the exact likelihood judges.

The binned likelihood ignores that a knot lowers the modified process's noise around it, which can be worth many units
of log likelihood. So warm-up learns a *correction* for each cell from the proposals' errors.
"""

from collections.abc import Callable
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from ppdist.core.jit import Array
from ppdist.inference.mcmc.adaptive_knots.binned import BinnedLikelihood
from ppdist.model.knots.study_area import StudyArea

# These are round numbers, which were tried on the plots of `benchmarks.adaptive_knots`.
_FLATTENING = 0.9  # the power of the rough likelihood, so that places which it underrates are proposed too
_UNIFORM_SHARE = 1e-3  # of the attempts, which keeps every place within reach
_CLOSE = 0.35  # in the knots' spacing: shorter moves are refused, and left to `moves`
_EASY = (
    0.002  # moves between two cells that are both likelier than this are thinned out, or they would take all the time
)
_LEARNING_RATES = np.array([0.25, -0.075])  # of the corrections around the proposed cell, and around the knot's own
_LEARNING_SD = 1.2  # in cells
_LARGEST_ERROR = 20.0  # in log likelihood, that is learnt from
_PEAK_GAIN = 2.0  # in log likelihood: what a knot has gained within its cell, and a proposal has not
_LEAST_LOG = -60  # of a weight, which avoids underflow


class Relocated(NamedTuple):
    knots: Array
    corrections: Array
    proposals: int
    proposal_share: float  # the chance that one more attempt would be a proposal


class _Attempts(NamedTuple):
    """Where attempts lead from one layout."""

    cells: Array  # (knots,): where each knot is
    log_likelihoods: Array  # (knots, cells): the rough ones, without corrections
    probabilities: Array  # (knots, cells): of each cell, once the knot is picked
    cumulative: Array  # (knots × cells,): the running sum of the chances that an attempt goes there as a proposal


@dataclass(frozen=True)
class Relocation:
    """Relocations at one value of the covariance parameters and of the intensity. Places are flat."""

    area: StudyArea  # whose cells are those of `rough`
    log_priors: Array  # of a knot's being in each cell
    rough: BinnedLikelihood  # which must have the knots that `run` is given
    log_likelihood: Callable[[Array], float]  # the exact one of a layout

    def run(self, knots: Array, count: int, corrections: Array, rng: np.random.Generator, *, learn: bool) -> Relocated:
        """Make `count` attempts. Those up to the next proposal are skipped at once, by their geometric number."""
        log_likelihood = self.log_likelihood(knots)
        attempts = self._attempts(knots, corrections)
        proposals = 0
        while True:
            cumulative = attempts.cumulative
            count -= int(rng.geometric(cumulative[-1]))
            if count < 0:
                return Relocated(knots, corrections, proposals, float(cumulative[-1]))
            proposals += 1
            drawn = np.searchsorted(cumulative[:-1], rng.random() * cumulative[-1], side="right")
            knot, cell = divmod(int(drawn), len(corrections))
            moved = knots.copy()
            moved[:, knot] = self.area.centres[:, cell] + self.area.cell.ravel() * (rng.random(2) - 0.5)
            rise = self.log_likelihood(moved) - log_likelihood
            ends = np.array([cell, attempts.cells[knot]])
            if learn:
                claimed = attempts.log_likelihoods[knot, ends] + corrections[ends]
                corrections = corrections + self._lesson(ends, rise - (claimed[0] - claimed[1]))
            there, here = self.log_priors[ends] - np.log(attempts.probabilities[knot, ends])
            if -rng.exponential() < rise + there - here:
                knots = moved
                log_likelihood += rise
                self.rough.move(knot, self.area.embed(knots)[:, knot])
                attempts = self._attempts(knots, corrections)

    def _attempts(self, knots: Array, corrections: Array) -> _Attempts:
        log_likelihoods = self.rough.log_likelihoods()
        logs = _FLATTENING * (log_likelihoods + corrections) + self.log_priors
        probabilities = np.exp(np.maximum(logs - logs.max(axis=1, keepdims=True), _LEAST_LOG))
        probabilities *= (1 - _UNIFORM_SHARE) / probabilities.sum(axis=1, keepdims=True)
        probabilities += _UNIFORM_SHARE / len(corrections)

        cells = self.area.cells_of(knots)
        is_far = self._squared_distances(cells) > _CLOSE**2 * self.area.size / len(cells)
        lesser = np.minimum(probabilities, np.take_along_axis(probabilities, cells[:, None], axis=1))
        chances = probabilities * is_far / (len(cells) * (1 + lesser / _EASY))
        return _Attempts(cells, log_likelihoods, probabilities, np.cumsum(chances))

    def _lesson(self, ends: Array, error: float) -> Array:
        """What a proposal between these two cells adds to the corrections, if its rise was underrated by `error`."""
        logs = self._squared_distances(ends) / (-2 * _LEARNING_SD**2 * self.area.cell.prod())
        spread = _LEARNING_RATES @ np.exp(np.maximum(logs, _LEAST_LOG))
        return np.asarray(np.clip(error + _PEAK_GAIN, -_LARGEST_ERROR, _LARGEST_ERROR) * spread)

    def _squared_distances(self, cells: Array) -> Array:
        """From some cells to all."""
        east, north = self.area.centres
        return np.asarray(np.square(east[cells, None] - east) + np.square(north[cells, None] - north))
