"""How the latent processes enter the linear predictors:  η(s) = X(s) β + Z(s) A v(s).

w = A v holds one *layer* for each outcome, class or varying coefficient, and Z(s) adds each layer to its predictor,
times its covariate. A is lower triangular, and K = A A' ties the layers of one *group* together: this is the linear
model of coregionalisation. So there are as many processes v as layers, and process l takes the name of layer l, the
first that it enters. A factor model has fewer processes, and a subclass of `Loading` in `variation/factors.py`.
"""

import functools
from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import Any, ClassVar

import numpy as np

from ppdist.core.jit import Array
from ppdist.core.linalg.gram import slices_of
from ppdist.errors import InputError, flag, require_choice
from ppdist.model.coefficient_names import coefficients_named, names_of
from ppdist.model.families.family import Family
from ppdist.model.naming import INTERCEPT, indexed
from ppdist.model.terms.design import Design
from ppdist.model.variables import Dimensions

GROUP_LIMIT = 20  # layers, in each class; a round number, at which K has 210 entries to estimate


@dataclass(frozen=True)
class Layer:
    """One entry of w(s): the spatial effect on one coefficient of one linear predictor."""

    predictor: int  # the number of the linear predictor that it enters
    class_label: str | None  # None unless the response has classes
    outcome: str | None  # None unless there are several outcomes
    coefficient: str | None  # None unless the model names varying coefficients

    @property
    def name(self) -> str | None:
        """The label that tells it from the other layers of its class, such as "BE:elev". A lone layer has none."""
        return ":".join(part for part in (self.outcome, self.coefficient) if part is not None) or None

    def named(self, parameter: str, *more: str | None) -> str:
        """The full name of one of the layer's parameters, such as `sigma2[oak,elev]`, with any further labels."""
        return indexed(parameter, self.class_label, self.name, *more)


@dataclass(frozen=True)
class Loading:
    """Which layers a model has, and which linear predictor and coefficient each belongs to."""

    varying: tuple[str, ...] = ()  # what varies in space: as the user names it, and after `fitted_to` as coefficients
    independent: bool = False  # whether the layers are uncorrelated, so that A is diagonal
    full_nugget: bool = False  # whether the noise of several Gaussian outcomes is correlated
    spatial: bool = True  # whether there are any layers
    # The rest is filled in once the plots are known.
    outcomes: tuple[str, ...] = ()  # the responses' columns
    coefficients: tuple[tuple[str, ...], ...] = ()  # the names of each outcome's coefficients
    classes: tuple[str, ...] = ()  # the classes that have a linear predictor, which the baseline has not
    mean_squares: tuple[float, ...] = ()  # for each layer of one class, the mean of its Z(s)² over the plots

    layer_limit: ClassVar[int] = GROUP_LIMIT
    has_factors: ClassVar[bool] = False  # whether A is a full matrix, whose processes belong to no layer

    @classmethod
    def chosen(cls, varying: Any, independent: Any, nugget: Any, *, outcomes: int, spatial: bool) -> "Loading":
        """Check a user's arguments, and make the loading of a model with this number of outcomes."""
        names = names_of("varying", varying)
        if names and not spatial:
            raise InputError("The process 'none' has nothing that varies in space, so it takes no `varying=`.")
        if flag("independent", independent) and not (names or (outcomes > 1 and spatial)):
            raise InputError(
                "`independent=True` needs a spatial model with several formulas, or with varying coefficients."
            )
        require_choice("nugget", nugget, ("diagonal", "full"))
        if nugget == "full" and outcomes == 1:
            raise InputError("A full nugget, Psi, is a covariance between outcomes, so it needs several formulas.")
        return cls(varying=names, independent=bool(independent), full_nugget=nugget == "full", spatial=spatial)

    def fitted_to(self, designs: Sequence[Design], matrices: Sequence[Array], classes: Sequence[str]) -> "Loading":
        """Fill in what the plots decide. `matrices` holds each outcome's design matrix, where that was measured."""
        one_class = replace(
            self,
            varying=coefficients_named(self.varying, designs, "vary in space"),
            outcomes=tuple(design.formula.outcome for design in designs),
            coefficients=tuple(tuple(design.coefficients) for design in designs),
        )
        for design in designs:
            if one_class.varying and set(one_class.varying).isdisjoint(design.coefficients):
                raise InputError(
                    f"None of the varying coefficients is in {design.formula.text!r}, which leaves that outcome "
                    f"with no spatial process. Add {INTERCEPT} to them."
                )
        if len(one_class.layers) > self.layer_limit:
            raise InputError(
                f"This model has {len(one_class.layers)} latent processes, one for each outcome and varying "
                f"coefficient. The limit is {self.layer_limit}."
            )
        multipliers = [one_class.multiplier(layer, matrices[layer.predictor]) for layer in one_class.layers]
        mean_squares = tuple(float(np.mean(multiplier**2)) for multiplier in multipliers)
        return replace(one_class, classes=tuple(classes), mean_squares=mean_squares)

    # The linear predictors: one for each outcome, or for each class but the baseline.

    @property
    def outcome_labels(self) -> tuple[str | None, ...]:
        """The label of each outcome in the names of parameters. A lone outcome's is None."""
        return self.outcomes if len(self.outcomes) > 1 else (None,)

    @property
    def predictors(self) -> tuple[str | None, ...]:
        """The label of each linear predictor."""
        return self.classes or self.outcome_labels

    def outcome_of(self, predictor: int) -> int:
        return 0 if self.classes else predictor

    def predictors_of(self, outcome: int) -> slice:
        """The linear predictors of an outcome: its own one, or one for each class but the baseline."""
        return slice(None) if self.classes else slice(outcome, outcome + 1)

    @functools.cached_property
    def coefficient_spans(self) -> list[slice]:
        """Each predictor's part of β."""
        return slices_of([len(self._coefficients_of(j)) for j in range(len(self.predictors))])

    @functools.cached_property
    def coefficient_labels(self) -> list[tuple[str | None, str]]:
        """For each entry of β, the label of its predictor and the name of its coefficient."""
        return [(label, name) for j, label in enumerate(self.predictors) for name in self._coefficients_of(j)]

    def _coefficients_of(self, predictor: int) -> tuple[str, ...]:
        return self.coefficients[self.outcome_of(predictor)]

    # The layers.

    @functools.cached_property
    def layers(self) -> list[Layer]:
        """All layers, predictor by predictor."""
        if not self.spatial:
            return []
        layers = []
        for j, label in enumerate(self.predictors):
            class_label = label if self.classes else None
            outcome = None if self.classes else label
            for coefficient in self.varying or [None]:
                if coefficient is None or coefficient in self._coefficients_of(j):
                    layers.append(Layer(j, class_label, outcome, coefficient))
        return layers

    @property
    def processes(self) -> list[Layer]:
        """For each process, the layer after which its parameters are named."""
        return self.layers

    @property
    def class_dimensions(self) -> Dimensions:
        return {"class": self.classes} if self.classes else {}

    @property
    def process_dimensions(self) -> Dimensions:
        """The dimensions of an array with one value for each process. A lone process has none."""
        names = tuple(layer.name for layer in self.class_layers if layer.name is not None)
        return self.class_dimensions | ({"process": names} if names else {})

    @property
    def class_layers(self) -> list[Layer]:
        """The layers of the first class, which every other class repeats. Without classes, they are all layers."""
        return self.layers[: len(self.layers) // max(len(self.classes), 1)]

    @property
    def correlated(self) -> bool:
        """Whether the layers of a class have a covariance matrix K, and not only variances."""
        return len(self.class_layers) > 1 and not self.independent

    @functools.cached_property
    def groups(self) -> list[slice]:
        """The runs of layers that are correlated with each other. An uncorrelated layer is a group of its own."""
        size = len(self.class_layers) if self.correlated else 1
        return slices_of([size] * (len(self.layers) // size))

    @property
    def simple(self) -> bool:
        """Whether there is one outcome, and each of its predictors is at most shifted by a process of its own."""
        return len(self.outcomes) == 1 and set(self.varying) <= {INTERCEPT}

    @property
    def entries(self) -> tuple[str, ...]:
        """The labels of A's lower triangle, row by row, in a model where each layer is an outcome."""
        return tuple(f"{row},{column}" for j, row in enumerate(self.outcomes) for column in self.outcomes[: j + 1])

    # Z(s), by which the layers are multiplied.

    def mean_square(self, layer: int) -> float:
        """The mean over the plots of the square of what multiplies the layer with this number."""
        return self.mean_squares[layer % len(self.mean_squares)]

    def variance_prior(self, process: int, family: Family, residual_variances: Array) -> str:
        """The default prior of one process's variance, given that of each predictor's least-squares residuals."""
        predictor = self.layers[process].predictor
        spread = self.mean_square(process) * sum(other.predictor == predictor for other in self.layers)
        return family.of_outcome(self.outcome_of(predictor)).variance_prior(spread, residual_variances[predictor])

    def column_of(self, layer: Layer) -> int:
        """The position of a layer's varying coefficient in its predictor's design matrix."""
        return self._coefficients_of(layer.predictor).index(str(layer.coefficient))

    def multiplier(self, layer: Layer, matrix: Array) -> Array:
        """A layer's entry of Z at each row of its predictor's design matrix, or a single 1 if it is constant."""
        return np.ones(1) if layer.coefficient in (None, INTERCEPT) else matrix[:, self.column_of(layer)]

    def multipliers(self, matrices: Sequence[Array]) -> Array:
        """Z, from each outcome's design matrix: (predictors, layers, sites), or (..., 1) if it is constant."""
        entries = [self.multiplier(layer, matrices[self.outcome_of(layer.predictor)]) for layer in self.layers]
        site_count = max(map(len, entries), default=1)
        multipliers = np.zeros((len(self.predictors), len(entries), site_count))
        for number, (layer, entry) in enumerate(zip(self.layers, entries, strict=True)):
            multipliers[layer.predictor, number] = entry
        return multipliers
