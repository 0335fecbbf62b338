"""Correlations over space and time. Points have their time in one more row after their coordinates.

At a distance h and a lag u, with the spatial profile ρ:

    separable   ρ(φ h) exp(-c u)
    gneiting    ρ(φ h / ψ^(β/2)) / ψ^δ,    ψ = 1 + c u

The second is from Gneiting (2002), JASA 97. It is valid for δ of at least half the number of axes. The parameters are
the spatial kernel's, then the log of the lag at which the correlation is 0.05, and then the interaction β.
"""

import functools
import math
from collections.abc import Callable, Mapping
from dataclasses import asdict, dataclass, fields
from typing import Any

import numpy as np

from ppdist.core.functions import correlation
from ppdist.core.jit import Array
from ppdist.core.linalg.pairs import Pairs
from ppdist.errors import InputError, require_choice
from ppdist.model.kernels.profiles import CORRELATION_AT_RANGE
from ppdist.model.kernels.spatial import DIFFERENCE_STEP, Fill, Kernel, KernelPrior, Separated

TIME_KERNELS = ("separable", "gneiting")
_INTERACTION_PRIOR = "U(0,1)"  # all values for which Gneiting's kernel is valid
_PAIRS = 16_384  # at a time: a round number that stays in the processor's cache
_LEAST_LOG_CORRELATION = -60  # exp(-60) is nothing beside 1, and is still a normal number in float32


def persistence(lags: Any, time_range: Any) -> Array:
    """The exponential correlation over time, which is 0.05 at a lag of `time_range`."""
    return np.exp(np.maximum(math.log(CORRELATION_AT_RANGE) * np.abs(lags) / time_range, _LEAST_LOG_CORRELATION))


@dataclass(frozen=True)
class SpaceTimeKernel(Kernel):
    """A spatial kernel with one range and no regions, extended over time."""

    in_time: str = "separable"  # one of the TIME_KERNELS
    power: float = 1.0  # δ

    @classmethod
    def around(cls, kernel: Kernel, in_time: str) -> "SpaceTimeKernel":
        """Extend a spatial kernel over time, in the form that a user names."""
        require_choice("time kernel", in_time, TIME_KERNELS)
        if in_time == "gneiting" and kernel.name == "spherical":
            raise InputError(
                "The spherical kernel is not a valid correlation in Gneiting's form. Choose another kernel."
            )
        return cls(**asdict(kernel), in_time=in_time)

    @functools.cached_property
    def in_space(self) -> Kernel:
        """The kernel between places at one time."""
        return Kernel(**{field.name: getattr(self, field.name) for field in fields(Kernel)})

    @property
    def time_variables(self) -> tuple[str, ...]:
        return ("time_range", "interaction") if self.in_time == "gneiting" else ("time_range",)

    @property
    def variables(self) -> dict[str, bool]:
        return self.in_space.variables | dict.fromkeys(self.time_variables, False)

    def default_priors(self, ranges: tuple[float, float], time_ranges: tuple[float, float] | None) -> list[KernelPrior]:
        priors = super().default_priors(ranges, time_ranges)
        if "interaction" in self.time_variables:
            priors.append(KernelPrior(("interaction",), _INTERACTION_PRIOR))
        return priors

    def _split(self, parameters: Array) -> tuple[Array, float, float]:
        """The spatial kernel's parameters, the temporal range, and β, which is 0 in a separable kernel."""
        count = len(parameters) - len(self.time_variables)
        return parameters[:count], math.exp(parameters[count]), float(parameters[count + 1 :].sum())

    def unpack(self, parameters: Array) -> tuple[Array, Array, Any]:
        spatial, _, _ = self._split(parameters)
        return self.in_space.unpack(spatial)

    def report(self, parameters: Array) -> dict[str, Any]:
        spatial, time_range, interaction = self._split(parameters)
        temporal = {"time_range": time_range, "interaction": interaction}
        return self.in_space.report(spatial) | {name: temporal[name] for name in self.time_variables}

    def parameters_of(self, reported: Mapping[str, Array]) -> Array:
        columns = [self.in_space.parameters_of(reported), np.log(reported["time_range"])]
        if "interaction" in self.time_variables:
            columns.append(reported["interaction"])
        return np.column_stack(columns)

    @property
    def separated(self) -> Separated | None:
        return self._separated if self.in_time == "separable" else None

    def _separated(self, parameters: Array) -> tuple[Kernel, Array, Callable[[Array], Array]]:
        spatial, time_range, _ = self._split(parameters)
        return self.in_space, spatial, functools.partial(persistence, time_range=time_range)

    def at_lags(self, lags: Any, parameters: Array) -> tuple[Array, Array]:
        """At each lag, the correlation of a place with itself, and the factor by which squared distances shrink."""
        _, time_range, interaction = self._split(parameters)
        if self.in_time == "separable":
            return persistence(lags, time_range), np.ones(np.shape(lags))
        psi_at_range = (1 / CORRELATION_AT_RANGE) ** (1 / self.power)
        log_psi = np.log1p(np.abs(lags) * (psi_at_range - 1) / time_range)
        return np.exp(-self.power * log_psi), np.exp(-interaction * log_psi)

    def from_knots(self, knots: Array, parameters: Array, *, slope: bool = False) -> Fill:
        """As for a spatial kernel, but `slope` has no effect, because `pull_back` needs none."""
        spatial, _, _ = self._split(parameters)
        code, table = self.in_space.profile(spatial)
        scaling = self.in_space.scaling(spatial, len(knots) - 1)
        places = scaling @ knots[:-1]
        times, time_numbers = np.unique(knots[-1], return_inverse=True)

        def fill(sites: Array, out: Array) -> None:
            heights, shrinks = self.at_lags(sites[-1] - times[:, None], parameters)
            correlation.over_time(code, table, places, scaling @ sites[:-1], time_numbers, heights, shrinks, out)

        return fill

    def add_at_pairs(self, sites: Array, pairs: Pairs, parameters: Array, loads: Array, out: Array) -> None:
        spatial, _, _ = self._split(parameters)
        code, table = self.in_space.profile(spatial)
        points = np.ascontiguousarray((self.in_space.scaling(spatial, len(sites) - 1) @ sites[:-1]).T)
        for start in range(0, len(out), _PAIRS):
            part = slice(start, start + _PAIRS)
            first, second = pairs.first[part], pairs.second[part]
            heights, shrinks = self.at_lags(sites[-1].take(first) - sites[-1].take(second), parameters)
            heights *= loads.take(first) * loads.take(second)
            out[part] += heights * correlation.profile_at_pairs(code, table, points, first, second, shrinks)

    def pull_back(self, knots: Array, sites: Array, parameters: Array, adjoint: Array) -> Array:
        """As for a spatial kernel, but by a backward difference in every parameter."""
        out = np.empty(adjoint.shape)

        def weighted(at: Array) -> float:
            self.from_knots(knots, at)(sites, out)
            return float(np.vdot(out, adjoint))

        steps = DIFFERENCE_STEP * np.eye(len(parameters))
        return (weighted(parameters) - np.array([weighted(parameters - step) for step in steps])) / DIFFERENCE_STEP
