"""The ordinal family: ordered classes, such as grades of damage, by the proportional odds model (McCullagh 1980).

A plot is above the k-th class with the probability expit(η - c_k). The first cutpoint c_1 is 0, so that η keeps its
intercept. Each class between the first and the last has a `width`, which is the distance between its two cutpoints.
"""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, replace
from typing import Any, ClassVar, Self

import numpy as np
from scipy.special import expit, logit

from ppdist.core.jit import Array
from ppdist.core.likelihoods import densities
from ppdist.errors import InputError, listing, suggestion
from ppdist.model.coefficient_names import names_of
from ppdist.model.families.classes import ClassFamily, check_classes
from ppdist.model.families.family import ResponseTable
from ppdist.model.families.likelihood import Likelihood, OnePredictor, constraints_of, expand_density
from ppdist.model.families.links import LINKS
from ppdist.model.families.parameter import Parameter
from ppdist.model.families.quantity import Converter, FamilyDraws, Quantity, Sample, SiteFacts
from ppdist.model.formula.levels import level_number, levels_of, positions_of
from ppdist.model.formula.parsing import Formula
from ppdist.model.observed import Observed

# Its prior is exponential with a mean of 2, which is the width of a class that holds up to half of the plots.
_WIDTH = Parameter("width", "Gamma(1,0.5)", dimension="class")
_CLASS_LIMIT = 20  # a round number; more distinct values suggest a measurement


@dataclass(frozen=True)
class Ordinal(ClassFamily):
    order: tuple[str, ...] = ()  # the classes from lowest to highest, if the user has named them

    name: ClassVar[str] = "ordinal"
    options: ClassVar[tuple[str, ...]] = ("order",)
    declared_parameters = (_WIDTH,)

    @classmethod
    def from_options(cls, link: str, options: Mapping[str, Any]) -> Self:
        given = options.get("order")
        try:
            order = names_of("order", [*map(str, given)] if isinstance(given, list | tuple) else given)
        except InputError:
            raise InputError(f"`order=` must name the classes, such as 'low,medium,high', not {given!r}.") from None
        if len(set(order)) < len(order):
            raise InputError(f"`order=` names a class twice: {listing(order)}.")
        return cls(link, order=order)

    @property
    def arguments(self) -> dict[str, Any]:
        return {"order": list(self.order) or None}

    @property
    def description(self) -> str:
        return f"{self.name}, {' < '.join(self.classes)}"

    @property
    def parameters(self) -> Sequence[Parameter]:
        start = 4 / max(len(self.classes), 1)  # about the width of equally common classes
        return [replace(_WIDTH, label=label, start=start) for label in self.classes[1:-1]]

    def check_response(self, table: ResponseTable, name: str, values: Array, trials: Array) -> None:
        unknown = positions_of(values, self.order) < 0
        if self.order and unknown.any():
            raise InputError(
                f"{table.where(unknown)}: {name!r} is {values[unknown][0]!r}, which `order=` does not name. It has "
                f"{listing(self.order)}." + suggestion(str(values[unknown][0]), self.order)
            )

    def fitted_to(self, table: ResponseTable, formula: Formula, values: Array, trials: Array) -> Self:
        name = formula.outcome
        self.check_response(table, name, values, trials)
        order = self.order or table.declared_order(name)
        classes = [order[k] for k in np.unique(positions_of(values, order))] if order else levels_of(values)
        check_classes(table, name, classes, _CLASS_LIMIT)
        if not order and any(level_number(label) is None for label in classes):
            raise InputError(
                f"{table.label}: the classes of {name!r} are words ({listing(classes)}), so their order is not known. "
                "List them from lowest to highest with `order=`."
            )
        return replace(self, labels=tuple(classes), order=order)

    def roughly_linear(self, outcome: Observed) -> Array:
        return np.asarray(1.0 * outcome.values)

    def likelihood(self, values: Array, trials: Array) -> Likelihood:
        return OrdinalLikelihood(values.astype(int), trials, len(self.classes))

    def components(self, values: Array) -> Array:
        return np.asarray(1.0 * (np.arange(len(self.classes))[:, None] == values))

    def moments(self, eta: Array, trials: Array, parameters: Array) -> tuple[Array, Array]:
        probabilities = _between(expit(eta - _cutpoints(parameters)[:, None]))
        return probabilities, probabilities * (1 - probabilities)

    @property
    def quantities(self) -> Sequence[Quantity]:
        return [replace(quantity, shifts=_minus_cutpoints) for quantity in super().quantities]

    def probabilities(self, draws: FamilyDraws) -> Converter:
        return _probabilities


def _cutpoints(widths: Array) -> Array:
    """The (classes - 1, ...) cutpoints, from the (classes - 2, ...) widths."""
    return np.insert(np.cumsum(widths, axis=0), 0, 0.0, axis=0)


def _minus_cutpoints(draws: FamilyDraws) -> Array:
    return -_cutpoints(draws.parameters[0])


def _between(above: Array) -> Array:
    """Each class's probability, from those of being above each class but the last."""
    ends = np.ones((1, *above.shape[1:]), above.dtype)
    return -np.diff(np.minimum.accumulate(above), axis=0, prepend=ends, append=0 * ends)


def _probabilities(linear: Array, sites: SiteFacts) -> Sample:
    """`linear` holds η less each cutpoint."""
    LINKS["logit"].invert(linear)
    return Sample(_between(linear))


@dataclass(frozen=True)
class OrdinalLikelihood(OnePredictor):
    """Between the cutpoints l and h, the probability is expit(η - l) expit(h - η) (1 - exp(l - h))."""

    class_count: int

    def terms(self, eta: Array, variance: Array | None, values: Array, trials: Array, parameters: Array) -> Array:
        return expand_density(densities.INTERVAL, eta, variance, *_ends(values, parameters))

    def constants(self, values: Array, trials: Array, parameters: Array) -> Array:
        low, high = _ends(values, parameters)
        return np.asarray(np.log(-np.expm1(low - high)))

    def rough_predictors(self) -> Array:
        """The logit of the middle of each class's share of the plots, from the first cutpoint."""
        shares = np.bincount(self.values, minlength=self.class_count) / len(self.values)
        return np.asarray(logit(np.cumsum(shares) - shares / 2)[None, self.values] / 2 - logit(shares[0]))

    def separation_constraints(self) -> Array:
        return constraints_of(up=self.values > 0, down=self.values < self.class_count - 1)


def _ends(classes: Array, widths: Array) -> tuple[Array, Array]:
    """The cutpoints below and above each plot's class."""
    open_end = np.full((1, *widths.shape[1:]), densities.OPEN_END)
    cutpoints = np.concatenate([-open_end, _cutpoints(widths), open_end])
    return cutpoints[classes.ravel()], cutpoints[classes.ravel() + 1]
