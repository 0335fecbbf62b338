"""What ppdist asks of a distribution of the response.

Code outside this folder asks a family what to do, and never which one it is. A family other than the Gaussian extends
`link_family.LinkFamily`, which answers most of these questions for it.
"""

import abc
import contextlib
import math
from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass
from typing import Any, ClassVar, Protocol, Self

import numpy as np

from ppdist.core.jit import Array
from ppdist.errors import InputError, listing, suggestion
from ppdist.model.families.likelihood import Likelihood, OnePredictor, UnequalNoise
from ppdist.model.families.parameter import Parameter
from ppdist.model.families.quantity import OBSERVATION, Quantity
from ppdist.model.formula.parsing import Formula
from ppdist.model.formula.responses import Response
from ppdist.model.observed import Observed
from ppdist.model.variables import Dimensions


class ResponseTable(Protocol):
    """A user's table of plots, as far as a family needs it to read a response and to name the rows of a fault."""

    @property
    def label(self) -> str: ...

    def where(self, rows: Array) -> str:
        """Name the file and the lines of the flagged rows."""

    def numbers(self, name: str, advice: str = ...) -> Array:
        """A column of numbers, with NaN for gaps. `advice` ends the error for a cell that is no number."""

    def classes(self, name: str) -> Array:
        """A column of labels or codes."""

    def declared_order(self, name: str) -> tuple[str, ...]:
        """The classes of a column from lowest to highest, if it is an ordered category, and else nothing."""

    def rows(self, keep: Array) -> "ResponseTable":
        """The flagged rows."""


@dataclass(frozen=True)
class Family(abc.ABC):
    """The distribution of the response y given the linear predictor η, with the options that the user chose."""

    link: str

    # What the family is called, and what it combines with.
    name: ClassVar[str]
    links: ClassVar[tuple[str, ...]]  # the default comes first
    options: ClassVar[tuple[str, ...]] = ()  # the arguments of `Model` that go only with some families, and with this
    form: ClassVar[str] = ""  # tells it from the usual family of that name, if `in_latent_form` or `above_zero` gave it
    declared_parameters: ClassVar[tuple[Parameter, ...]] = ()  # all that it may have of its own, for each outcome
    has_dispersion: ClassVar[bool] = (
        False  # whether the first of those can differ between sites, as unequal noise needs
    )
    learns_from_response: ClassVar[bool] = False  # whether it has anything `learned`, so that outcomes cannot share it
    goes_with_other_outcomes: ClassVar[bool] = True
    local_processes: ClassVar[tuple[str, ...]]  # those of "nearest" and "tapered" that it goes with
    default_neighbours: ClassVar[int]  # of those processes

    # Whether y is η plus normal noise, so that the solver integrates the coefficients and the process out exactly.
    is_conjugate: ClassVar[bool] = False
    is_additive: ClassVar[bool] = False  # whether y is η plus noise, so that η has the response's units
    is_continuous: ClassVar[bool]  # whether y has a density, and not a probability
    is_log_concave: ClassVar[bool] = True  # whether the log likelihood is concave in η
    is_quadratic: ClassVar[bool] = False  # whether it is a parabola, so that the normal approximation is exact
    largest_variance: ClassVar[float] = math.inf  # of a process, on the scale of η
    widest_offset: ClassVar[float] = math.inf  # the range beyond which an offset must be on the wrong scale

    # The names of its quantities.
    offered: ClassVar[tuple[str, ...]]  # those that a user may ask for; the default comes first
    expectation: ClassVar[str]  # the one whose mean at a plot is the expected response there
    observation: ClassVar[str] = OBSERVATION  # the one that is a new measurement

    @classmethod
    def from_options(cls, link: str, options: Mapping[str, Any]) -> Self:
        """Check the values of the family's `options`, and make it. An option that was not given is None or False."""
        return cls(link)

    @property
    def arguments(self) -> dict[str, Any]:
        """The values of those `options` from which `from_options` makes this family again."""
        return {}

    @property
    def description(self) -> str:
        """A line for the summary of a fit."""
        return f"{self.name}, {self.link} link"

    @property
    def chosen_as(self) -> dict[str, Any]:
        """All the arguments of `Model` that choose this family."""
        return {"family": self.name, "link": self.link, **self.arguments}

    @property
    def learned(self) -> dict[str, Any]:
        """What `fitted_to` has decided besides any classes, as JSON. The keys become part of the stored format."""
        return {}

    def with_learned(self, record: Mapping[str, Any]) -> Self:
        return self

    # Its other forms.

    def in_latent_form(self) -> "Family":
        """The same family as one with a `likelihood`, which group effects, unequal noise and mixed outcomes need."""
        return self

    def above_zero(self, formulas: Sequence[Formula]) -> "Family":
        """The family of the positive values in a two-part model with these formulas."""
        raise InputError(
            f"The family {self.name!r} does not go with `zeros=True`, which needs one for positive values: gamma, "
            "beta, poisson, negative_binomial, or gaussian with a transform."
        )

    def of_outcome(self, outcome: int) -> "Family":
        """The family of one outcome. Whatever concerns a single outcome is asked of this."""
        return self

    def with_outcome(self, outcome: int, family: "Family") -> "Family":
        """The model's family, after that of one outcome has been `fitted_to` the plots."""
        return family

    # The response at the plots.

    def check_formulas(self, formulas: Sequence[Formula]) -> None:
        """Refuse formulas that do not suit the family."""
        return

    def refuse_constant(self, table: ResponseTable, name: str, values: Array) -> None:
        if not np.ptp(values):
            raise InputError(f"{table.label}: {name!r} is the same at every plot. There is nothing to map.")

    def check_without_process(self, formula: Formula) -> None:
        """Refuse a formula that leaves nothing to fit in a model without a spatial process."""
        return

    def read_response(self, table: ResponseTable, name: str) -> Array:
        """The response's column, as it was measured."""
        return table.numbers(name, "If the column holds classes, use `family='multinomial'`.")

    def check_response(self, table: ResponseTable, name: str, values: Array, trials: Array) -> None:
        """Refuse values that the family cannot give, and name their row."""
        return

    def fitted_to(self, table: ResponseTable, formula: Formula, values: Array, trials: Array) -> Self:
        """Check that a model can be fitted to these responses, and return the family with all that they decide."""
        self.check_response(table, formula.outcome, values, trials)
        return self

    def encode(self, formula: Formula, values: Array) -> Array:
        """Turn measured values into those that the likelihood takes."""
        return values

    def has_mass_at(self, values: Array) -> Array:
        """Flag the measured values that have a probability, and not a density."""
        return np.full(len(values), not self.is_continuous)

    @abc.abstractmethod
    def roughly_linear(self, outcome: Observed) -> Array:
        """The response on a scale on which it is roughly linear in the covariates, for first guesses and variograms."""

    def linear_components(self, outcome: Observed) -> Array:
        """The same as (components, plots), for a response that one row cannot hold."""
        return self.roughly_linear(outcome)[None]

    def stabilised(self, outcome: Observed) -> Array | None:
        """The response on a scale of even variance, on which outliers show. None if it is bounded, and has none."""
        return None

    def ranges(self, values: Array, outcome: Observed) -> dict[str, Array]:
        """The plots' values on each scale that a `Quantity.scale` names. A bounded response needs none."""
        return {"value": values}

    def sizes(self, trials: Array, offset: Array | None) -> Array:
        """What each site's expected response is proportional to."""
        return trials

    # Inference.

    def likelihood(self, values: Array, trials: Array) -> Likelihood:
        """The likelihood of one outcome's encoded values. A conjugate family is never asked for it."""
        raise NotImplementedError

    def moments(self, eta: Array, trials: Array, parameters: Array) -> tuple[Array, Array]:
        """The mean and the variance of the response, given (predictors, plots, draws) linear predictors.

        `trials` is (plots, 1), or holds the precisions, and `parameters` is (parameters, draws). The results are
        (components, plots, draws), where the components are those of `components`. A conjugate family is never asked.
        """
        raise NotImplementedError

    def components(self, values: Array) -> Array:
        """Encoded responses as the (components, plots) numbers that `moments` describes."""
        return values[None]

    def information(self, eta: Array, predictor: int, trials: Array, parameters: Array) -> Array:
        """The (plots, draws) expected Fisher information on one predictor, as the `moments` give it."""
        step = np.zeros((len(eta), 1, 1))
        step[predictor] = 1e-4
        mean, variance = self.moments(eta, trials, parameters)
        slopes = (self.moments(eta + step, trials, parameters)[0] - mean) / step[predictor]
        # The indicators of classes are not independent, and a class's probability stands in for its variance.
        return np.asarray((np.square(slopes) / np.maximum(mean if self.classes else variance, 1e-300)).sum(axis=0))

    def curvature_along(self, directions: Array, eta: Array, curvature: Array) -> Array:
        """The (plots, draws, k, k) curvature of the log likelihood along (k, predictors, plots, draws) directions.

        `curvature` is that along each predictor, as `Likelihood.by_plot` gives it at `eta`.
        """
        return np.einsum("kjnd,ljnd->ndkl", directions * curvature, directions)

    def likelihood_of(self, outcome: Observed) -> Likelihood:
        """The `likelihood` of an outcome, with any unequal noise that it has."""
        likelihood = self.likelihood(outcome.values, outcome.trials)
        if outcome.noise is None:
            return likelihood
        assert isinstance(likelihood, OnePredictor)
        return UnequalNoise(likelihood, outcome.noise)

    @property
    def parameters(self) -> Sequence[Parameter]:
        """Those of its own that an outcome has, in the order in which its likelihood takes them."""
        return self.declared_parameters

    @property
    def parameter_names(self) -> list[str]:
        """The names under which a user may give priors for its own parameters."""
        return [parameter.name for parameter in self.declared_parameters]

    @abc.abstractmethod
    def variance_prior(self, spread: float, residual_variance: float) -> str:
        """The default prior of a process's variance, as a user would write it.

        `spread` is the variance that the predictor would get if each of its processes had a variance of 1.
        `residual_variance` is that of the least-squares residuals, and is NaN unless the family `is_additive`.
        """

    def group_prior(self, spread: float, residual_variance: float) -> str:
        """The same for the variance of a group effect."""
        return self.variance_prior(spread, residual_variance)

    @abc.abstractmethod
    def starting_variance(self, share: float) -> float:
        """The processes' variance at which about `share` of the variation is spatial."""

    # Prediction.

    @abc.abstractmethod
    def training_rows(self, sites: Array) -> Array:
        """For each of the plots' (axes, n) sites, its row in the `TrainingData` on which a local process conditions."""

    def training_values(self, read_outcomes: Callable[[], Sequence[Observed]]) -> tuple[Array | None, Array | None]:
        """The `response` and the `design` of that `TrainingData`. Neither is needed if the process is drawn there."""
        return None, None

    @abc.abstractmethod
    def inverse(self, formula: Formula) -> Response:
        """The function from the linear predictor of this formula to the response's own scale."""

    @property
    @abc.abstractmethod
    def quantities(self) -> Sequence[Quantity]:
        """All that can be predicted of the response: those `offered`, and any that only totals use."""

    def quantity(self, name: str) -> Quantity:
        return next(quantity for quantity in self.quantities if quantity.name == name)

    @property
    def expectation_of_one(self) -> Quantity:
        """The quantity that is the expected response of one trial, without any noise."""
        return self.quantity(self.expectation)

    def choose_quantity(self, wanted: str | None, others: Sequence[str]) -> str:
        """Check the name of what a user wants to predict. The rest of the model offers the `others`."""
        offered = [*self.offered, *others]
        if wanted is not None and wanted not in offered:
            raise InputError(
                f"A {self.name} model cannot predict {wanted!r}. Choose from {listing(offered)}."
                + suggestion(str(wanted), offered)
            )
        return wanted or offered[0]

    def summed_quantity(self, wanted: str | None, *, has_derived: bool) -> str:
        """The quantity that a total sums, given the one that the user named, if any."""
        return wanted or self.offered[0]

    @property
    def scored_quantity(self) -> str:
        """The quantity that validation compares with held-out plots."""
        return self.offered[0]

    @property
    def scored_classes(self) -> tuple[str, ...]:
        """The classes whose probabilities validation scores. It is empty if validation scores draws."""
        return self.classes

    def scored_forecasts(self, draws: Array) -> list[Array]:
        """For each outcome, what validation scores, from the (labels, sites, draws) draws of the `scored_quantity`.

        That is the outcome's (sites, draws) draws, or the (sites, classes) probabilities of any `scored_classes`.
        """
        return list(draws)

    def observed_by_label(self, formula: Formula, values: Array) -> dict[str, Array]:
        """One outcome's measured values, as the numbers whose mean the `expectation` predicts for each label."""
        return {formula.outcome: values}

    # Trials. Without them, each site has one.

    @property
    def trial_columns(self) -> list[str]:
        return []

    def trials_at(self, data: Mapping[str, Array], rows: int) -> Array:
        """The number of trials in each of these rows. If `data` lacks their column, each row has one."""
        return np.ones(rows)

    # Classes. Without them, each outcome has one linear predictor, and the model is fitted in one piece.

    @property
    def classes(self) -> tuple[str, ...]:
        """The labels of all classes, once the plots are known."""
        return ()

    @property
    def predictor_classes(self) -> tuple[str, ...]:
        """The classes that have a linear predictor of their own."""
        return ()

    def with_classes(self, classes: Sequence[str]) -> Self:
        return self

    @property
    def note_on_parameters(self) -> str:
        """Anything to add to a message that lists the model's parameters."""
        return ""

    @property
    def smaller_alternative(self) -> str:
        """Any other way to complete the advice "Use fewer knots...", for a model that has too many unknowns."""
        return ""

    @property
    def is_fitted_in_parts(self) -> bool:
        """Whether each predictor is fitted alone, as a model with the family that `parts` gives for it."""
        return False

    @property
    def parts(self) -> list["Family"]:
        return [self]

    @property
    def part_dimensions(self) -> Dimensions:
        """The dimension along which a store holds the draws of the `parts`, if they are fitted alone."""
        return {}

    def plots_of_part(self, part: "Family", outcomes: Sequence[Observed]) -> tuple[Array, Sequence[Observed]]:
        """Flag the plots that one of the `parts` is fitted to, and give the outcomes as that part sees them."""
        return np.ones(len(outcomes[0].seen), dtype=bool), outcomes

    def concerning_part(self, part: "Family") -> contextlib.AbstractContextManager[None]:
        """A context in which an `InputError` says which of the `parts` it is about."""
        return contextlib.nullcontext()
