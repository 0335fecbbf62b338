"""How the latent processes enter the linear predictors:  η(s) = X(s) β + Z(s) A v(s).

w = A v holds one *layer* for each outcome, class or varying coefficient, and Z(s) adds each layer to its predictor,
times its covariate. A is lower triangular, and K = A A' ties the layers of one *group* together. So there are as many
processes v as layers, and process l takes the name of layer l, the first that it enters.
"""

import functools
import re
from collections.abc import Iterable, Sequence
from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from ppdist.core.jit import Array
from ppdist.core.linalg.gram import slices_of
from ppdist.errors import InputError, flag, listing, require_choice, suggestion
from ppdist.model.formula.design import Design
from ppdist.model.naming import indexed

GROUP_LIMIT = 20
INTERCEPT = "Intercept"


@dataclass(frozen=True)
class Layer:
    predictor: int
    class_label: str | None
    outcome: str | None  # if there are several
    coefficient: str | None  # if any vary

    @property
    def name(self) -> str | None:
        """Within its class."""
        return ":".join(part for part in (self.outcome, self.coefficient) if part is not None) or None

    def named(self, parameter: str, *more: str | None) -> str:
        return indexed(parameter, self.class_label, self.name, *more)


@dataclass(frozen=True)
class Loading:
    varying: tuple[str, ...] = ()  # as the user names them, and then as coefficients
    independent: bool = False
    full_nugget: bool = False
    spatial: bool = True
    # The rest is filled in once the plots are known.
    outcomes: tuple[str, ...] = ()
    coefficients: tuple[tuple[str, ...], ...] = ()  # of each outcome
    classes: tuple[str, ...] = ()  # without the baseline
    mean_squares: tuple[float, ...] = ()  # of what multiplies each layer of one class

    @classmethod
    def chosen(cls, varying: Any, independent: Any, nugget: Any, *, outcomes: int, spatial: bool) -> "Loading":
        """From a user's arguments, which it checks."""
        if (names := names_of("varying", varying)) and not spatial:
            raise InputError("The process 'none' has nothing that varies in space, so it takes no varying.")
        if flag("independent", independent) and not (names or (outcomes > 1 and spatial)):
            raise InputError("independent needs a spatial model with several formulas, or with varying coefficients.")
        require_choice("nugget", nugget, ("diagonal", "full"))
        if nugget == "full" and outcomes == 1:
            raise InputError("A full nugget, Psi, is a covariance between outcomes, so it needs several formulas.")
        return cls(names, bool(independent), nugget == "full", spatial)

    def fitted_to(self, designs: Sequence[Design], matrices: Sequence[Array], classes: Sequence[str]) -> "Loading":
        """`matrices` holds each outcome's design matrix, at the plots where it was seen."""
        named = (found for name in self.varying for found in coefficients_named(name, designs, "vary in space"))
        loading = replace(
            self,
            varying=tuple(dict.fromkeys(named)),
            outcomes=tuple(design.formula.outcome for design in designs),
            coefficients=tuple(tuple(design.coefficients) for design in designs),
        )
        for design in designs if self.varying else ():
            if not set(loading.varying) & set(design.coefficients):
                raise InputError(
                    f"None of the varying coefficients is in {design.formula.text!r}, which leaves that outcome "
                    f"with no spatial process. Add {INTERCEPT} to them."
                )
        if len(loading.layers) > GROUP_LIMIT:
            raise InputError(
                f"This model has {len(loading.layers)} latent processes, one for each outcome and varying coefficient. "
                f"The limit is {GROUP_LIMIT}."
            )
        squares = (np.mean(loading.multiplier(layer, matrices[layer.predictor]) ** 2) for layer in loading.layers)
        return replace(loading, classes=tuple(classes), mean_squares=tuple(map(float, squares)))

    @property
    def outcome_labels(self) -> tuple[str | None, ...]:
        """A lone outcome has none."""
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
        return slices_of([len(self.coefficients[self.outcome_of(j)]) for j in range(len(self.predictors))])

    @functools.cached_property
    def coefficient_labels(self) -> list[tuple[str | None, str]]:
        """The predictor and the coefficient, through all of β."""
        return [(label, name) for j, label in enumerate(self.predictors) for name in self._coefficients_of(j)]

    def _coefficients_of(self, predictor: int) -> tuple[str, ...]:
        return self.coefficients[self.outcome_of(predictor)]

    @functools.cached_property
    def layers(self) -> list[Layer]:
        return [
            Layer(j, label if self.classes else None, None if self.classes else label, name)
            for j, label in enumerate(self.predictors if self.spatial else ())
            for name in self.varying or [None]
            if name is None or name in self._coefficients_of(j)
        ]

    @property
    def class_layers(self) -> list[Layer]:
        """Those of the first class, like which all are. Without classes, all layers."""
        return self.layers[: len(self.layers) // max(len(self.classes), 1)]

    @property
    def correlated(self) -> bool:
        return len(self.class_layers) > 1 and not self.independent

    @functools.cached_property
    def groups(self) -> list[slice]:
        size = len(self.class_layers) if self.correlated else 1
        return slices_of([size] * (len(self.layers) // size))

    @property
    def simple(self) -> bool:
        """Whether there is one outcome, and each of its predictors is at most shifted by a process of its own."""
        return len(self.outcomes) == 1 and set(self.varying) <= {INTERCEPT}

    @property
    def entries(self) -> tuple[str, ...]:
        """The labels of A's lower triangle, row by row, where each layer is an outcome."""
        return tuple(f"{row},{column}" for j, row in enumerate(self.outcomes) for column in self.outcomes[: j + 1])

    def mean_square(self, layer: int) -> float:
        return self.mean_squares[layer % len(self.mean_squares)]

    def column_of(self, layer: Layer) -> int:
        """The place of a varying coefficient in its predictor's design matrix."""
        return self._coefficients_of(layer.predictor).index(str(layer.coefficient))

    def multiplier(self, layer: Layer, matrix: Array) -> Array:
        """Its entry of Z, from its predictor's design matrix. A constant one has a single value."""
        return np.ones(1) if layer.coefficient in (None, INTERCEPT) else matrix[:, self.column_of(layer)]

    def multipliers(self, matrices: Sequence[Array]) -> Array:
        """Z, from each outcome's design matrix: (predictors, layers, sites), or (..., 1) if it is constant."""
        entries = [self.multiplier(layer, matrices[self.outcome_of(layer.predictor)]) for layer in self.layers]
        found = np.zeros((len(self.predictors), len(entries), max(map(len, entries), default=1)))
        for number, (layer, entry) in enumerate(zip(self.layers, entries, strict=True)):
            found[layer.predictor, number] = entry
        return found


def names_of(option: str, given: Any) -> tuple[str, ...]:
    """Of coefficients, from a list or a text."""
    names = list(given) if isinstance(given, Iterable) else () if given is None else given
    names = _split(given) if isinstance(given, str) else names
    if not isinstance(names, list | tuple) or not all(isinstance(name, str) and name.strip() for name in names):
        raise InputError(f"{option} must name coefficients, such as 'Intercept,elev', not {given!r}.")
    return tuple(name.strip() for name in names)


def _split(text: str) -> list[str]:
    """At the commas that are outside brackets and backticks."""
    names, depth, quoted = [""], 0, False
    for letter in text:
        quoted ^= letter == "`"
        depth += 0 if quoted else (letter in "([") - (letter in ")]")
        if letter == "," and not (depth or quoted):
            names.append("")
        else:
            names[-1] += letter
    return names


def coefficients_named(name: str, designs: Sequence[Design], verb: str) -> list[str]:
    """A coefficient by its own name, or all those of a term or a column, such as `soil` for `C(soil)[T.2]`."""
    known = list(dict.fromkeys(coefficient for design in designs for coefficient in design.coefficients))
    bare = re.sub(r"^`([^`]*)`$", r"\1", name)
    found = [
        each for design in designs for each in ([bare] if bare in design.coefficients else design.coefficients_of(bare))
    ]
    if not found:
        raise InputError(
            f"{name!r} cannot {verb}, because it is not in the formula. The coefficients are {listing(known)}."
            + suggestion(name, known)
        )
    return found
