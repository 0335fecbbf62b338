"""Correlations over space and time. Points have their time in one more row after their coordinates.

At a distance h and a lag u, with the spatial profile ρ:

    separable   ρ(φ h) exp(-c u)
    gneiting    ρ(φ h / ψ^(β/2)) / ψ^δ,    ψ = 1 + c u

The second is from Gneiting (2002), JASA 97. It is valid for δ of at least half the number of axes. The parameters are
the spatial kernel's, then the log of the lag at which the correlation is 0.05, and then the interaction β.
"""

import functools
import math
from collections.abc import Mapping
from dataclasses import asdict, dataclass, fields, replace
from typing import Any

import numpy as np

from ppdist.axes.space import Extent, Space, tangent_axes
from ppdist.core.functions import correlation
from ppdist.core.jit import Array
from ppdist.errors import InputError, require_choice
from ppdist.model.kernels.spatial import Fill, Kernel

_ONE_NORTH = 2e6  # metres from the centre, where the plane shortens distances by 5%
TIME_KERNELS = ("separable", "gneiting")
_NUDGE = 1e-5


def persistence(lags: Any, time_range: Any) -> Array:
    """The exponential correlation over time."""
    return np.exp(np.maximum(math.log(0.05) * np.abs(lags) / time_range, -60))


@dataclass(frozen=True)
class SpaceTimeKernel(Kernel):
    in_time: str = "separable"
    power: float = 1.0  # δ

    @classmethod
    def around(cls, kernel: Kernel, in_time: str) -> "SpaceTimeKernel":
        require_choice("time kernel", in_time, TIME_KERNELS)
        if in_time == "gneiting" and kernel.name == "spherical":
            raise InputError(
                "The spherical kernel is not a valid correlation in Gneiting's form. Choose another kernel."
            )
        return cls(**asdict(kernel), in_time=in_time)

    @functools.cached_property
    def in_space(self) -> Kernel:
        return Kernel(**{field.name: getattr(self, field.name) for field in fields(Kernel)})

    @property
    def time_variables(self) -> tuple[str, ...]:
        return ("time_range", "interaction") if self.in_time == "gneiting" else ("time_range",)

    @property
    def variables(self) -> dict[str, bool]:
        return self.in_space.variables | dict.fromkeys(self.time_variables, False)

    def _split(self, parameters: Array) -> tuple[Array, float, float]:
        count = len(parameters) - len(self.time_variables)
        return parameters[:count], math.exp(parameters[count]), float(parameters[count + 1 :].sum())

    def unpack(self, parameters: Array) -> tuple[Array, Array, Any]:
        return self.in_space.unpack(self._split(parameters)[0])

    def report(self, parameters: Array) -> dict[str, Any]:
        spatial, *temporal = self._split(parameters)
        return self.in_space.report(spatial) | dict(zip(self.time_variables, temporal, strict=False))

    def parameters_of(self, reported: Mapping[str, Array]) -> Array:
        temporal = [np.log(reported["time_range"]), *(reported[name] for name in self.time_variables[1:])]
        return np.column_stack([self.in_space.parameters_of(reported), *temporal])

    def at_lags(self, lags: Any, parameters: Array) -> tuple[Array, Array]:
        """The correlation of a place with itself, and the factor by which squared distances shrink."""
        _, time_range, interaction = self._split(parameters)
        if self.in_time == "separable":
            return persistence(lags, time_range), np.ones(np.shape(lags))
        logs = np.log1p(np.abs(lags) * (20 ** (1 / self.power) - 1) / time_range)
        return np.exp(-self.power * logs), np.exp(-interaction * logs)

    def from_knots(self, knots: Array, parameters: Array, *, slope: bool = False) -> Fill:
        spatial = self._split(parameters)[0]
        (profile, table), scaling = self.in_space.profile(spatial), self.in_space.scaling(spatial, len(knots) - 1)
        places, (times, which) = scaling @ knots[:-1], np.unique(knots[-1], return_inverse=True)

        def fill(sites: Array, out: Array) -> None:
            heights, shrinks = self.at_lags(sites[-1] - times[:, None], parameters)
            correlation.over_time(profile, table, places, scaling @ sites[:-1], which, heights, shrinks, out)

        return fill

    def pull_back(self, knots: Array, sites: Array, parameters: Array, adjoint: Array) -> Array:
        out = np.empty(adjoint.shape)

        def weighted(at: Array) -> float:
            self.from_knots(knots, at)(sites, out)
            return float(np.vdot(out, adjoint))

        steps = _NUDGE * np.eye(len(parameters))
        return (weighted(parameters) - np.array([weighted(parameters - step) for step in steps])) / _NUDGE


def in_space(kernel: Kernel, space: Space, extent: Extent) -> Kernel:
    """Gneiting's δ follows the axes. On the globe, directions are those of the plane at the plots' centre."""
    if isinstance(kernel, SpaceTimeKernel) and not kernel.anisotropic:
        return replace(kernel, power=space.axes / 2)
    if not (kernel.anisotropic and space.geographic):
        return kernel
    if extent.radius > _ONE_NORTH:
        raise InputError(
            f"The plots reach {extent.radius / 1000:,.0f} km from their centre, too far for one north. For an "
            "anisotropic kernel, give them in a projected CRS."
        )
    return replace(kernel, plane=tuple(map(tuple, tangent_axes(extent)[:2].tolist())))
