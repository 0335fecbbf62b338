"""A model with everything that the plots decide filled in."""

import functools
import itertools
from dataclasses import dataclass, field, replace

import numpy as np

from ppdist.axes.clock import Clock
from ppdist.axes.space import Extent, Space
from ppdist.core.jit import Array
from ppdist.model.families.family import Family
from ppdist.model.formula.design import Design
from ppdist.model.formula.transforms import RESPONSES, Response, Transform
from ppdist.model.kernels.spatial import Kernel
from ppdist.model.loading import Loading
from ppdist.model.naming import indexed
from ppdist.model.priors.choice import cut_off
from ppdist.model.priors.covariances import CovariancePrior
from ppdist.model.priors.distributions import (
    Normal,
    ScalarPrior,
    coefficient_prior,
    covariance_prior,
    scalar_prior,
    stem,
)
from ppdist.model.process import Process
from ppdist.model.variation import Variation

Dimensions = dict[str, tuple[str, ...]]  # each with its labels
Nodata = dict[str, list[float] | None]  # for a column, the values declared to mark gaps; None if every number is data
_MATRICES = {"K": "sigma2", "Psi": "tau2"}  # and what their diagonals are called in priors


@dataclass(frozen=True)
class FrozenModel:
    """With the draws, and for a local process its `TrainingData`, this is all that prediction needs."""

    designs: tuple[Design, ...]  # of each outcome
    loading: Loading
    process: Process
    kernel: Kernel
    family: Family
    priors: dict[str, str]
    space: Space
    coords: tuple[str, str]  # the names of the coordinate columns
    knots: Array  # (2, m), in the CRS
    extent: Extent
    knot_regions: tuple[int, ...] = ()
    knot_times: tuple[float, ...] = ()  # of a space-time kernel
    variation: Variation = field(default_factory=Variation)
    nodata: Nodata = field(default_factory=dict)  # what marks a gap at the plots also marks one in a map

    @property
    def clock(self) -> Clock | None:
        return self.variation.clock

    @property
    def own_columns(self) -> tuple[str, ...]:
        """Those that a map has without any raster."""
        return (*self.coords, self.clock.column) if self.clock else self.coords

    @property
    def columns(self) -> list[str]:
        """The names of all columns that were read of the plots."""
        formulas = [design.formula for design in self.designs]
        names = [name for each in formulas for name in (each.outcome, *each.covariates, *each.offset_columns)]
        names += [*self.family.trial_columns, *filter(None, [self.kernel.region_column]), *self.own_columns]
        return list(dict.fromkeys(names))

    @property
    def transforms(self) -> list[Transform]:
        return [RESPONSES[each.formula.transform] for each in self.designs]

    @property
    def responses(self) -> list[Response]:
        """What stands between each outcome's linear predictor and its own scale."""
        return [self.family.inverse(design.formula) for design in self.designs]

    @property
    def formulas(self) -> list[str]:
        return [design.formula.text for design in self.designs]

    @property
    def unknowns(self) -> int:
        """The number of knot values and coefficients."""
        return len(self.loading.layers) * self.knots.shape[1] + len(self.loading.coefficient_labels)

    @property
    def averages_residual(self) -> bool:
        """Separate logits estimate each class's odds with what the knots miss averaged out, and only those combine."""
        return self.family.is_fitted_in_parts and self.process.has_white_residual

    @property
    def parts(self) -> list["FrozenModel"]:
        """The models that are fitted: itself, or for separate logits one for each class against the baseline."""
        if not self.family.is_fitted_in_parts:
            return [self]
        return [
            replace(self, family=part, loading=replace(self.loading, classes=part.predictor_classes))
            for part in self.family.parts
        ]

    @functools.cached_property
    def knot_points(self) -> Array:
        """(axes, m), in the embedding space, and with their regions or times if the kernel has any."""
        return np.vstack([self.space.embed(self.knots), *filter(None, [self.knot_regions, self.knot_times])])

    @functools.cached_property
    def scalar_priors(self) -> dict[str, ScalarPrior]:
        """Of the parameters that are sampled: those that are not integrated out."""
        priors = {
            name: scalar_prior(name, text)
            for name, text in self.priors.items()
            if stem(name) not in ("beta", "anisotropy", *_MATRICES)
        }
        for name in (name for name in priors if stem(name) == "interaction"):
            priors[name] = replace(priors[name], bounds=(priors[name].bounds[0], min(priors[name].bounds[1], 1.0)))
        for k, layer in enumerate(self.loading.layers):
            name = layer.named("sigma2")
            priors[name] = cut_off(name, priors[name], self.family.largest_variance / self.loading.mean_square(k))
        return priors

    @property
    def covariance_priors(self) -> dict[str, CovariancePrior]:
        """Of each group's K if the layers are correlated, and then of a full nugget."""
        loading = self.loading
        sizes = {indexed("K", label): len(loading.class_layers) for label in loading.classes or [None]}
        sizes = (sizes if loading.correlated else {}) | ({"Psi": len(loading.outcomes)} if loading.full_nugget else {})
        return {name: covariance_prior(name, self.priors[name], size) for name, size in sizes.items()}

    @property
    def coefficient_names(self) -> list[str]:
        """Predictor by predictor."""
        return [indexed("beta", *labels) for labels in self.loading.coefficient_labels]

    @property
    def coefficient_priors(self) -> list[Normal | None]:
        return [coefficient_prior(name, self.priors[name]) for name in self.coefficient_names]

    @property
    def layer_dimensions(self) -> Dimensions:
        names = tuple(layer.name for layer in self.loading.class_layers if layer.name is not None)
        return self.class_dimensions | ({"process": names} if names else {})

    @property
    def class_dimensions(self) -> Dimensions:
        return {"class": self.loading.classes} if self.loading.classes else {}

    @property
    def coefficient_dimensions(self) -> Dimensions:
        """Outcomes may have different coefficients, so theirs are in one row, labelled like `BE,ELEV`."""
        if len(self.designs) == 1:
            return self.class_dimensions | {"coefficient": self.loading.coefficients[0]}
        return {"coefficient": tuple(",".join(map(str, labels)) for labels in self.loading.coefficient_labels)}

    @functools.cached_property
    def parameters(self) -> dict[str, Dimensions]:
        """Those that are reported, β aside."""
        loading, layers = self.loading, self.layer_dimensions
        outcomes = {"outcome": loading.outcomes} if len(loading.outcomes) > 1 else {}
        own = dict.fromkeys(self.family.parameters, outcomes)
        if loading.full_nugget:
            own = {"Psi": outcomes | {"outcome_bis": loading.outcomes}}
        if not self.process.spatial:
            return own
        regions = {"region": self.kernel.regions} if self.kernel.regions else {}
        kernel = {name: layers | (regions if each else {}) for name, each in self.kernel.variables.items()}
        scale = {"K": layers | {"process_bis": layers["process"]}} if loading.correlated else {"sigma2": layers}
        labelled = {"drift": {"evolving": self.variation.evolution.names}, "local_variance": {"entry": loading.entries}}
        return scale | own | kernel | {name: labelled.get(name, {}) for name in self.variation.parameters}

    def entries(self, parameter: str) -> dict[str, tuple[int, ...]]:
        """A parameter's names in a summary, with their places in its array. A matrix gives its lower triangle."""
        labels = list(self.parameters[parameter].values())
        places = itertools.product(*(range(len(each)) for each in labels))
        return {
            indexed(parameter, *(each[i] for each, i in zip(labels, place, strict=True))): place
            for place in places
            if parameter not in _MATRICES or place[-2] >= place[-1]
        }

    @property
    def diagonals(self) -> dict[str, str]:
        """For each variance that is in a matrix, such as `sigma2[BE]`, its name in a summary: `K[BE,BE]`."""
        return {
            indexed(_MATRICES[matrix], *labels): indexed(matrix, *labels, labels[-1])
            for matrix in _MATRICES.keys() & self.parameters.keys()
            for labels in itertools.product(*list(self.parameters[matrix].values())[:-1])
        }

    def coordinate_columns(self, xy: Array) -> dict[str, Array]:
        """Coordinates as the formula knows them: a longitude is counted the way that the plots' was."""
        east, north = self.coords
        if self.space.geographic and (spans := [each.ranges[east] for each in self.designs if east in each.ranges]):
            middle = sum(spans[0]) / 2
            return {east: (xy[0] - middle + 180) % 360 + middle - 180, north: xy[1]}
        return {east: xy[0], north: xy[1]}
