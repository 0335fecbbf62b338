"""How the scores of some candidates decide between them."""

import math
from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from ppdist.core.jit import Array
from ppdist.jobs.choosing.trial import BIASED, UNSUITED, Trial

# A candidate ties with the best if it is behind by less than one standard error, but two round shares of the score
# bound that at each step. A gain below the first is not worth the further cost. The second keeps a small table's noise
# from hiding every gain, where the richer model is safe since it can shrink to the simpler one.
TIES = {
    "response": (0.001, 0.02),
    "process": (0.001, 0.005),
    "terms": (0.001, 0.005),
    "kernel": (0.003, math.inf),  # its gain on one split has often turned into a loss on another
}


@dataclass(frozen=True)
class Verdict:
    score: float  # NaN if the candidate failed
    standard_error: float  # of its difference from the best score
    remark: str  # why it was not eligible


def judge(trials: Sequence[Trial], clusters: Array, tie: tuple[float, float]) -> tuple[int | None, list[Verdict]]:
    """The number of the first trial that ties with the best, or None if all have failed, and a verdict on each."""
    fitted = [number for number, trial in enumerate(trials) if np.isfinite(trial.losses).any()]
    shared = np.all([np.isfinite(trials[number].losses) for number in fitted], axis=0)
    if not np.any(shared) or not fitted:
        return None, [Verdict(np.nan, np.nan, trial.failure) for trial in trials]
    losses = np.array([trial.losses[shared] for trial in trials])
    scores = losses.mean(axis=1)
    tiers = ([number for number in fitted if trials[number].doubt == doubt] for doubt in ("", UNSUITED, BIASED))
    eligible = next(filter(None, tiers))
    best = min(eligible, key=lambda number: scores[number])
    errors = np.array([_standard_error(own - losses[best], clusters[shared]) for own in losses])
    ties = np.clip(errors, tie[0] * scores[best], tie[1] * scores[best])
    chosen = next(number for number in eligible if scores[number] - scores[best] <= ties[number])
    remarks = [trial.failure or trial.doubt for trial in trials]
    return chosen, list(map(Verdict, scores.tolist(), errors.tolist(), remarks))


def _standard_error(differences: Array, clusters: Array) -> float:
    """That of the mean. Plots that are held out together count as one unit, since their errors go together."""
    sums = np.bincount(clusters, differences - differences.mean())
    return float(np.sqrt(sums @ sums)) / len(differences)
