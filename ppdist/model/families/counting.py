"""What the families of counts share: checking counts, and drawing them."""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np
from scipy.special import digamma, polygamma

from ppdist.core.draws import counts, noise
from ppdist.core.jit import Array
from ppdist.errors import InputError
from ppdist.model.families.family import ResponseTable
from ppdist.model.families.quantity import Sample, normal_scores
from ppdist.model.formula.transforms import Response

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
    dispersion: Array  # (outcomes, draws)
    seed: int
    has_trials: bool = False
    # Each outcome's `counts.gamma_table`: a negative binomial count is a Poisson one whose rate has a gamma factor.
    gamma_tables: Sequence[Array] = ()

    def __call__(self, linear: Array, keys: Array, sizes: Array) -> Sample:
        trials = sizes if self.has_trials else np.empty(0)
        moments = []
        for j, values in enumerate(linear):
            self.link.invert(values)
            moments.append(counts.moments(values, trials, self.dispersion[j]))
            if self.gamma_tables:
                values *= gamma_factors(self.gamma_tables[j], values, keys, self.seed, j)
            counts.draw_counts(values, trials, normal_scores(values, keys, self.seed, noise.COUNT, j))
        return Sample(linear, np.stack(moments, axis=1))


def gamma_factors(table: Array, like: Array, keys: Array, seed: int, outcome: int) -> Array:
    """Gamma variables with mean 1, in the (sites, draws) shape of `like`. `table` is from `counts.gamma_table`."""
    factors = normal_scores(like, keys, seed, noise.DISPERSION, outcome)
    counts.log_gammas(table, factors)
    return np.asarray(np.exp(factors, out=factors))


def log_gamma_moments(dispersions: Array) -> tuple[float, float]:
    """The mean and the variance of the log of a gamma variable with mean 1, whose variance is any one of these."""
    means = digamma(1 / dispersions) + np.log(dispersions)
    return float(means.mean()), float(means.var() + polygamma(1, 1 / dispersions).mean())
