"""Unequal noise: weights, known errors of measurement, and a formula for the dispersion.

The nugget or the dispersion at a site is the family's own, divided by the site's *precision*:

    precision = weight / typical weight × Π ratio_k ^ -z_k

Here z holds the columns of the formula, centred at the plots and in steps of one SD. A column with only two values, as
a category has, is in steps of their difference. So the family's own parameter is that of a typical plot.
"""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, replace
from typing import Any, Self

import numpy as np

from ppdist.core.jit import Array
from ppdist.errors import InputError
from ppdist.model.families.family import Family, ResponseTable
from ppdist.model.families.parameter import Parameter
from ppdist.model.formula.levels import positions_of
from ppdist.model.formula.parsing import Formula, parse_right_side
from ppdist.model.naming import INTERCEPT
from ppdist.model.observed import PlotNoise
from ppdist.model.terms.design import Design

# One step of a column changes the variance by a factor within 7, with a probability of 95%.
RATIO = Parameter("noise_ratio", "LogN(0,1)", dimension="noise_term")
_TERM_LIMIT = 100  # a round number; each is a parameter that a fit must search over


@dataclass(frozen=True)
class NoiseTerms:
    """The formula of the dispersion, frozen at the plots."""

    design: Design
    # For each coefficient but the intercept: what is taken off its column, what that is divided by, and the ends at
    # which it is then held, so that the noise is not extrapolated.
    centres: tuple[float, ...]
    steps: tuple[float, ...]
    lows: tuple[float, ...]
    highs: tuple[float, ...]

    @classmethod
    def learn(cls, design: Design, matrix: Array) -> Self:
        """`matrix` is the design's at the plots."""
        columns = matrix[:, 1:]
        if columns.shape[1] > _TERM_LIMIT:
            raise InputError(
                f"`noise=` has {columns.shape[1]:,} coefficients, and the limit is {_TERM_LIMIT}. Regroup its category."
            )
        centres = columns.mean(axis=0)
        steps = np.array([np.ptp(each) if len(np.unique(each)) <= 2 else each.std() for each in columns.T])
        if not steps.all():
            name = design.coefficients[1 + int(steps.argmin())]
            raise InputError(f"In `noise=`, {name!r} is the same at every plot. Take it out.")
        scaled = (columns - centres) / steps
        return cls(design, *(tuple(each.tolist()) for each in (centres, steps, scaled.min(axis=0), scaled.max(axis=0))))

    def matrix(self, data: Mapping[str, Array], rows: int) -> Array:
        """z, as (rows, ratios). A site with a level that no plot had gets the noise of a typical plot."""
        scaled = np.clip((self.design.matrix(data, rows)[:, 1:] - self.centres) / self.steps, self.lows, self.highs)
        for name, levels in self.design.levels.items():
            scaled[positions_of(data[name], levels) < 0] = 0.0
        return np.asarray(scaled)


@dataclass(frozen=True)
class Noise:
    """How the noise differs between sites. By default it does not."""

    weights: str | None = None  # the column of relative precisions
    error_sd: str | None = None  # the column of the SDs of known errors, in the response's own units
    formula: Formula | None = None
    # The rest is filled in once the plots are known.
    typical_weight: float = 1.0  # their harmonic mean, with which a plot has the average variance
    terms: NoiseTerms | None = None

    @classmethod
    def chosen(cls, weights: Any, error_sd: Any, text: Any, family: Family, formulas: Sequence[Formula]) -> Self:
        """Check a user's arguments, and make the noise."""
        given = {"weights": weights, "error_sd": error_sd, "noise": text}
        for option, value in given.items():
            if value is None:
                continue
            if len(formulas) > 1:
                raise InputError(f"`{option}=` goes with one formula. Fit the outcomes apart, or leave it out.")
            if not (family.is_additive if option == "error_sd" else family.has_dispersion):
                raise InputError(f"The family {family.name!r} takes no `{option}=`. {_ALTERNATIVES[option]}")
            if option != "noise" and not (isinstance(value, str) and value):
                raise InputError(f"`{option}=` must be the name of a column, not {value!r}.")
            if option != "noise" and value == formulas[0].outcome:
                raise InputError(f"{value!r} is the response, so it cannot also be `{option}=`.")
        return cls(weights, error_sd, None if text is None else _checked_formula(text, formulas[0].outcome))

    @property
    def is_unequal(self) -> bool:
        return bool(self.plot_columns or self.formula)

    @property
    def plot_columns(self) -> list[str]:
        """The columns that only a measured plot has. A new site has a typical weight, and no error."""
        return [name for name in (self.weights, self.error_sd) if name is not None]

    @property
    def formulas(self) -> list[Formula]:
        return [] if self.formula is None else [self.formula]

    @property
    def columns(self) -> list[str]:
        """All the columns that it reads of a plot."""
        return [*self.plot_columns, *(name for formula in self.formulas for name in formula.covariates)]

    @property
    def arguments(self) -> dict[str, Any]:
        """The arguments of `Model` that choose it."""
        text = None if self.formula is None else f"~{self.formula.right_side}"
        return {"weights": self.weights, "error_sd": self.error_sd, "noise": text}

    @property
    def description(self) -> str:
        """A line for the summary of a fit."""
        return ", ".join(f"{option} {value}" for option, value in self.arguments.items() if value is not None)

    @property
    def parameters(self) -> list[Parameter]:
        return [] if self.terms is None else [replace(RATIO, label=name) for name in self.terms.design.coefficients[1:]]

    def check_plots(self, table: ResponseTable, data: Mapping[str, Array]) -> None:
        """Refuse a weight or an error that is impossible, and name its row."""
        faults = [
            (self.weights, np.less_equal, "a weight must be above 0. To leave a plot out, leave that cell empty."),
            (self.error_sd, np.less, "an SD cannot be negative. For a plot that has no such error, give 0."),
        ]
        for name, is_invalid, rule in faults:
            if name is not None and name in data and (invalid := is_invalid(data[name], 0)).any():
                raise InputError(f"{table.where(invalid)}: {name!r} is {data[name][invalid][0]:g}, but {rule}")

    def fitted_to(self, data: Mapping[str, Array], terms: NoiseTerms | None) -> Self:
        typical = 1.0 if self.weights is None else float(1 / np.mean(1 / data[self.weights]))
        return replace(self, typical_weight=typical, terms=terms)

    def at_plots(self, data: Mapping[str, Array], formula: Formula) -> PlotNoise | None:
        """The noise of measured plots, whose `data` hold all of the `columns`, and with errors also the response."""
        if not self.is_unequal:
            return None
        rows = len(data[self.columns[0]])
        weights = np.ones(rows) if self.weights is None else data[self.weights] / self.typical_weight
        errors = (
            None if self.error_sd is None else _error_variances(formula, data[formula.outcome], data[self.error_sd])
        )
        return PlotNoise(weights, self.matrix(data, rows), errors)

    def matrix(self, data: Mapping[str, Array], rows: int) -> Array:
        return np.empty((rows, 0)) if self.terms is None else self.terms.matrix(data, rows)


_ALTERNATIVES = {
    "weights": "It has no dispersion to weigh. For plots of unequal size, use `trials=` or `exposure=`.",
    "noise": "It has no dispersion that could change. For counts, use `family='negative_binomial'`.",
    "error_sd": "That goes with 'gaussian' and 'student_t'. For relative precisions, use `weights=`.",
}


def _checked_formula(text: Any, outcome: str) -> Formula:
    formula = parse_right_side("noise", text, outcome)
    (fixed_effects, *others) = formula.written_terms
    if formula.groups or formula.offsets or others or () not in fixed_effects.products or not formula.covariates:
        raise InputError(
            f"`noise=` takes covariates beside its {INTERCEPT.lower()}, such as '~ height' or '~ C(county)', with no "
            f"offset or group effect, and no s(), ridge() or gp(). It is {text!r}."
        )
    return formula


def _error_variances(formula: Formula, measured: Array, sds: Array) -> Array:
    """Carry errors to the scale of the response's transform, by how far one SD each way moves it.

    Where one way would leave the transform's domain, the other counts alone. Where both would, its slope does.
    """
    transform = formula.response_transform
    with np.errstate(all="ignore"):
        moves = np.abs([transform.forward(measured + step) - transform.forward(measured) for step in (-sds, sds)])
        is_defined = np.isfinite(moves)
        mean_move = np.where(is_defined, moves, 0).sum(axis=0) / is_defined.sum(axis=0)
        return np.square(np.where(is_defined.any(axis=0), mean_move, sds * transform.slope(measured)))
