"""What can be predicted: a quantity of the response, or one of the processes themselves.

A family declares the quantities of its response. A quantity of the processes is a subclass of `ProcessQuantity` with a
line in `PROCESS_QUANTITIES`.
"""

import abc
from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import TYPE_CHECKING, ClassVar

import numpy as np

from ppdist.core.jit import Array
from ppdist.errors import InputError
from ppdist.model.families.marginals import IDENTITY
from ppdist.model.families.quantity import MEAN, OBSERVATION, Inverted, Quantity
from ppdist.model.frozen import FrozenModel
from ppdist.model.terms.design import Design
from ppdist.model.two_part import POSITIVE, PRESENCE
from ppdist.prediction.composition import Composition, LayersAlone, Regression
from ppdist.prediction.draws import Draws
from ppdist.prediction.kriging.direct import Field
from ppdist.prediction.kriging.knot_density import KnotDensity
from ppdist.prediction.mixing import Mixer
from ppdist.prediction.outputs.layout import Description

if TYPE_CHECKING:
    from ppdist.prediction.request import PredictionRequest


@dataclass(frozen=True)
class Predictand(abc.ABC):
    """One quantity of one model, with all that the predictor asks of it."""

    model: FrozenModel

    is_latent: ClassVar[bool]  # whether it is of the processes themselves, with no trend, link or nugget
    is_simulated_jointly: ClassVar[bool] = True  # whether its total needs joint draws of the processes' residual
    refusal_of_total: ClassVar[str | None] = None  # the error for a total of it, if it has none

    @property
    @abc.abstractmethod
    def quantity(self) -> Quantity:
        """What it needs at each site, and how the linear predictors turn into it."""

    @property
    @abc.abstractmethod
    def designs(self) -> Sequence[Design]:
        """The designs whose covariates it needs."""

    @property
    def magnification(self) -> float:
        """The factor by which it may magnify an error in the fields. The shortcuts' tolerance is divided by it."""
        return 1.0

    def magnification_at(self, sds: Array) -> Array | float:
        """The same at sites where the linear predictor has these SDs."""
        return self.magnification

    @property
    def takes_derived(self) -> bool:
        """Whether its labels are outcomes on their own scales, of which a user may ask for functions."""
        return False

    @abc.abstractmethod
    def description(self, derived: Sequence[str]) -> Description:
        """Its meaning and its labels, which end with those of any `derived` outcomes."""

    @property
    def parts(self) -> dict[str, str]:
        """If it is made from quantities of the model's `submodels`: the name of each, by the name of its submodel."""
        return {}

    def own_field(self, draws: Draws) -> Field | None:
        """The field to evaluate in place of the kriged processes, if it has one."""
        return None

    def combine(self, mixer: Mixer, processes: Array) -> Array:
        """Turn (processes, sites, draws) values into its (labels, sites, draws) ones. By default, into the layers."""
        return mixer(processes)

    @abc.abstractmethod
    def composition(self, request: "PredictionRequest", draws: Draws) -> Composition:
        """What adds the covariates, or any constants, to the values that `combine` gives."""

    def _by_outcome(self, meaning: str, derived: Sequence[str]) -> Description:
        outcomes = (*self.model.loading.outcomes, *derived)
        return Description(meaning, "outcome", outcomes) if len(outcomes) > 1 else Description(meaning)


@dataclass(frozen=True)
class ResponseQuantity(Predictand):
    """One of the quantities that the model's family declares."""

    name: str

    is_latent = False

    @property
    def quantity(self) -> Quantity:
        return self.model.family.quantity(self.name)

    @property
    def designs(self) -> Sequence[Design]:
        return self.model.designs

    @property
    def magnification(self) -> float:
        return max(response.magnification for response in self.model.responses)

    def magnification_at(self, sds: Array) -> Array | float:
        rate = max(response.magnification_rate for response in self.model.responses)
        of_quantiles = self.magnification if np.isinf(rate) else np.minimum(1 + rate * sds, self.magnification)
        if any(response.is_exponential for response in self.model.responses):
            return np.maximum(of_quantiles, np.square(sds))  # its SD grows as the exponential of the variance
        return np.maximum(of_quantiles, sds * max(response.wide_magnification for response in self.model.responses))

    @property
    def takes_derived(self) -> bool:
        return not self.model.family.classes

    def composition(self, request: "PredictionRequest", draws: Draws) -> Composition:
        return Regression(request, draws)

    def description(self, derived: Sequence[str]) -> Description:
        if classes := self.model.family.classes:
            return Description(self.quantity.meaning, "class", classes, holds_class_probabilities=True)
        return self._by_outcome(self.quantity.meaning, derived)


@dataclass(frozen=True)
class TwoPartQuantity(ResponseQuantity):
    """The product of a quantity of each part of a two-part model."""

    @property
    def parts(self) -> dict[str, str]:
        presence, positive = (model.family for model in self.model.submodels.values())
        if self.name == MEAN:
            return {PRESENCE: presence.offered[0], POSITIVE: positive.expectation}
        return {PRESENCE: OBSERVATION, POSITIVE: positive.observation}


@dataclass(frozen=True)
class OnePartQuantity(ResponseQuantity):
    """A quantity of one part of a two-part model alone."""

    @property
    def parts(self) -> dict[str, str]:
        part, _, name = self.name.partition("_")
        return {part: name or self.model.submodels[part].family.offered[0]}

    @property
    def _own(self) -> Predictand:
        ((part, name),) = self.parts.items()
        return predictand_of(self.model.submodels[part], name)

    @property
    def is_latent(self) -> bool:  # type: ignore[override]
        return self._own.is_latent

    @property
    def quantity(self) -> Quantity:
        return self._own.quantity if self.is_latent else super().quantity

    @property
    def takes_derived(self) -> bool:
        return not self.is_latent

    def description(self, derived: Sequence[str]) -> Description:
        if not self.is_latent:
            return super().description(derived)
        own = self._own.description(derived)
        return replace(own, meaning=f"{own.meaning} in the {self.name.partition('_')[0]} part")


class ProcessQuantity(Predictand):
    """A quantity of the processes themselves. It needs no covariates."""

    name: ClassVar[str]
    meaning: ClassVar[str]  # completes "the mean of ..." in a map's metadata
    refusal: ClassVar[str | None] = None  # the error for a model that lacks it, if a list of choices would not do
    is_linear: ClassVar[bool] = True  # whether it is a layer plus a constant, and so can be integrated

    is_latent = True

    @property
    @abc.abstractmethod
    def is_offered(self) -> bool:
        """Whether the model has this quantity."""

    @property
    def quantity(self) -> Quantity:
        marginal = (lambda draws, label: IDENTITY) if self.is_linear else None
        return Quantity(self.name, self.meaning, lambda draws: Inverted(), marginal, uses_offset=False)

    @property
    def designs(self) -> Sequence[Design]:
        return ()

    def composition(self, request: "PredictionRequest", draws: Draws) -> Composition:
        return LayersAlone()

    def description(self, derived: Sequence[str]) -> Description:
        if self.model.loading.classes:
            return Description(self.meaning, "logit", self.model.loading.classes)
        return self._by_outcome(self.meaning, derived)


class Coefficients(ProcessQuantity):
    """Each varying coefficient: its mean in β, plus its layer."""

    name = "coefficients"
    meaning = "the coefficient"
    refusal = "No coefficient of this model varies in space. To map some, fit again with `varying=`."

    @property
    def is_offered(self) -> bool:
        return bool(self.model.loading.varying)

    def description(self, derived: Sequence[str]) -> Description:
        names = [(layer.class_label, layer.outcome, layer.coefficient) for layer in self.model.loading.layers]
        return Description(self.meaning, "coefficient", tuple(",".join(filter(None, parts)) for parts in names))

    def composition(self, request: "PredictionRequest", draws: Draws) -> Composition:
        loading = self.model.loading
        spans = loading.coefficient_spans
        columns = [spans[layer.predictor].start + loading.column_of(layer) for layer in loading.layers]
        return LayersAlone(draws.beta.T[columns])


class Effect(ProcessQuantity):
    """The spatial effect on each linear predictor."""

    name = "effect"
    meaning = "the spatial effect"

    @property
    def is_offered(self) -> bool:
        return self.model.process.spatial and not self.model.loading.varying


class Correlation(ProcessQuantity):
    """The correlation between each pair of outcomes' spatial effects, in a model where that varies in space."""

    name = "correlation"
    meaning = "the correlation between the spatial effects"
    refusal = "This model has no correlation that varies in space. To map one, fit again with `local_covariance=True`."
    is_simulated_jointly = False
    is_linear = False

    @property
    def is_offered(self) -> bool:
        return self.model.variation.local_covariance

    @property
    def magnification(self) -> float:
        """A round allowance for dividing by SDs, which some draws put near zero."""
        return 10.0

    def description(self, derived: Sequence[str]) -> Description:
        outcomes = self.model.loading.outcomes
        pairs = tuple(f"{row},{column}" for j, row in enumerate(outcomes) for column in outcomes[:j])
        return Description(self.meaning, "pair", pairs)

    def combine(self, mixer: Mixer, processes: Array) -> Array:
        return mixer.correlations()


class Loadings(ProcessQuantity):
    """The lower triangle of A(s), by which a local covariance mixes processes of unit variance.

    A(s) A(s)' is the covariance between the outcomes' spatial effects at s (Guhaniyogi 2012, chapter 3).
    """

    name = "loadings"
    meaning = "the entry of the loading matrix A(s)"
    refusal = (
        "This model has no loadings that vary in space. To map some, fit several outcomes with `local_covariance=True`."
    )
    refusal_of_total = (
        "`quantity='loadings'` has no total, because the entries of A(s) describe a covariance and are no amounts. "
        "Map them, or predict them at sites."
    )
    is_linear = False

    @property
    def is_offered(self) -> bool:
        return self.model.variation.local_covariance

    def description(self, derived: Sequence[str]) -> Description:
        return Description(self.meaning, "entry", self.model.loading.entries)

    def combine(self, mixer: Mixer, processes: Array) -> Array:
        return mixer.loadings()


class Knots(ProcessQuantity):
    """Where adaptive knots went."""

    name = "knots"
    meaning = "the density of knots, over that of an even spread"
    refusal = "This model's knots were fixed. To map where they go, fit again with `adaptive=`."
    is_simulated_jointly = False
    is_linear = False

    @property
    def is_offered(self) -> bool:
        return self.model.variation.adaptive is not None

    def own_field(self, draws: Draws) -> Field:
        (process,) = draws.processes
        return KnotDensity(self.model, process)


PROCESS_QUANTITIES: tuple[type[ProcessQuantity], ...] = (
    Coefficients,
    Effect,
    Correlation,
    Loadings,
    Knots,
)


def predictand_of(model: FrozenModel, name: str) -> Predictand:
    """The quantity of this name, which `choose_quantity` has checked."""
    if len(model.submodels) > 1:
        is_of_one = name.partition("_")[0] in model.submodels
        return (OnePartQuantity if is_of_one else TwoPartQuantity)(model, name)
    for kind in PROCESS_QUANTITIES:
        if kind.name == name:
            return kind(model)
    return ResponseQuantity(model, name)


def choose_quantity(model: FrozenModel, wanted: str | None) -> str:
    """Check the name of what a user wants to predict. Without one, return that of the family's default."""
    offered = []
    for part, submodel in model.submodels.items():
        for kind in PROCESS_QUANTITIES:
            name = f"{part}_{kind.name}" if part else kind.name
            if kind(submodel).is_offered:
                offered.append(name)
            elif kind.refusal is not None and isinstance(wanted, str) and wanted == name:
                raise InputError(kind.refusal)
    return model.family.choose_quantity(wanted, offered)
