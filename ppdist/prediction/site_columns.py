"""Which columns of a table or of the rasters one model needs at new sites, and where they stand in `Sites.design`.

That matrix holds each outcome's design and offset, then the group effects' covariates and groups, and then the noise.
"""

import functools
from collections.abc import Collection, Mapping, Sequence
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from ppdist.core.jit import Array
from ppdist.core.linalg.gram import slices_of
from ppdist.model.families.quantity import Quantity
from ppdist.model.frozen import FrozenModel
from ppdist.model.noise import Noise
from ppdist.model.observed import PlotNoise
from ppdist.model.terms.design import Design
from ppdist.model.terms.group_effects import GroupEffect


class GroupColumns(NamedTuple):
    """Where one group effect stands in the matrix."""

    multipliers: slice
    code: int | None  # of the site's group, as `GroupEffect.codes` gives it. None if the sites name no groups.


@dataclass(frozen=True)
class SiteColumns:
    model: FrozenModel
    quantity: Quantity
    designs: Sequence[Design]  # one for each outcome, or none for a latent quantity
    groupings: Collection[str]  # the columns of groups that the sites have
    are_measured: bool  # whether the sites are plots, which have their own weights and errors

    def uses_offset(self, design: Design) -> bool:
        """Whether a design's offset is added. It is not for a quantity that is for one unit of exposure."""
        return bool(design.formula.offsets) and self.quantity.uses_offset

    @property
    def noise(self) -> Noise | None:
        """The model's noise, if the quantity depends on it and it differs between these sites."""
        noise = self.model.noise
        differs = noise.terms is not None or (self.are_measured and noise.is_unequal)
        return noise if differs and self.quantity.uses_noise else None

    @property
    def covariate_designs(self) -> list[Design]:
        """All designs whose covariates are needed."""
        return [*self.designs, *([self.noise.terms.design] if self.noise and self.noise.terms else [])]

    @property
    def effects(self) -> list[GroupEffect]:
        return [effect for design in self.designs for effect in design.groups]

    def names_groups(self, effect: GroupEffect) -> bool:
        return all(name in self.groupings for name in effect.written.columns)

    @property
    def named_coefficients(self) -> int:
        """The number of the coefficients of all known groups that the sites could name."""
        return sum(len(each.groups) * len(each.coefficients) for each in filter(self.names_groups, self.effects))

    @property
    def other_columns(self) -> list[str]:
        """The needed columns of numbers that are no covariates: offsets, trials, and a plot's own weight and error."""
        names = [name for design in self.designs if self.uses_offset(design) for name in design.formula.offset_columns]
        if self.quantity.uses_trials:
            names += self.model.family.trial_columns
        if self.noise and self.are_measured:
            names += [*self.noise.plot_columns, *self.model.loading.outcomes * bool(self.noise.error_sd)]
        return names

    # The matrix.

    @functools.cached_property
    def _spans(self) -> list[slice]:
        sizes = [len(design.coefficients) + self.uses_offset(design) for design in self.designs]
        sizes += [len(effect.coefficients) + self.names_groups(effect) for effect in self.effects]
        sizes.append(len(self.noise.parameters) + 2 * self.are_measured if self.noise else 0)
        return slices_of(sizes)

    @property
    def width(self) -> int:
        return self._spans[-1].stop

    @property
    def outcome_spans(self) -> list[slice]:
        """Each outcome's design, followed by its offset if that is used."""
        return self._spans[: len(self.designs)]

    def group_columns(self, outcome: int, number: int) -> GroupColumns:
        """Those of the group effect that has this number in an outcome's design."""
        earlier = sum(len(design.groups) for design in self.designs[:outcome])
        span = self._spans[len(self.designs) + earlier + number]
        if self.names_groups(self.designs[outcome].groups[number]):
            return GroupColumns(slice(span.start, span.stop - 1), span.stop - 1)
        return GroupColumns(span, None)

    def noise_at(self, design: Array) -> PlotNoise:
        """The noise of the sites with these (sites, columns) rows of the matrix."""
        columns = design[:, self._spans[-1]]
        if self.are_measured:
            return PlotNoise(columns[:, -2], columns[:, :-2], columns[:, -1])
        return PlotNoise(np.ones(len(design)), columns, None)

    def blocks(self, data: Mapping[str, Array], count: int) -> list[Array]:
        """The matrix at this many sites, transposed and in blocks of rows."""
        blocks = []
        for design in self.designs:
            blocks += [block.T for block in design.blocks(data, count)]
            if self.uses_offset(design):
                blocks.append(design.offset(data, count)[None])
        for effect in self.effects:
            blocks.append(effect.multipliers(data, count).T)
            if self.names_groups(effect):
                blocks.append(effect.codes(data)[None])
        if self.noise and self.are_measured:
            noise = self.noise.at_plots(data, self.designs[0].formula)
            assert noise is not None
            errors = np.zeros(count) if noise.error_variances is None else noise.error_variances
            blocks += [noise.design.T, np.array([noise.weights, errors])]
        elif self.noise:
            blocks.append(self.noise.matrix(data, count).T)
        return blocks
