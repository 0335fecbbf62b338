"""A model with everything that the plots decide filled in."""

import functools
import itertools
from dataclasses import dataclass, field, replace
from typing import Any

import numpy as np

from ppdist.axes.clock import Clock
from ppdist.axes.space import Extent, Space
from ppdist.core.jit import Array
from ppdist.model.families.family import Family
from ppdist.model.formula.responses import Response, Transform
from ppdist.model.group_layout import GroupLayout
from ppdist.model.kernels.spatial import Kernel
from ppdist.model.loading import Loading
from ppdist.model.naming import indexed
from ppdist.model.noise import Noise
from ppdist.model.own_parameters import OwnParameters
from ppdist.model.penalties import Penalties
from ppdist.model.priors.choice import cut_off
from ppdist.model.priors.covariances import CovariancePrior
from ppdist.model.priors.distributions import (
    MATRICES,
    Normal,
    ScalarPrior,
    coefficient_prior,
    covariance_prior,
    scalar_prior,
    stem,
)
from ppdist.model.process import Process
from ppdist.model.terms.design import Design
from ppdist.model.variables import Dimensions, unlabelled
from ppdist.model.variation import Variation

Nodata = dict[str, list[float] | None]  # for a column, the values declared to mark gaps; None if every number is data


@dataclass(frozen=True)
class FrozenModel:
    """All that prediction needs besides the draws, and for a local process the `TrainingData`."""

    designs: tuple[Design, ...]  # one for each outcome
    loading: Loading
    process: Process
    kernel: Kernel
    family: Family
    priors: dict[str, str]  # the prior of every parameter, under its full name, as a user would write it
    space: Space
    coords: tuple[str, str]  # the names of the coordinate columns
    knots: Array  # (2, m) coordinates in the CRS
    extent: Extent  # a ball that holds the plots
    knot_regions: tuple[int, ...] = ()  # the number of each knot's region, if the kernel has regions
    knot_times: tuple[float, ...] = ()  # the time of each knot, in a space-time model
    variation: Variation = field(default_factory=Variation)
    nodata: Nodata = field(default_factory=dict)  # what marks a gap at the plots also marks one in a map
    noise: Noise = field(default_factory=Noise)

    @property
    def submodels(self) -> dict[str, "FrozenModel"]:
        """The models that have a posterior and a store of their own, by name. Usually that is itself, with no name."""
        return {"": self}

    @property
    def response_arguments(self) -> dict[str, Any]:
        """The arguments of `Model` that say what the response is, as far as they differ from their defaults."""
        return {"formula": self.formulas, **self.family.chosen_as, **self.noise.arguments}

    # The columns that it reads.

    @property
    def clock(self) -> Clock | None:
        return self.variation.clock

    @property
    def locating_columns(self) -> tuple[str, ...]:
        """The columns that a map has without any raster: the coordinates, and any time."""
        return (*self.coords, *self.variation.locating_columns)

    @property
    def columns(self) -> list[str]:
        """The names of all columns that were read of the plots."""
        names = [name for design in self.designs for name in design.formula.columns]
        names += self.family.trial_columns + self.noise.columns
        if self.kernel.region_column:
            names.append(self.kernel.region_column)
        names += self.locating_columns
        return list(dict.fromkeys(names))

    def coordinate_columns(self, xy: Array) -> dict[str, Array]:
        """(2, n) coordinates as the formula's columns. A longitude is taken within 180° of the plots' middle."""
        east, north = self.coords
        ranges = [design.ranges[east] for design in self.designs if east in design.ranges]
        if self.space.geographic and ranges:
            middle = sum(ranges[0]) / 2
            return {east: (xy[0] - middle + 180) % 360 + middle - 180, north: xy[1]}
        return {east: xy[0], north: xy[1]}

    # Its outcomes.

    @property
    def formulas(self) -> list[str]:
        return [design.formula.text for design in self.designs]

    @property
    def transforms(self) -> list[Transform]:
        """The transform on the left side of each outcome's formula."""
        return [design.formula.response_transform for design in self.designs]

    @property
    def responses(self) -> list[Response]:
        """For each outcome, the function from its linear predictor to its own scale."""
        return [self.family.of_outcome(j).inverse(design.formula) for j, design in enumerate(self.designs)]

    @property
    def parts(self) -> list["FrozenModel"]:
        """The models that are fitted: itself, or for separate logits one for each class against the baseline."""
        return [
            replace(self, family=part, loading=replace(self.loading, classes=part.predictor_classes))
            for part in self.family.parts
        ]

    def with_lone_process(self) -> "FrozenModel":
        """A model with the same knots and kernel, but with one process and no trend."""
        loading = Loading(outcomes=self.loading.outcomes[:1], coefficients=((),), mean_squares=(1.0,))
        return replace(self, loading=loading, designs=self.designs[:1])

    @property
    def averages_residual(self) -> bool:
        """Whether predictions average the residual out, where others draw it.

        Separate logits estimate each class's odds with the residual averaged out, and only those odds combine.
        """
        return self.family.is_fitted_in_parts and self.process.has_white_residual

    @functools.cached_property
    def own_parameters(self) -> OwnParameters:
        return OwnParameters.of(self.family, self.noise, self.loading.outcome_labels)

    @functools.cached_property
    def groups(self) -> GroupLayout:
        return GroupLayout.of(self.designs, self.loading)

    @functools.cached_property
    def penalties(self) -> Penalties:
        return Penalties.of(self.designs, self.loading)

    # Its knots.

    @functools.cached_property
    def knot_points(self) -> Array:
        """The (axes, m) knots in the embedding space, with a row of their regions or times if the kernel has any."""
        tags = [row for row in (self.knot_regions, self.knot_times) if row]
        return np.vstack([self.space.embed(self.knots), *tags])

    @property
    def unknowns(self) -> int:
        """The number of knot values and coefficients."""
        return len(self.loading.processes) * self.knots.shape[1] + len(self.loading.coefficient_labels)

    # Its priors, parsed.

    @functools.cached_property
    def scalar_priors(self) -> dict[str, ScalarPrior]:
        """The priors of the positive parameters, under their full names, cut off where the model ends them."""
        priors = {
            name: scalar_prior(name, text)
            for name, text in self.priors.items()
            if stem(name) not in ("beta", "anisotropy", *MATRICES)
        }
        for name, prior in priors.items():
            if stem(name) == "interaction":
                priors[name] = prior.within(0.0, 1.0)
        for number, layer in enumerate(self.loading.processes):
            name = layer.named("sigma2")
            largest = self.family.of_outcome(self.loading.outcome_of(layer.predictor)).largest_variance
            priors[name] = cut_off(name, priors[name], 0.0, largest / self.loading.mean_square(number))
        for block in self.groups.blocks:
            largest = self.family.of_outcome(block.outcome).largest_variance
            for name, mean_square in zip(block.variance_names, block.effect.mean_squares, strict=True):
                priors[name] = cut_off(name, priors[name], 0.0, largest / mean_square)
        for penalised in self.penalties.blocks:
            largest = self.family.of_outcome(penalised.outcome).largest_variance
            priors[penalised.name] = cut_off(penalised.name, priors[penalised.name], 0.0, largest)
        for entry in self.own_parameters.entries:
            priors[entry.name] = cut_off(entry.name, priors[entry.name], *entry.parameter.limits)
        return priors

    @property
    def covariance_priors(self) -> dict[str, CovariancePrior]:
        """The prior of each class's K if the layers are correlated, and then that of Psi if the nugget is full."""
        loading = self.loading
        sizes = {}
        if loading.correlated:
            sizes = {indexed("K", label): len(loading.class_layers) for label in loading.classes or [None]}
        if loading.full_nugget:
            sizes["Psi"] = len(loading.outcomes)
        return {name: covariance_prior(name, self.priors[name], size) for name, size in sizes.items()}

    @property
    def coefficient_names(self) -> list[str]:
        """The full name of each entry of β, such as `beta[oak,elev]`, predictor by predictor."""
        return [indexed("beta", *labels) for labels in self.loading.coefficient_labels]

    @property
    def coefficient_priors(self) -> list[Normal | None]:
        """The prior of each entry of β. None stands for a flat one, and for one that `penalties` gives."""
        pairs = zip(self.coefficient_names, self.penalties.is_penalised, strict=True)
        return [None if is_penalised else coefficient_prior(name, self.priors[name]) for name, is_penalised in pairs]

    # The names and dimensions of its draws.

    @property
    def knot_dimensions(self) -> Dimensions:
        return unlabelled("knot", self.knots.shape[1])

    @property
    def coefficient_dimensions(self) -> Dimensions:
        """The dimensions of β. Outcomes may differ in their coefficients, so theirs form one row, such as `BE,ELEV`."""
        if len(self.designs) == 1:
            return self.loading.class_dimensions | {"coefficient": self.loading.coefficients[0]}
        return {"coefficient": tuple(",".join(map(str, labels)) for labels in self.loading.coefficient_labels)}

    @functools.cached_property
    def parameters(self) -> dict[str, Dimensions]:
        """The reported parameters other than β, each with its dimensions."""
        if not self.process.spatial:
            return self._family_parameters | self.groups.dimensions | self.penalties.dimensions
        return (
            self._variance_parameters
            | self._family_parameters
            | self.groups.dimensions
            | self.penalties.dimensions
            | self._kernel_parameters
            | self.variation.parameter_dimensions(self.loading)
        )

    @property
    def _variance_parameters(self) -> dict[str, Dimensions]:
        layers = self.loading.process_dimensions
        return {"K": layers | {"process_bis": layers["process"]}} if self.loading.correlated else {"sigma2": layers}

    @property
    def _family_parameters(self) -> dict[str, Dimensions]:
        if self.loading.full_nugget:
            return {"Psi": {"outcome": self.loading.outcomes, "outcome_bis": self.loading.outcomes}}
        return self.own_parameters.dimensions

    @property
    def _kernel_parameters(self) -> dict[str, Dimensions]:
        layers = self.loading.process_dimensions
        regions = {"region": self.kernel.regions} if self.kernel.regions else {}
        return {name: layers | (regions if by_region else {}) for name, by_region in self.kernel.variables.items()}

    def entries(self, parameter: str) -> dict[str, tuple[int, ...]]:
        """A parameter's names in a summary, each with its index in a draw. A matrix gives its lower triangle."""
        dimensions = list(self.parameters[parameter].values())
        entries = {}
        for index in np.ndindex(*map(len, dimensions)):
            if parameter not in MATRICES or index[-2] >= index[-1]:
                labels = [dimension[i] for dimension, i in zip(dimensions, index, strict=True)]
                entries[indexed(parameter, *labels)] = index
        return entries

    @property
    def diagonals(self) -> dict[str, str]:
        """For each variance that is in a matrix, such as `sigma2[BE]`, its name in a summary: `K[BE,BE]`."""
        names = {}
        for matrix, variance in MATRICES.items():
            if matrix in self.parameters:
                *row_dimensions, _ = self.parameters[matrix].values()
                for labels in itertools.product(*row_dimensions):
                    names[indexed(variance, *labels)] = indexed(matrix, *labels, labels[-1])
        return names
