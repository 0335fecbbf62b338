"""One label of a prediction, as a linear function of the coefficients and the layers."""

from collections.abc import Callable
from dataclasses import dataclass, replace
from typing import NamedTuple

import numpy as np

from ppdist.core.jit import Array

ONE = -1  # in place of a column of `Sites.design`, it stands for a covariate that is 1 everywhere


class Indicators(NamedTuple):
    """The covariates of the coefficients of known groups, each of which is zero outside its own group."""

    code: int  # the column of the design that numbers each site's group
    multipliers: slice  # its columns of what those coefficients multiply
    group_count: int

    def rows(self, design: Array) -> Array:
        is_member = np.arange(self.group_count)[:, None, None] == design[self.code]
        return np.reshape(is_member * design[self.multipliers], (-1, design.shape[1]))


@dataclass(frozen=True)
class LinearForm:
    """x'β + z'w(s) + a normal nugget. Its methods take `Sites.design` transposed, as (columns, sites)."""

    columns: list[int]  # of the design, which hold x
    beta: Array  # (draws, coefficients)
    layers: list[int]  # the entries of w
    multiplier_columns: list[int]  # of the design, which hold z
    nugget: Array  # (draws,): its variance
    # If the last coefficient is a parameter of the family, this gives its covariate from the rest of the form's mean.
    slope: Callable[[Array], Array | float] | None = None
    indicators: tuple[Indicators, ...] = ()  # whose coefficients come first in β
    # Each gives a further variance at the sites of a design, as its mean over the draws.
    site_variances: tuple[Callable[[Array], Array], ...] = ()

    def plus(self, constant: Array) -> "LinearForm":
        """Add a constant that has these draws."""
        return replace(self, columns=[*self.columns, ONE], beta=np.column_stack([self.beta, constant]))

    def with_precisions(self, precisions: Callable[[Array], Array]) -> "LinearForm":
        """Divide the nugget by the precisions that this function gives for the (sites, columns) rows of a design."""
        nugget = float(self.nugget.mean())
        if not nugget:
            return self
        return replace(
            self, site_variances=(*self.site_variances, lambda design: nugget / precisions(design.T) - nugget)
        )

    def site_variance(self, design: Array) -> Array | float:
        return sum((variance(design) for variance in self.site_variances), 0.0)

    def with_parameter(self, parameter: Array | None, slope: Callable[[Array], Array | float]) -> "LinearForm":
        """Add the first-order effect of one more parameter, if there is one. Its draws must have the mean zero."""
        if parameter is None:
            return self
        return replace(self.plus(parameter), slope=slope)

    def multipliers(self, design: Array) -> Array:
        """z, as (layers, sites)."""
        return _rows(design, self.multiplier_columns)

    def covariates(self, design: Array, layer_means: Array) -> Array:
        """x, as (coefficients, sites), at sites where the form's layers have these (layers, sites) posterior means."""
        covariates = _rows(design, self.columns)
        if self.indicators:
            covariates = np.vstack([*(each.rows(design) for each in self.indicators), covariates])
        if self.slope is not None:
            effect = (self.multipliers(design) * layer_means).sum(axis=0)
            covariates[-1] = self.slope(self.beta.mean(axis=0) @ covariates + effect)
        return covariates

    def on_all_layers(self, multipliers: Array, layer_count: int) -> Array:
        """One site's z, with a zero for each layer that the form lacks."""
        spread = np.zeros(layer_count)
        spread[self.layers] = multipliers
        return spread


def _rows(design: Array, columns: list[int]) -> Array:
    rows = np.empty((len(columns), design.shape[1]))
    for row, column in zip(rows, columns, strict=True):
        row[:] = 1.0 if column == ONE else design[column]
    return rows
