"""What the families of counts share: checking counts, and drawing them."""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np
from scipy.special import digamma, polygamma

from ppdist.core.draws import counts, noise
from ppdist.core.jit import Array
from ppdist.errors import InputError
from ppdist.model.families.family import ResponseTable
from ppdist.model.families.quantity import FamilyDraws, Sample, SiteFacts, log_gammas, normal_scores
from ppdist.model.formula.responses import Response

COUNT = "count"
_COUNT_LIMIT = 1e9  # beyond it, the log likelihood has too few digits left


def check_counts(table: ResponseTable, name: str, values: Array, if_fractional: str = "") -> None:
    """Refuse values that are no counts. `if_fractional` is advice for those that are not whole."""
    faults = {
        "negative. If that stands for a missing value, leave the cell empty.": values < 0,
        f"fractional: it must be a whole number. {if_fractional}".strip(): values != np.round(values),
        f"above {_COUNT_LIMIT:,.0f}. Use the gaussian family, with log({name}).": values > _COUNT_LIMIT,
    }
    for fault, flags in faults.items():
        if flags.any():
            raise InputError(
                f"{table.where(flags)}: {name!r} is {values[flags][0]:.15g}, but a count cannot be {fault}"
            )


def refuse_all_zeros(table: ResponseTable, name: str, values: Array) -> None:
    if not values.any():
        raise InputError(f"{table.label}: {name!r} is 0 at every plot, a single class. There is nothing to map.")


@dataclass(frozen=True)
class DrawnCounts:
    """Draws binomial counts if it `has_trials`, and else Poisson counts, as quantiles at each site's own noise."""

    link: Response
    draws: FamilyDraws
    has_trials: bool = False
    # One for each outcome, if a count is negative binomial: a Poisson one whose rate has a gamma factor.
    gamma_factors: Sequence["GammaFactors"] = ()

    def __call__(self, linear: Array, sites: SiteFacts) -> Sample:
        trials = sites.sizes if self.has_trials else np.empty(0)
        moments = []
        for j, (values, dispersion) in enumerate(zip(linear, self.draws.dispersion, strict=True)):
            self.link.invert(values)
            moments.append(counts.moments(values, trials, np.atleast_2d(sites.dispersions(dispersion))))
            if self.gamma_factors:
                values *= self.gamma_factors[j](values, sites)
            counts.draw_counts(values, trials, normal_scores(values, sites.keys, self.draws.seed, noise.COUNT, j))
        return Sample(linear, np.stack(moments, axis=1))


class GammaFactors:
    """Gamma variables with mean 1, whose variance is one outcome's dispersion."""

    def __init__(self, draws: FamilyDraws, outcome: int) -> None:
        self._dispersion = draws.dispersion[outcome]
        self._table = counts.gamma_table(self._dispersion)
        self._seed = draws.seed
        self._outcome = outcome

    @classmethod
    def of_each(cls, draws: FamilyDraws) -> list["GammaFactors"]:
        return [cls(draws, outcome) for outcome in range(len(draws.formulas))]

    def __call__(self, like: Array, sites: SiteFacts) -> Array:
        """Draw them in the (sites, draws) shape of `like`. With equal noise, they come from a table of quantiles."""
        if sites.precisions is not None:
            variances = sites.dispersions(self._dispersion)
            return np.asarray(variances * np.exp(log_gammas(1 / variances, sites.keys, self._seed, self._outcome)))
        factors = normal_scores(like, sites.keys, self._seed, noise.DISPERSION, self._outcome)
        counts.log_gammas(self._table, factors)
        return np.asarray(np.exp(factors, out=factors))


def log_gamma_moments(dispersions: Array) -> tuple[float, float]:
    """The mean and the variance of the log of a gamma variable with mean 1, whose variance is any one of these."""
    means = digamma(1 / dispersions) + np.log(dispersions)
    return float(means.mean()), float(means.var() + polygamma(1, 1 / dispersions).mean())
