"""The multinomial family: one of several classes, such as forest types, by a logit of each against a baseline."""

import contextlib
import functools
import numbers
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, replace
from typing import Any, ClassVar, Self

import numpy as np
from scipy.special import log_softmax, softmax

from ppdist.core.jit import Array
from ppdist.core.likelihoods import marginalised_classes
from ppdist.errors import InputError, concerning, flag, listing, suggestion, warn
from ppdist.model.families.binomial import PROBABILITY, LogitLikelihood, uniforms
from ppdist.model.families.family import Family, ResponseTable
from ppdist.model.families.likelihood import Expansion, Likelihood
from ppdist.model.families.link_family import LinkFamily
from ppdist.model.families.links import LARGEST_EXPONENT
from ppdist.model.families.quantity import OBSERVATION, Converter, FamilyDraws, Quantity, Sample
from ppdist.model.formula.levels import codes_of, level_number, levels_of, position_of, positions_of
from ppdist.model.formula.parsing import Formula
from ppdist.model.observed import Observed
from ppdist.model.variables import Dimensions

_CLASS_LIMIT = 50  # each class has a process of its own, and more distinct values suggest a measurement
_SEPARATE_ADVICE = " It sees only that class and the baseline, so merging rare levels, or a joint fit, may also help."


@dataclass(frozen=True)
class Multinomial(LinkFamily):
    """An encoded response is the position of its class among `classes`."""

    baseline: str | None = None  # the commonest class, unless the user names one
    separate: bool = False  # each class is fitted alone, on its own plots and the baseline's
    labels: tuple[str, ...] = ()  # of all classes, once the plots are known

    name: ClassVar[str] = "multinomial"
    links: ClassVar[tuple[str, ...]] = ("logit",)
    options: ClassVar[tuple[str, ...]] = ("baseline", "separate")
    local_processes: ClassVar[tuple[str, ...]] = ()
    is_continuous: ClassVar[bool] = False
    offered: ClassVar[tuple[str, ...]] = (PROBABILITY,)
    expectation: ClassVar[str] = PROBABILITY

    @classmethod
    def from_options(cls, link: str, options: Mapping[str, Any]) -> Self:
        baseline = options.get("baseline")
        if not isinstance(baseline, str | numbers.Number | None):
            raise InputError(f"`baseline=` must be the label of a class, not {baseline!r}.")
        separate = flag("separate", options.get("separate", False))
        return cls(link, None if baseline is None else str(baseline), separate)

    @property
    def arguments(self) -> dict[str, Any]:
        return {"baseline": self.baseline, "separate": self.separate}

    @property
    def description(self) -> str:
        manner = "each in a separate logit " if self.separate else ""
        return f"{self.name}, {len(self.classes)} classes, {manner}against the baseline {self.baseline!r}"

    @property
    def classes(self) -> tuple[str, ...]:
        return self.labels

    @property
    def predictor_classes(self) -> tuple[str, ...]:
        return tuple(label for label in self.classes if label != self.baseline)

    def with_classes(self, classes: Sequence[str]) -> Self:
        return replace(self, labels=tuple(classes))

    def check_formulas(self, formulas: Sequence[Formula]) -> None:
        super().check_formulas(formulas)
        if len(formulas) > 1:
            raise InputError("A multinomial model takes one formula, whose response holds all the classes.")
        if formulas[0].offsets:
            raise InputError("A multinomial model takes no offset(). Make it a covariate, or take it out.")

    def read_response(self, table: ResponseTable, name: str) -> Array:
        return table.classes(name)

    def fitted_to(self, table: ResponseTable, formula: Formula, values: Array, trials: Array) -> Self:
        classes = levels_of(values)
        _check_classes(table, formula.outcome, classes)
        if self.baseline is None:
            baseline = int(np.bincount(positions_of(values, classes)).argmax())
        else:
            baseline = position_of(self.baseline, classes)
        if baseline < 0:
            raise InputError(
                f"The baseline {self.baseline!r} is not a class of {formula.outcome!r}, which has {listing(classes)}."
                + suggestion(str(self.baseline), classes)
            )
        return replace(self, labels=tuple(classes), baseline=classes[baseline])

    def encode(self, formula: Formula, values: Array) -> Array:
        return positions_of(values, self.classes)

    def roughly_linear(self, outcome: Observed) -> Array:
        """Whether each plot is of the commonest class."""
        return np.asarray(1.0 * (outcome.values == np.bincount(outcome.values).argmax()))

    def ranges(self, values: Array, outcome: Observed) -> dict[str, Array]:
        return {}

    def predictor_numbers(self, positions: Array) -> Array:
        """From encoded responses to 0 for the baseline, and else the number of the class's predictor, from 1."""
        order = [self.baseline, *self.predictor_classes]
        return np.asarray(np.array([order.index(label) for label in self.classes])[positions.astype(int)])

    def likelihood(self, values: Array, trials: Array) -> Likelihood:
        observed = self.predictor_numbers(values)
        if len(self.classes) == 2:
            return LogitLikelihood(1.0 * observed, trials)
        return MultinomialLikelihood(observed, len(self.predictor_classes))

    def components(self, values: Array) -> Array:
        """A class counts as a vector of zeros with a one. The baseline comes first."""
        return np.asarray(1.0 * (np.arange(len(self.classes))[:, None] == self.predictor_numbers(values)))

    def moments(self, eta: Array, trials: Array, dispersion: Array) -> tuple[Array, Array]:
        probabilities = softmax(np.insert(eta, 0, 0, axis=0), axis=0)
        return probabilities, probabilities * (1 - probabilities)

    @property
    def note_on_parameters(self) -> str:
        return f" The baseline, {self.baseline!r}, has none."

    @property
    def smaller_alternative(self) -> str:
        return ", or `separate=True` for a logit of each class" if len(self.predictor_classes) > 1 else ""

    @property
    def is_fitted_in_parts(self) -> bool:
        return self.separate

    @property
    def parts(self) -> list[Family]:
        if not self.separate:
            return [self]
        return [replace(self, separate=False, labels=(str(self.baseline), label)) for label in self.predictor_classes]

    @property
    def part_dimensions(self) -> Dimensions:
        return {"class": self.predictor_classes} if self.separate else {}

    def plots_of_part(self, part: Family, outcomes: Sequence[Observed]) -> tuple[Array, Sequence[Observed]]:
        if not self.separate:
            return super().plots_of_part(part, outcomes)
        (outcome,) = outcomes
        labels = np.array(self.classes)[outcome.values]
        rows = np.isin(labels, part.classes)
        values = 1 * (labels[rows] == part.predictor_classes[0])
        design, offset, trials = outcome.design[rows], outcome.offset[rows], outcome.trials[rows]
        return rows, [Observed(outcome.seen[rows], design, offset, values, trials, outcome.coefficients)]

    def concerning_part(self, part: Family) -> contextlib.AbstractContextManager[None]:
        label = part.predictor_classes[0] if self.separate else None
        return concerning("the separate logit of", label, _SEPARATE_ADVICE)

    @property
    def quantities(self) -> Sequence[Quantity]:
        return (
            Quantity(PROBABILITY, "the class's probability", self._probabilities, is_joint=True),
            Quantity(OBSERVATION, "the class's probability", self._memberships, same_mean_as=PROBABILITY),
        )

    def _probabilities(self, draws: FamilyDraws) -> Converter:
        return _Softmax(self.classes.index(str(self.baseline)))

    def _memberships(self, draws: FamilyDraws) -> Converter:
        return _Memberships(self._probabilities(draws), draws.seed)

    def summed_quantity(self, wanted: str | None, *, has_derived: bool) -> str:
        """A total is the area where each class is drawn."""
        return wanted or OBSERVATION

    def scored_forecasts(self, draws: Array) -> list[Array]:
        return [draws.mean(axis=2, dtype=np.float64).T]

    def observed_by_label(self, formula: Formula, values: Array) -> dict[str, Array]:
        """For each class, whether each plot is of it."""
        positions = self.encode(formula, values)
        return {label: 1.0 * (positions == position) for position, label in enumerate(self.classes)}


def _check_classes(table: ResponseTable, name: str, classes: Sequence[str]) -> None:
    if len(classes) == 1:
        raise InputError(f"{table.label}: {name!r} has a single class, {classes[0]!r}. At least two are needed.")
    if len(classes) > _CLASS_LIMIT:
        raise InputError(
            f"{table.label}: {name!r} has {len(classes):,} classes ({listing(classes, most=5)}), and the limit is "
            f"{_CLASS_LIMIT}. Merge some, or use another family if these are measurements."
        )
    codes = [level_number(label) for label in classes]
    if None not in codes and codes != codes_of(classes):
        warn(
            f"{table.label}: the classes {listing(classes)} are numbers, but not all are whole ones from 0 to 65,534. "
            "So a map numbers them 1, 2, 3 and so on. If one stands for a missing value, leave those cells empty."
        )


@dataclass(frozen=True)
class MultinomialLikelihood:
    observed: Array  # each plot's class, as `Multinomial.predictor_numbers` gives it
    predictors: int

    def __call__(self, mean: Array, variance: Array | None, dispersion: Array) -> Expansion:
        if variance is None:
            logs = log_softmax(np.vstack([np.zeros(mean.shape[1]), mean]), axis=0)
            probabilities = np.exp(logs[1:])
            value = float(np.take_along_axis(logs, self.observed[None], 0).sum())
            curvature = probabilities[:, None] * (np.eye(len(mean))[:, :, None] - probabilities)
            return Expansion(value, self._indicators - probabilities, curvature)
        if not (variance.max() < marginalised_classes.MAX_SD**2 and np.isfinite(mean).all()):
            raise FloatingPointError("The variance is beyond the table of the marginalised likelihood.")
        logs, slope, lower = _marginalised(self.observed, mean, np.sqrt(variance))
        curvature = np.where(np.tri(len(mean))[..., None], lower, lower.swapaxes(0, 1))
        return Expansion(float(logs.sum()), slope, curvature)

    def by_plot(self, mean: Array, variance: Array | None, dispersion: Array) -> tuple[Array, Array, Array]:
        if variance is None:
            logs = log_softmax(np.insert(mean, 0, 0, axis=0), axis=0)
            probabilities = np.exp(logs[1:])
            value = logs[self.observed, np.arange(len(self.observed))]
            return value, self._indicators[..., None] - probabilities, probabilities * (1 - probabilities)
        sds = np.minimum(np.sqrt(variance), 0.999 * marginalised_classes.MAX_SD)
        observed = np.repeat(self.observed, mean.shape[2])
        logs, slope, lower = _marginalised(observed, mean.reshape(len(mean), -1), sds.reshape(len(mean), -1))
        curvature = np.einsum("aan->an", lower)
        return logs.reshape(mean.shape[1:]), slope.reshape(mean.shape), curvature.reshape(mean.shape)

    @functools.cached_property
    def _indicators(self) -> Array:
        """(predictors, n): whether each plot is of each predictor's class."""
        return np.asarray(1.0 * (self.observed == np.arange(1, self.predictors + 1)[:, None]))

    def rough_predictors(self) -> Array:
        """Every plot gets the log odds of the classes among all plots."""
        counts = np.bincount(self.observed)
        return np.repeat(np.log(counts[1:, None] / counts[0]), len(self.observed), axis=1)

    def separation_constraints(self) -> Array:
        plots, others = np.nonzero(self.observed[:, None] != np.arange(self.predictors + 1))
        return np.column_stack([plots, self.observed[plots], others])


def _marginalised(observed: Array, mean: Array, sds: Array) -> tuple[Array, Array, Array]:
    """Each plot's log probability with normal noise of these SDs integrated out, its slope, and its lower curvature."""
    slope = np.empty(mean.shape)
    curvature = np.zeros((len(mean), *mean.shape))
    table = marginalised_classes.table()
    logs = marginalised_classes.expand(
        table, np.ascontiguousarray(mean), np.ascontiguousarray(sds), observed, slope, curvature
    )
    return logs, slope, curvature


@dataclass(frozen=True)
class _Softmax:
    """Converts the logits to the probabilities of all classes."""

    baseline: int  # its position among the classes

    def __call__(self, linear: Array, keys: Array, sizes: Array) -> Sample:
        values = np.insert(linear, self.baseline, 0, axis=0)
        values -= values.max(axis=0)
        np.maximum(values, -LARGEST_EXPONENT, out=values)
        np.exp(values, out=values)
        values /= values.sum(axis=0)
        return Sample(values)


@dataclass(frozen=True)
class _Memberships:
    """Draws one class for each site and draw, which gets a 1 where the others get 0."""

    probabilities: Converter
    seed: int

    def __call__(self, linear: Array, keys: Array, sizes: Array) -> Sample:
        values = self.probabilities(linear, keys, sizes).values
        chance = uniforms(values[0], keys, self.seed, 0)
        below: Array | float = 0.0
        for j, probability in enumerate(values):
            above = np.inf if j == len(values) - 1 else below + probability
            probability[:] = (below <= chance) & (chance < above)
            below = above
        return Sample(values)
