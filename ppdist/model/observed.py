"""One outcome at the plots where it was measured."""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from ppdist.core.jit import Array


class PlotGroups(NamedTuple):
    """One group effect at the plots."""

    codes: Array  # (plots,): the number of each plot's group
    multipliers: Array  # (plots, coefficients)


@dataclass(frozen=True)
class PlotNoise:
    """How the noise differs between sites, as `model.noise` describes it."""

    weights: Array  # (sites,), over the typical weight
    design: Array  # (sites, ratios): z
    error_variances: Array | None  # (sites,), on the scale of the linear predictor

    def split(self, parameters: Array) -> list[Array]:
        """Divide an outcome's (parameters, ...) own into those of its family, and the ratios."""
        return np.split(parameters, [len(parameters) - self.design.shape[1]])

    def precisions(self, ratios: Array) -> Array:
        """The (sites, ...) precisions at these (ratios, ...) values."""
        return np.asarray((np.exp(-self.design @ np.log(ratios)).T * self.weights).T)

    def take(self, sites: Array) -> "PlotNoise":
        errors = None if self.error_variances is None else self.error_variances[sites]
        return PlotNoise(self.weights[sites], self.design[sites], errors)


@dataclass(frozen=True)
class Observed:
    """An outcome's arrays. All but `seen` have a row only for each plot at which it was measured."""

    seen: Array  # (plots,): whether the plot has the outcome, and all that its formula needs
    design: Array  # (seen, coefficients): the design matrix
    offset: Array  # the sum of the formula's offsets
    values: Array  # the response as the likelihood takes it, which `Family.encode` gives
    trials: Array  # 1, in a family without trials
    coefficients: Sequence[str]  # the names of the design matrix's columns
    groups: Sequence[PlotGroups] = ()  # one for each group effect of the design
    noise: PlotNoise | None = None  # if it is unequal
    penalties: Array | None = None  # (coefficients,): the `Term.penalty` of each, if any has one

    @property
    def is_unpenalised(self) -> Array:
        """A flag for each column of the design."""
        return np.ones(len(self.coefficients), bool) if self.penalties is None else self.penalties == 0

    def roughly_unexplained(self, values: Array) -> Array:
        """What the terms leave of these values, by least squares with any penalties at a term variance of 1."""
        if not self.design.size:
            return values
        design = np.vstack([self.design, penalty_rows(self.penalties, len(self.coefficients))])
        return np.asarray(
            values - self.design @ np.linalg.lstsq(design, np.pad(values, (0, len(design) - len(values))))[0]
        )

    def at_all_plots(self, values: Array) -> Array:
        """Spread (..., seen) values out to (..., plots), with zeros where the outcome is missing."""
        filled = np.zeros((*values.shape[:-1], len(self.seen)))
        filled[..., self.seen] = values
        return filled


def penalty_rows(penalties: Array | None, width: int) -> Array:
    """The rows that turn least squares into ridge regression when they are put under a design of this width."""
    return np.empty((0, width)) if penalties is None else np.diag(np.sqrt(penalties))[penalties > 0]
