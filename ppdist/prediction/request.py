"""What is predicted from a model, and what that needs at each site."""

import functools
import re
from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass, replace
from typing import TYPE_CHECKING, Any

import numpy as np

from ppdist.core.jit import Array
from ppdist.core.linalg.gram import slices_of
from ppdist.errors import InputError
from ppdist.model.families.quantity import Quantity
from ppdist.model.formula.expression import columns_of, compared_columns
from ppdist.model.formula.levels import positions_of
from ppdist.model.frozen import FrozenModel
from ppdist.model.process import Process
from ppdist.model.terms.design import Design
from ppdist.prediction.draws import Draws
from ppdist.prediction.outputs.derived import Derived, parse_derived
from ppdist.prediction.outputs.extras import Extras
from ppdist.prediction.outputs.layout import Description, Layout
from ppdist.prediction.outputs.reducers import Reduction
from ppdist.prediction.predictands import Predictand, choose_quantity, predictand_of
from ppdist.prediction.site_columns import SiteColumns
from ppdist.prediction.sites import Pixels, Points, Sites

if TYPE_CHECKING:
    from ppdist.prediction.applicability import Applicability

# Why a site is not predicted, and why it lacks a derived outcome. Each completes "the sites have ...".
UNDEFINED = "a category or region that no plot had, or a value that a transform, exposure or number of trials forbids"
UNDERIVED = "a derived outcome that is not defined in every draw, as with the log of a negative number or 0 / 0"

_NO_EXTRAS = Extras()
_FLOAT32_SLACK = 1e-6  # relative: several times the rounding of a float32 raster, which is 6e-8


@dataclass(frozen=True)
class PredictionRequest:
    """A model, the quantity to predict from it, and the variables to report."""

    model: FrozenModel
    quantity: str
    derived: tuple[Derived, ...] = ()
    extras: Extras = _NO_EXTRAS
    times: tuple[float, ...] = ()  # of a map or a total. The sites of a table bring their own.
    change: bool = False  # whether it is for the difference from the first of two times to the second
    groupings: tuple[str, ...] = ()  # those of the model's columns of groups that the sites have
    are_measured: bool = False  # whether the sites are plots, with their own weights and errors
    applicability: "Applicability | None" = None  # the fit's, which its sites need if the `extras` ask for it

    @classmethod
    def of(
        cls, model: FrozenModel, quantity: str | None = None, derived: Any = None, extras: Extras = _NO_EXTRAS
    ) -> "PredictionRequest":
        """Check a user's arguments, and make the request."""
        quantity = choose_quantity(model, quantity)
        functions: tuple[Derived, ...] = ()
        if derived is not None:
            observation = model.family.observation
            functions = parse_derived(derived, model.loading.outcomes, None if quantity == observation else observation)
        request = cls(model, quantity, functions, extras)
        if functions and not request.predictand.takes_derived:
            raise InputError(
                "`derived=` takes a function of the outcomes, so it goes with neither classes nor a quantity of the "
                "processes."
            )
        if extras.applicability and not request.covariates:
            raise InputError("`applicability=True` compares covariates with the plots', and this prediction has none.")
        model.variation.warn_of_prediction(request.designs)
        return request

    def at(self, times: tuple[float, ...], change: bool) -> "PredictionRequest":
        """The same request at these times, or for the change between the two of them."""
        return replace(self, times=times, change=change)

    def for_draws(self, draws: Draws) -> "PredictionRequest":
        """The request that these draws can serve. At a step without plots, a local residual is as good as white."""
        if draws.plots is not None or not self.model.process.is_local:
            return self
        return replace(self, model=replace(self.model, process=Process("modified")))

    @classmethod
    def at_plots(cls, model: FrozenModel, quantity: str) -> "PredictionRequest":
        """The request for measured plots, which have all of the model's columns."""
        request = cls(model, quantity, are_measured=True)
        return request.with_groups(lambda name: True)

    def with_groups(self, has_column: Callable[[str], bool]) -> "PredictionRequest":
        """The same request, for sites that name their groups in those columns that pass this test."""
        known = (*self.covariates, *self.model.locating_columns)
        names = [name for design in self.designs for name in design.formula.group_columns]
        return replace(
            self, groupings=tuple(name for name in dict.fromkeys(names) if name in known or has_column(name))
        )

    @functools.cached_property
    def parts(self) -> dict[str, "PredictionRequest"]:
        """For a two-part model, the request of each submodel that the quantity is made from."""
        quantities = self.predictand.parts
        derived = self.derived if len(quantities) == 1 else ()
        return {
            name: replace(self, model=self.model.submodels[name], quantity=quantity, derived=derived)
            for name, quantity in quantities.items()
        }

    def split(self, sites: Sites) -> list[Sites]:
        """The sites as each of the `parts` takes them."""
        spans = slices_of([part.site_columns.width for part in self.parts.values()])
        return [replace(sites, design=sites.design[:, span], before=None) for span in spans]

    @property
    def slices(self) -> list["PredictionRequest"]:
        """A request for each of its times. A change is one slice, and so is a request without times."""
        if self.change or not self.times:
            return [self]
        return [replace(self, times=(time,)) for time in self.times]

    # What is predicted.

    @property
    def predictand(self) -> Predictand:
        return predictand_of(self.model, self.quantity)

    @property
    def is_latent(self) -> bool:
        """Whether the quantity is of the processes themselves, and so needs no covariates."""
        return self.predictand.is_latent

    @property
    def needs(self) -> Quantity:
        """The declaration of the quantity, which says what it needs at each site."""
        return self.predictand.quantity

    @property
    def derived_texts(self) -> dict[str, str]:
        """Each derived outcome's expression as the user wrote it, by its name."""
        return {derived.name: derived.text for derived in self.derived}

    @property
    def description(self) -> Description:
        """The meaning and the labels of what is predicted."""
        description = self.predictand.description(list(self.derived_texts))
        if self.model.clock is None or not self.change:
            return description
        first, second = self.model.clock.labels(self.times)
        meaning = f"the change from {first} to {second} in {description.meaning}"
        return replace(description, meaning=meaning, holds_class_probabilities=False)

    @property
    def reduction(self) -> Reduction:
        """What reduces the draws of one slice to bands."""
        return Reduction(self.description, self.extras)

    @property
    def layout(self) -> Layout:
        """The variables of the whole result. They have a dimension of time if there are times, except in a change."""
        layout = self.reduction.layout
        clock = self.model.clock
        if clock is None or not self.times or self.change:
            return layout
        return replace(layout, times=tuple(clock.labels(self.times)), time_values=tuple(clock.coordinate(self.times)))

    # The columns that it needs.

    @functools.cached_property
    def site_columns(self) -> SiteColumns:
        """What a model of one part needs at each site."""
        return SiteColumns(self.model, self.needs, self.predictand.designs, self.groupings, self.are_measured)

    @property
    def all_site_columns(self) -> list[SiteColumns]:
        """The same for each of the `parts`, if it has any. Their columns stand side by side in `Sites.design`."""
        return [part.site_columns for part in self.parts.values() or [self]]

    @property
    def designs(self) -> Sequence[Design]:
        """The designs whose covariates are needed. A latent quantity has none."""
        return [design for columns in self.all_site_columns for design in columns.covariate_designs]

    @property
    def design_width(self) -> int:
        return sum(columns.width for columns in self.all_site_columns)

    @property
    def covariates(self) -> list[str]:
        return list(dict.fromkeys(name for design in self.designs for name in design.formula.covariates))

    @property
    def columns(self) -> list[str]:
        """The columns that a site must have: covariates, offsets, trials, regions and any groups."""
        others = [name for columns in self.all_site_columns for name in columns.other_columns]
        return list(dict.fromkeys([*self.covariates, *others, *self.label_columns, *self.groupings]))

    @property
    def label_columns(self) -> dict[str, Sequence[str]]:
        """The `columns` that hold labels and not measurements, each with the labels that the plots had."""
        kernel = self.model.kernel
        found: list[Mapping[str, Sequence[str]]] = []
        found += [{kernel.region_column: kernel.regions}] if kernel.region_column else []
        found += [design.levels for design in self.designs]
        found += [effect.levels for design in self.designs for effect in design.groups]
        wanted = {kernel.region_column, *self.covariates, *self.groupings}
        measured = {name for design in self.designs for name in (*design.ranges, *design.formula.offset_columns)}
        labels: dict[str, Sequence[str]] = {}
        for name, levels in (pair for by_column in found for pair in by_column.items()):
            if name in wanted and name not in measured:
                labels[name] = list(dict.fromkeys([*labels.get(name, ()), *levels]))
        return labels

    @property
    def required_labels(self) -> list[tuple[str, Sequence[str]]]:
        """The columns in which a site needs a label that the plots had, with those. Groups and the noise need none."""
        kernel = self.model.kernel
        designs = [design for columns in self.all_site_columns for design in columns.designs]
        regions = [(kernel.region_column, kernel.regions)] if kernel.region_column else []
        pairs = [*regions, *(pair for design in designs for pair in design.levels.items())]
        return [(name, levels) for name, levels in pairs if name in self.label_columns]

    @property
    def coded_columns(self) -> set[str]:
        """The columns whose values may not be averaged: categories, compared classes, trials, regions and angles."""
        factors = [pair for design in self.designs for pair in design.formula.factors.items()]
        periodic = [factor for text, factor in factors if re.search(r"\b(sin|cos|tan)\(", text)]
        angles = [name for factor in periodic for name in columns_of(factor)]
        angles += [name for design in self.designs for term in design.terms for name in term.periodic_columns]
        categories = [name for design in self.designs for name in design.levels]
        compared = compared_columns([factor for _, factor in factors])
        region = self.model.kernel.region_column or ""
        return {*angles, *categories, *compared, *self.model.family.trial_columns, region, *self.groupings}

    def purpose(self, column: str) -> str:
        """Say why a column is needed, for the message that it is missing."""
        if column in self.covariates:
            return "for the formula"
        if column in self.model.noise.plot_columns:
            return "for the noise"
        if column == self.model.kernel.region_column:
            return "for the regions"
        alternative = self.needs.alternative
        advice = f" (`quantity={alternative!r}` needs none)" if alternative else ""
        return f"for the {self.quantity}{advice}"

    # From those columns to sites.

    def sites_at(self, places: Points | Pixels, data: Mapping[str, Array]) -> Sites:
        """Make the sites at these places, from the values of the `columns` there and of any column of times."""
        count = len(places)
        sizes = self.model.family.trials_at(data if self.needs.uses_trials else {}, count)
        sites = Sites.of(self.model, places, self.design_at(data, count), sizes, self._regions_or_times(data))
        outside = self._count_outside(data, count)
        extrapolated = np.zeros(count, bool)
        suspects = np.flatnonzero(outside)
        for design in self.designs:
            at_suspects = {name: data[name][suspects] for name in design.ranges}
            extrapolated[suspects] |= design.far_outside(at_suspects, len(suspects))
        dissimilarity = None if self.applicability is None else self.applicability.at(data, count)
        return replace(sites, outside=outside, extrapolated=extrapolated, dissimilarity=dissimilarity)

    def design_at(self, data: Mapping[str, Array], count: int) -> Array:
        """`Sites.design`, from the values of the `columns` at this many sites. Each of its columns is contiguous."""
        blocks = [block for columns in self.all_site_columns for block in columns.blocks(data, count)]
        if len(blocks) == 1:
            return np.ascontiguousarray(blocks[0]).T
        return np.concatenate([np.empty((0, count)), *blocks]).T

    def _regions_or_times(self, data: Mapping[str, Array]) -> Array | None:
        kernel = self.model.kernel
        if kernel.region_column:
            regions = positions_of(data[kernel.region_column], kernel.regions)
            return np.where(regions < 0, np.nan, regions)
        return data[self.model.clock.column] if self.model.clock else None

    def _count_outside(self, data: Mapping[str, Array], count: int) -> Array:
        """How many of each site's covariates are beyond the plots' range, by more than a raster's rounding."""
        flags: dict[str, Array] = {}
        for design in self.designs:
            for name, (low, high) in design.ranges.items():
                slack = _FLOAT32_SLACK * max(abs(low), abs(high))
                is_outside = (data[name] < low - slack) | (data[name] > high + slack)
                flags[name] = flags[name] | is_outside if name in flags else is_outside
        counts = np.zeros(count, np.int16)
        for is_outside in flags.values():
            counts += is_outside
        return counts
