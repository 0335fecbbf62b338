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
from ppdist.errors import InputError, concerning, flag, listing, suggestion
from ppdist.model.families.binomial import LogitLikelihood
from ppdist.model.families.classes import ClassFamily, check_classes
from ppdist.model.families.family import Family, ResponseTable
from ppdist.model.families.likelihood import Expansion, Likelihood
from ppdist.model.families.links import LARGEST_EXPONENT
from ppdist.model.families.quantity import Converter, FamilyDraws, Sample, SiteFacts
from ppdist.model.formula.levels import levels_of, position_of, positions_of
from ppdist.model.formula.parsing import Formula
from ppdist.model.observed import Observed
from ppdist.model.variables import Dimensions

_CLASS_LIMIT = 50  # each class has a process of its own, and more distinct values suggest a measurement
_SEPARATE_ADVICE = " It sees only that class and the baseline, so merging rare levels, or a joint fit, may also help."


@dataclass(frozen=True)
class Multinomial(ClassFamily):
    baseline: str | None = None  # the commonest class, unless the user names one
    separate: bool = False  # each class is fitted alone, on its own plots and the baseline's

    name: ClassVar[str] = "multinomial"
    options: ClassVar[tuple[str, ...]] = ("baseline", "separate")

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
    def predictor_classes(self) -> tuple[str, ...]:
        return tuple(label for label in self.classes if label != self.baseline)

    def check_formulas(self, formulas: Sequence[Formula]) -> None:
        super().check_formulas(formulas)
        if self.separate and formulas[0].groups:
            raise InputError(
                "Separate logits take no group effects. Fit the classes together, without `separate=True`."
            )
        if formulas[0].offsets:
            raise InputError("A multinomial model takes no offset(). Make it a covariate, or take it out.")

    def fitted_to(self, table: ResponseTable, formula: Formula, values: Array, trials: Array) -> Self:
        classes = levels_of(values)
        check_classes(table, formula.outcome, classes, _CLASS_LIMIT)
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

    def roughly_linear(self, outcome: Observed) -> Array:
        """Whether each plot is of the commonest class."""
        return np.asarray(1.0 * (outcome.values == np.bincount(outcome.values).argmax()))

    def linear_components(self, outcome: Observed) -> Array:
        return np.asarray(1.0 * (np.arange(len(self.classes))[:, None] == outcome.values))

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

    def moments(self, eta: Array, trials: Array, parameters: Array) -> tuple[Array, Array]:
        probabilities = softmax(np.insert(eta, 0, 0, axis=0), axis=0)
        return probabilities, probabilities * (1 - probabilities)

    def curvature_along(self, directions: Array, eta: Array, curvature: Array) -> Array:
        weighted = directions * softmax(np.insert(eta, 0, 0, axis=0), axis=0)[1:]
        means = weighted.sum(axis=1)
        return np.asarray(np.einsum("kjnd,ljnd->ndkl", weighted, directions) - np.einsum("knd,lnd->ndkl", means, means))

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
        own = Observed(outcome.seen[rows], design, offset, values, trials, outcome.coefficients)
        return rows, [replace(own, penalties=outcome.penalties)]

    def concerning_part(self, part: Family) -> contextlib.AbstractContextManager[None]:
        label = part.predictor_classes[0] if self.separate else None
        return concerning("the separate logit of", label, _SEPARATE_ADVICE)

    def probabilities(self, draws: FamilyDraws) -> Converter:
        return _Softmax(self.classes.index(str(self.baseline)))


@dataclass(frozen=True)
class MultinomialLikelihood:
    observed: Array  # each plot's class, as `Multinomial.predictor_numbers` gives it
    predictors: int

    def __call__(self, mean: Array, variance: Array | None, parameters: Array) -> Expansion:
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

    def by_plot(self, mean: Array, variance: Array | None, parameters: Array) -> tuple[Array, Array, Array]:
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

    def __call__(self, linear: Array, sites: SiteFacts) -> Sample:
        values = np.insert(linear, self.baseline, 0, axis=0)
        values -= values.max(axis=0)
        np.maximum(values, -LARGEST_EXPONENT, out=values)
        np.exp(values, out=values)
        values /= values.sum(axis=0)
        return Sample(values)
