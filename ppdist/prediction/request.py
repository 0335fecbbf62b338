"""What is predicted from a model, and what that needs at each site."""

import functools
import re
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from ppdist.core.jit import Array
from ppdist.core.linalg.gram import slices_of
from ppdist.errors import InputError, listing, warn
from ppdist.model.families.quantity import Inverted, Quantity
from ppdist.model.formula.design import Design
from ppdist.model.formula.expression import columns_of, compared_columns
from ppdist.model.formula.levels import positions_of
from ppdist.model.frozen import FrozenModel
from ppdist.prediction.outputs.derived import Derived, parse_derived
from ppdist.prediction.outputs.extras import Extras

UNDEFINED = "a category or region that no plot had, or a value that a transform, exposure or number of trials forbids"
UNDERIVED = "a derived outcome that is not defined in every draw, as with the log of a negative number or 0 / 0"
COEFFICIENTS, CORRELATION, EFFECT, KNOTS = _LATENT = "coefficients", "correlation", "effect", "knots"
_LATENT_MEANINGS = {EFFECT: "the spatial effect", KNOTS: "the density of knots, over that of an even spread"}
_NO_EXTRAS = Extras()
_LACKS = {
    COEFFICIENTS: "No coefficient of this model varies in space. To map some, fit again with --varying.",
    CORRELATION: "This model has no correlation that varies in space. To map one, fit again with --local-covariance.",
    KNOTS: "This model's knots were fixed. To map where they go, fit again with --adaptive.",
}


@dataclass(frozen=True)
class Terms:
    design: Array  # (n, ...): each outcome's design matrix, and after it a column for its offset if that is used
    trials: Array  # or, where a total observes counts, the pixels' exposure
    tags: Array | None = None  # what the kernel needs besides places: regions' numbers, or times. NaN if unknown.
    steps: Array | None = None  # of a dynamic model
    before: "Terms | None" = None  # at the first time of a change

    @classmethod
    def of(cls, model: FrozenModel, design: Array, trials: Array, tags: Array | None) -> "Terms":
        steps = model.variation.steps
        return cls(design, trials, tags) if steps is None else cls(design, trials, None, steps.index(tags))

    @property
    def defined(self) -> Array:
        whole = (self.trials >= 0) & (self.trials == np.round(self.trials))
        tagged = self.tags is None or np.isfinite(self.tags)
        return np.isfinite(self.design).all(axis=1) & whole & tagged & (self.before is None or self.before.defined)

    def tagged(self, sites: Array) -> Array:
        """With their row of tags, if there are any."""
        return sites if self.tags is None else np.vstack([sites, self.tags])

    def with_trials(self, trials: Array) -> "Terms":
        return replace(self, trials=trials, before=self.before and self.before.with_trials(trials))

    def __getitem__(self, rows: Array | slice) -> "Terms":
        return Terms(**{name: each[rows] for name, each in vars(self).items() if each is not None})


@dataclass(frozen=True)
class PredictionRequest:
    model: FrozenModel
    quantity: str
    derived: tuple[Derived, ...] = ()
    extras: Extras = _NO_EXTRAS
    times: tuple[float, ...] = ()  # of a map or a total. Sites have their own.
    change: bool = False  # it is the difference from the first of two times to the second

    @classmethod
    def of(
        cls, model: FrozenModel, quantity: str | None = None, derived: Any = None, extras: Extras = _NO_EXTRAS
    ) -> "PredictionRequest":
        """From a user's arguments, which it checks."""
        more = [COEFFICIENTS] if model.loading.varying else [EFFECT] if model.process.spatial else []
        more += [CORRELATION] * model.variation.local_covariance + [KNOTS] * bool(model.variation.adaptive)
        if isinstance(quantity, str) and quantity in _LACKS and quantity not in more:
            raise InputError(_LACKS[quantity])
        functions = () if derived is None else parse_derived(derived, model.loading.outcomes)
        request = cls(model, model.family.choose_quantity(quantity, more), functions, extras)
        if functions and (request.is_latent or model.family.classes):
            raise InputError(
                "derived takes a function of the outcomes, so it goes with neither classes nor a quantity of the "
                "processes."
            )
        if model.variation.local_covariance and not request.is_latent:
            logged = (each.formula.outcome for each in model.designs if each.formula.transform.startswith("log"))
            if names := listing(logged):
                warn(
                    f"With a local covariance, the tails of a log response are too heavy for a mean. For {names}, read "
                    "the quantiles, and not the mean or the SD; or fit sqrt() in place of the log."
                )
        return request

    def at(self, times: tuple[float, ...], change: bool) -> "PredictionRequest":
        return replace(self, times=times, change=change)

    @property
    def is_latent(self) -> bool:
        """Whether it is of the processes themselves, and needs no covariates."""
        return self.quantity in _LATENT

    @property
    def needs(self) -> Quantity:
        """The declaration of its quantity, which says what that needs at each site."""
        if self.is_latent:
            meaning = _LATENT_MEANINGS.get(self.quantity, self.quantity)
            return Quantity(self.quantity, meaning, lambda draws: Inverted(), uses_offset=False)
        return self.model.family.quantity(self.quantity)

    @property
    def slices(self) -> list["PredictionRequest"]:
        """One for each of its times. A change is one."""
        return [self] if self.change or not self.times else [replace(self, times=(time,)) for time in self.times]

    @property
    def derived_texts(self) -> dict[str, str]:
        return {each.name: each.text for each in self.derived}

    @property
    def designs(self) -> Sequence[Design]:
        """Those that are used."""
        return () if self.is_latent else self.model.designs

    def uses_offset(self, design: Design) -> bool:
        """A rate is for one unit of exposure, and so is what a total observes of a count."""
        return bool(design.formula.offsets) and self.needs.uses_offset

    @functools.cached_property
    def spans(self) -> list[slice]:
        """Each outcome's columns of `Terms.design`."""
        return slices_of([len(design.coefficients) + self.uses_offset(design) for design in self.designs])

    @property
    def covariates(self) -> list[str]:
        return list(dict.fromkeys(name for design in self.designs for name in design.formula.covariates))

    @property
    def columns(self) -> list[str]:
        offsets = [name for each in self.designs if self.uses_offset(each) for name in each.formula.offset_columns]
        trials = self.model.family.trial_columns if self.needs.uses_trials else []
        return list(dict.fromkeys([*self.covariates, *offsets, *trials, *self.label_columns]))

    @property
    def label_columns(self) -> dict[str, Sequence[str]]:
        """Those of `columns` that hold labels and not measurements, with the labels that the plots had."""
        kernel = self.model.kernel
        measured = {name for design in self.designs for name in (*design.ranges, *design.formula.offset_columns)}
        found: dict[str, Sequence[str]] = {kernel.region_column: kernel.regions} if kernel.region_column else {}
        found |= {name: levels for design in self.designs for name, levels in design.levels.items()}
        return {name: labels for name, labels in found.items() if name not in measured}

    @property
    def coded_columns(self) -> set[str]:
        """The columns whose values may not be averaged: categories, compared classes, trials, and angles."""
        factors = [pair for design in self.designs for pair in design.formula.factors.items()]
        angles = (name for text, each in factors if re.search(r"\b(sin|cos|tan)\(", text) for name in columns_of(each))
        levels = (name for design in self.designs for name in design.levels)
        compared = compared_columns([factor for _, factor in factors])
        return {*angles, *levels, *compared, *self.model.family.trial_columns, self.model.kernel.region_column or ""}

    def purpose(self, column: str) -> str:
        """For a message about a missing column."""
        if column in self.covariates:
            return "for the formula"
        if column == self.model.kernel.region_column:
            return "for the regions"
        other = self.needs.alternative
        return f"for the {self.quantity}" + (f" (--quantity {other} needs none)" if other else "")

    def far_outside(self, data: Mapping[str, Array], rows: int) -> Array:
        return np.any([np.zeros(rows, bool), *(design.far_outside(data, rows) for design in self.designs)], axis=0)

    def outside(self, data: Mapping[str, Array], rows: int) -> Array:
        """How many covariates are beyond the plots' range, by more than a float32 raster's rounding."""
        flags: dict[str, Array] = {}
        for name, (low, high) in (pair for design in self.designs for pair in design.ranges.items()):
            slack = 1e-6 * max(abs(low), abs(high))
            flags[name] = (data[name] < low - slack) | (data[name] > high + slack) | flags.get(name, False)
        return np.sum([np.zeros(rows), *flags.values()], axis=0)

    def terms(self, data: Mapping[str, Array], rows: int) -> Terms:
        blocks, kernel = [np.empty((rows, 0))], self.model.kernel
        for design in self.designs:
            blocks += [design.matrix(data, rows), *([design.offset(data, rows)] if self.uses_offset(design) else [])]
        tags = data[self.model.clock.column] if self.model.clock else None
        if kernel.region_column:
            tags = np.where((regions := positions_of(data[kernel.region_column], kernel.regions)) < 0, np.nan, regions)
        sizes = self.model.family.trials_at(data if self.needs.uses_trials else {}, rows)
        return Terms.of(self.model, np.column_stack(blocks), sizes, tags)
