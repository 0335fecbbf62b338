"""What the families of a generalised linear model share: all but the Gaussian."""

import abc
from collections.abc import Sequence
from dataclasses import dataclass
from typing import ClassVar

import numpy as np

from ppdist.core.jit import Array
from ppdist.errors import InputError
from ppdist.model.families.family import Family
from ppdist.model.families.likelihood import Likelihood
from ppdist.model.families.links import LINKS
from ppdist.model.families.marginals import Increasing, Marginal
from ppdist.model.families.quantity import Converter, FamilyDraws, Inverted
from ppdist.model.formula.parsing import Formula
from ppdist.model.formula.responses import Response


@dataclass(frozen=True)
class LinkFamily(Family):
    """A family with a likelihood of η, whose mean is the inverse link of η unless it says otherwise."""

    # The tapered process has no sparse precision, which these families need to draw the process at the plots.
    local_processes: ClassVar[tuple[str, ...]] = ("nearest",)
    default_neighbours: ClassVar[int] = 10  # half the Gaussian default, as each one fills in a sparse factor here
    largest_variance: ClassVar[float] = 400.0  # an SD of 20 says only that every probability is 0 or 1
    widest_offset: ClassVar[float] = 25.0  # exposures that differ by a factor of 10¹¹

    @abc.abstractmethod
    def likelihood(self, values: Array, trials: Array) -> Likelihood: ...

    @abc.abstractmethod
    def moments(self, eta: Array, trials: Array, parameters: Array) -> tuple[Array, Array]: ...

    def check_formulas(self, formulas: Sequence[Formula]) -> None:
        if len(formulas) > 1 and not self.goes_with_other_outcomes:
            raise InputError(f"A {self.name} model takes one formula, whose response holds all the classes.")
        for formula in formulas:
            if formula.transform != "identity":
                raise InputError(
                    f"A {self.name} response is not transformed, because its link does that. Write "
                    f"{formula.outcome!r} without {formula.transform_function}()."
                )

    def check_without_process(self, formula: Formula) -> None:
        if not formula.terms:
            raise InputError(
                f"The formula {formula.text!r} has no term and there is no process: nothing is left to fit."
            )

    def sizes(self, trials: Array, offset: Array | None) -> Array:
        return np.exp(offset) if self.link == "log" and offset is not None else trials

    def variance_prior(self, spread: float, residual_variance: float) -> str:
        return f"Gamma(0.5,{LINKS[self.link].variance_rate * spread:.12g})"

    def starting_variance(self, share: float) -> float:
        """The family's noise counts as a variance of 1 on the link scale."""
        return share / (1 - share)

    def training_rows(self, sites: Array) -> Array:
        """The process is drawn at the distinct sites, so plots at one site share a row."""
        return np.unique(sites, axis=1, return_inverse=True)[1].ravel()

    def inverse(self, formula: Formula) -> Response:
        return LINKS[self.link]

    def mean_at(self, eta: Array) -> Array:
        """The inverse link, in a new array."""
        mean = eta.copy()
        LINKS[self.link].invert(mean)
        return mean

    def inverse_link(self, draws: FamilyDraws) -> Converter:
        """The converter for a quantity that is just the inverse link of each outcome's predictor."""
        return Inverted([LINKS[self.link]] * len(draws.formulas))

    def inverse_link_marginal(self, draws: FamilyDraws, outcome: int) -> Marginal:
        """The marginal of that quantity."""
        return Increasing(LINKS[self.link])
