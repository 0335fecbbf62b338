"""A model with everything that the plots decide filled in."""

import functools
import itertools
from collections.abc import Mapping
from dataclasses import asdict, dataclass
from typing import Any

import numpy as np

from ppdist.core.jit import Array
from ppdist.errors import require_choice
from ppdist.model.design import Design
from ppdist.model.family import Family, indexed
from ppdist.model.kernels import Kernel
from ppdist.model.priors import NORMAL_PARAMETERS, Normal, ScalarPrior, coefficient_prior, parse_prior, stem
from ppdist.model.process import PROCESSES, Process
from ppdist.model.response import LINKS, RESPONSES, Response
from ppdist.model.space import Extent, Space, parse_crs


@dataclass(frozen=True)
class FrozenModel:
    """With the draws, this is all that prediction needs. It holds no plot."""

    design: Design
    process_name: str
    kernel: Kernel
    family: Family
    priors: dict[str, str]
    space: Space
    coords: tuple[str, str]  # the names of the coordinate columns
    knots: Array  # (2, m), in the CRS
    extent: Extent
    knot_regions: tuple[int, ...] = ()

    @property
    def process(self) -> Process:
        return PROCESSES[self.process_name]

    @property
    def response(self) -> Response:
        """What stands between the linear predictor and the response's scale."""
        return RESPONSES[self.design.formula.transform] if self.family.gaussian else LINKS[self.family.link]

    @functools.cached_property
    def knot_points(self) -> Array:
        """(axes, m), in the embedding space, and with their regions if the kernel has any."""
        return np.vstack([self.space.embed(self.knots), *([self.knot_regions] if self.knot_regions else [])])

    @functools.cached_property
    def scalar_priors(self) -> dict[str, ScalarPrior]:
        """Of the parameters that are sampled: those that are not integrated out."""
        return {
            name: parse_prior(name, text, self.family)
            for name, text in self.priors.items()
            if stem(name) not in NORMAL_PARAMETERS
        }

    @property
    def coefficient_names(self) -> list[str]:
        """Predictor by predictor."""
        return [indexed("beta", label, name) for label in self.family.predictors for name in self.design.coefficients]

    @property
    def coefficient_priors(self) -> list[Normal | None]:
        return [coefficient_prior(name, self.priors[name]) for name in self.coefficient_names]

    @property
    def parameters(self) -> dict[str, dict[str, tuple[str, ...]]]:
        """Those that are reported, β aside, each with its dimensions and their labels."""
        classes = {"class": tuple(map(str, self.family.predictors))} if self.family.has_classes else {}
        regions = {"region": self.kernel.regions} if self.kernel.regions else {}
        own: dict[str, Any] = {name: {} for name in self.family.parameters}
        kernel = {name: classes | (regions if each else {}) for name, each in self.kernel.variables.items()}
        return {"sigma2": classes, **own, **kernel} if self.process.spatial else own

    def entries(self, parameter: str) -> list[str]:
        """A parameter's names in a summary, in the order of its flattened array."""
        return [indexed(parameter, *labels) for labels in itertools.product(*self.parameters[parameter].values())]

    def coordinate_columns(self, xy: Array) -> dict[str, Array]:
        """Coordinates as the formula knows them: a longitude is counted the way that the plots' was."""
        east, north = self.coords
        if self.space.geographic and east in self.design.ranges:
            middle = sum(self.design.ranges[east]) / 2
            return {east: (xy[0] - middle + 180) % 360 + middle - 180, north: xy[1]}
        return {east: xy[0], north: xy[1]}

    def to_record(self) -> dict[str, Any]:
        """As JSON values, but for the knots, which are stored as an array."""
        return {
            "outcomes": [self.design.to_record() | {"family": self.family.to_record()}],
            "process": self.process_name,
            "kernel": self.kernel.to_record(),
            "knot_regions": list(self.knot_regions),
            "priors": self.priors,
            "crs": None if self.space.crs is None else self.space.crs.to_wkt(),
            "coords": list(self.coords),
            "extent": asdict(self.extent) | {"centre": list(self.extent.centre)},
        }

    @classmethod
    def from_record(cls, record: Mapping[str, Any], knots: Array) -> "FrozenModel":
        require_choice("process", record["process"], PROCESSES)
        (design,) = record["outcomes"]
        return cls(
            Design.from_record(design),
            record["process"],
            Kernel.from_record(record["kernel"]),
            Family.from_record(design["family"]),
            record["priors"],
            Space(parse_crs(record["crs"])),
            tuple(record["coords"]),
            np.ascontiguousarray(knots),
            Extent(tuple(record["extent"]["centre"]), record["extent"]["radius"]),
            tuple(record["knot_regions"]),
        )
