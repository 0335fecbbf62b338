"""What must be said with a total: a short caution in its own row, and one warning for all rows of a kind."""

from collections.abc import Collection, Iterator, Mapping
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from ppdist.core.jit import Array
from ppdist.errors import listing, warn
from ppdist.model.terms.design import FAR_OUTSIDE
from ppdist.prediction.checks.plausibility import ABSURD, FAR_BEYOND, OUTSIDE_INTERVAL, Plausibility

MUCH_OUTSIDE = 0.25  # of a zone. By chance alone, each covariate leaves 2 / (plots + 1) of it outside their range.
_MUCH_LEFT_OUT = 0.01  # of a zone. Like the share above, it is a round number.

# The cautions as a table has them.
_FAR = "covariates far outside the plots' range"
_OUT_OF_RANGE = "much of it is outside the plots' range"
_INAPPLICABLE = "much of it is outside the area of applicability"
_UNSEEN = "leaves out a class that no plot had"
_UNDEFINED = "leaves out pixels where the formula is undefined"
_FAR_MEAN = f"mean {FAR_BEYOND}"
_STRAY_MEAN = f"mean {OUTSIDE_INTERVAL}"
_NEGATIVE = "negative mean"
DISAGREES = "model and survey disagree"
GRAVE = (_FAR, _UNSEEN, _UNDEFINED, _FAR_MEAN, _STRAY_MEAN, _NEGATIVE)  # each makes a total useless
EXTRAPOLATING = (_OUT_OF_RANGE, _INAPPLICABLE)


class SurveyDoubts(NamedTuple):
    """Each field flags rows of the table."""

    disagrees: Array  # the model's mean differs from the survey's by more than both errors allow
    is_hindered: Array  # the assisted estimate has over twice the error of the direct one


@dataclass(frozen=True)
class _Caution:
    rows: Array  # flags the rows of the table that it applies to
    brief: str  # for the table
    warning: str  # which goes on from "3 of 12 zones". It is empty if the fit has given its own.


def cautions(
    columns: Mapping[str, Array],
    zones: Array,
    extrapolated: Array,
    unseen: Collection[str],
    plausibility: Plausibility,
    doubts: SurveyDoubts | None,
) -> list[str]:
    """Warn of the doubtful totals, and return each row's cautions as text.

    `zones` names the zone of each row, and `extrapolated` flags the rows with pixels far outside the plots' range.
    """
    possible = [*_on_pixels(columns, extrapolated, unseen), *_on_means(columns, plausibility)]
    if doubts is not None:
        possible += _on_the_survey(doubts)
    raised = [caution for caution in possible if caution.rows.any()]
    for caution in raised:
        if caution.warning:
            affected = dict.fromkeys(zones[caution.rows])
            warn(f"{len(affected):,} of {len(set(zones)):,} zones ({listing(affected, most=5)}) {caution.warning}")
    return ["; ".join(caution.brief for caution in raised if caution.rows[row]) for row in range(len(zones))]


def _on_pixels(columns: Mapping[str, Array], extrapolated: Array, unseen: Collection[str]) -> Iterator[_Caution]:
    """The cautions on the covariates of a zone's pixels."""
    outside = columns["outside_share"]
    new = columns["unseen_share"]
    undefined = columns["undefined_share"]
    yield _Caution(extrapolated, _FAR, f"hold pixels that {FAR_OUTSIDE}")
    yield _Caution(
        (outside > MUCH_OUTSIDE) & ~extrapolated,
        _OUT_OF_RANGE,
        f"have a covariate outside the plots' range in up to {outside.max():.0%} of their area, where the model can "
        "only extrapolate. Check that plots and rasters have the same units and scale. See outside_share.",
    )
    inapplicable = columns.get("inapplicable_share", 0 * outside)
    yield _Caution(
        (inapplicable > MUCH_OUTSIDE) & (outside <= MUCH_OUTSIDE) & ~extrapolated,
        _INAPPLICABLE,
        f"have covariates that are together unlike any plot's in up to {inapplicable.max():.0%} of their mapped area, "
        "where the model has not been tested. See inapplicable_share.",
    )
    yield _Caution(
        new > _MUCH_LEFT_OUT,
        _UNSEEN,
        f"have a category or region that no plot had ({listing(sorted(unseen), most=5)}) in up to {new.max():.0%} of "
        "their area, which their totals leave out. Merge it with another, or mask it. See unseen_share.",
    )
    yield _Caution(
        undefined > _MUCH_LEFT_OUT,
        _UNDEFINED,
        f"have a value that a transform, exposure or number of trials forbids in up to {undefined.max():.0%} of their "
        "area, which their totals leave out. See undefined_share.",
    )


def _on_means(columns: Mapping[str, Array], plausibility: Plausibility) -> Iterator[_Caution]:
    """The cautions on a zone's mean. The rows go through the labels fastest."""
    labels = len(plausibility.is_biased)
    mean, lower, upper = (columns[name].reshape(-1, labels).T for name in ("mean", "mean_q2.5", "mean_q97.5"))
    is_far, is_outside = (flags.T.ravel() for flags in plausibility.faults(mean, lower, upper))
    yield _Caution(is_far, _FAR_MEAN, f"have {ABSURD}")
    yield _Caution(is_outside & ~is_far, _STRAY_MEAN, f"have {ABSURD}")
    yield _Caution(
        plausibility.negatives(mean).T.ravel() & ~is_far,
        _NEGATIVE,
        "have a mean below zero, though no plot is. Fit a response that cannot be negative, such as its sqrt().",
    )
    yield _Caution(np.tile(plausibility.is_biased, mean.shape[1]), "the fit's mean at the plots is biased", "")


def _on_the_survey(doubts: SurveyDoubts) -> Iterator[_Caution]:
    yield _Caution(
        doubts.disagrees,
        DISAGREES,
        "have a mean that differs from the survey's own estimate by more than both errors allow. Report direct_total "
        "there, or mend the model.",
    )
    yield _Caution(
        doubts.is_hindered,
        "the assisted estimate is far worse than the direct one",
        "have an assisted estimate with over twice the error of the direct one, because the map predicts their plots "
        "so badly. Use the direct one.",
    )
