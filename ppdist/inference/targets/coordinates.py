"""The coordinates in which chains move: unbounded, free of units, and with the posterior's ridges straight.

Data fix the total variance far more sharply than its split between σ² and τ², so in (log σ², log τ², log φ) the
posterior is a thin, curved sheet that no simple proposal fits. A position is therefore a *shape*, which is the
kernel's parameters and the ratio σ² / τ², and one more number: log τ² as a z-score of its conditional given the shape.
One factorisation serves every τ², so that conditional costs nothing. The map is triangular, and its Jacobian keeps
the posterior exact.

In all other models (see `joint`), each process has a shape in which the ratio is σ² itself.
"""

import math
from collections.abc import Mapping
from dataclasses import dataclass, field, replace
from typing import Any

import numpy as np

from ppdist.core.functions.matern import SMOOTHEST
from ppdist.core.jit import Array
from ppdist.core.linalg.gram import slices_of
from ppdist.model.frozen import FrozenModel
from ppdist.model.kernels.spatial import Kernel
from ppdist.model.loading import Layer
from ppdist.model.priors.distributions import ScalarPrior, anisotropy_prior, stem

SOFTNESS = 0.25  # on the log scale
_FIRST_SMOOTHNESS = 0.7
_FIRST_LONG_REACH = -1.0  # its log
_LONG = ("long_range", "long_ratio")


def blocks_of(sizes: list[int]) -> list[slice]:
    """Consecutive slices. A position with no numbers still has one."""
    return slices_of(sizes) or [slice(0)]


def confine(free: float, low: float, high: float, softness: float) -> tuple[float, float]:
    """Map the real line onto (low, high), and return the log of the slope too.

    Away from the bounds, which may be infinite, this is the identity. It bends within `softness` of them.
    """
    below, above = softplus((low - free) / softness), softplus((free - high) / softness)
    log_slope = math.log(-math.expm1((low - high) / softness)) - below - above
    return min(max(free + softness * (below - above), low), high), log_slope


def softplus(x: float) -> float:
    return max(x, 0.0) + math.log1p(math.exp(-abs(x)))


@dataclass(frozen=True)
class Shape:
    kernel: Array  # its parameters; empty without a spatial process
    log_ratio: float
    log_prior: float  # so far, with the Jacobian
    others: dict[str, float] = field(default_factory=dict)  # the logs of the `Temporal` ones


@dataclass(frozen=True)
class _Temporal:
    """A parameter that time adds, which is free on the log scale. A drift is taken as its ratio to τ², like σ²."""

    name: str
    bounds: tuple[float, float]
    log_unit: float

    @classmethod
    def all_of(cls, model: FrozenModel, priors: Mapping[str, ScalarPrior]) -> list["_Temporal"]:
        if (clock := model.clock) is None:
            return []
        units = {"time_range": 5 * clock.steps.length if clock.steps else clock.duration / 2, "interaction": 0.5}
        found = [cls(name, priors[name].log_bounds, math.log(unit)) for name, unit in units.items() if name in priors]
        for name, square in zip(model.variation.evolution.drifts, model.variation.evolution.mean_squares, strict=True):
            (low, high), nugget = priors[name].log_bounds, priors["tau2"].log_bounds
            found.append(cls(name, (low - nugget[1], high - nugget[0]), math.log(0.3 / square)))
        return found

    @property
    def is_drift(self) -> bool:
        return stem(self.name) == "drift"


@dataclass(frozen=True)
class Coordinates:
    """For one process. A shape holds, in order:

    - the log of the first region's range in diameters of the plots, its *reach*; the log ratio less that; and log ν
    - for each region of an anisotropic kernel: its log reach, unless it is the first; and (a, b)
    - with two ranges: the long one's log reach, and its log ratio less that. The first ratio is then the short one's.
    - with time: the `Temporal` ones
    """

    priors: Mapping[str, ScalarPrior]  # of σ², τ², ν, the long range's two and the temporal ones
    reach_priors: list[tuple[str, ScalarPrior]]  # by region: "range" or "phi", and its prior
    stretch_variance: float
    kernel: Kernel
    diameter: float
    log_unit: float  # of the ratio
    temporal: list[_Temporal]

    @classmethod
    def of(cls, model: FrozenModel, layer: Layer, unit: float | None = None) -> "Coordinates":
        """Without a `unit` for σ², that is τ²."""
        known, stretch = model.scalar_priors, model.priors.get(name := layer.named("anisotropy"))
        stems = "sigma2", "nu", *_LONG, "time_range", "interaction"
        priors = {each: known[key] for each in stems if (key := layer.named(each)) in known}
        priors |= {each: known[each] for each in model.variation.evolution.drifts}
        priors |= {"tau2": known["tau2"]} if unit is None else {}
        names = [
            (form, layer.named(form, region)) for region in model.kernel.region_labels for form in ("range", "phi")
        ]
        reach_priors = [(form, known[key]) for form, key in names if key in known]
        variance = anisotropy_prior(name, stretch).variance if stretch else 0.0
        scales = 2 * model.extent.radius, math.log(unit or 1.0)
        return cls(priors, reach_priors, variance, model.kernel, *scales, _Temporal.all_of(model, priors))

    @property
    def sizes(self) -> list[int]:
        """Of the blocks of a shape, which the posterior ties only loosely to each other."""
        sizes = self._spatial_sizes + [1] * len(self.temporal)
        return [3, *sizes[2:]] if sizes[:2] == [2, 1] else sizes

    @property
    def _spatial_sizes(self) -> list[int]:
        if "sigma2" not in self.priors:
            return []
        return [
            2 + ("nu" in self.priors),
            *([2] + [3] * (len(self.reach_priors) - 1) if self.kernel.anisotropic else []),
            *([2] if self.kernel.two_ranges else []),
        ]

    def start(self, ratio: float, reach: float) -> Array:
        """The shape with about this ratio, and a range of `reach` diameters."""
        position = np.zeros(sum(self._spatial_sizes))
        if len(position):
            if "nu" in self.priors:
                position[2] = np.clip(math.log(_FIRST_SMOOTHNESS), *self._smoothness_bounds)
            for region in range(len(self.reach_priors)):
                bounds = self._reach_bounds(region, self._smoothness(position)[1])
                position[sum(self._spatial_sizes[: region + 1]) if region else 0] = np.clip(math.log(reach), *bounds)
            if self.kernel.two_ranges:
                position[-2] = np.clip(
                    _FIRST_LONG_REACH, *np.subtract(self.priors["long_range"].log_bounds, math.log(self.diameter))
                )
                position[-1] = np.clip(0.0, *self.priors["long_ratio"].log_bounds) - position[-2]
            log_ratio = np.clip(math.log(ratio) + self.log_unit, *self._ratio_bounds)
            position[1] = log_ratio - self.log_unit - self.shear * position[0]
        return np.append(position, [np.clip(each.log_unit, *each.bounds) - each.log_unit for each in self.temporal])

    def shape(self, position: Array) -> Shape:
        if not self.temporal:
            return self._spatial_shape(position)
        shape, logs, log_prior = self._spatial_shape(position[: -len(self.temporal)]), {}, 0.0
        for each, free in zip(self.temporal, position[-len(self.temporal) :], strict=True):
            logs[each.name], slope = confine(free + each.log_unit, *each.bounds, SOFTNESS)
            log_prior += slope + (0.0 if each.is_drift else self.priors[each.name].log_density(logs[each.name]))
        own = [logs[name] if name == "time_range" else math.exp(logs[name]) for name in self.kernel.time_variables]
        return replace(shape, kernel=np.append(shape.kernel, own), log_prior=shape.log_prior + log_prior, others=logs)

    def _spatial_shape(self, position: Array) -> Shape:
        if not len(position):
            return Shape(position, 0.0, 0.0)
        log_nu, log_span, log_prior = self._smoothness(position)
        long, log_gain, long_prior = self._long_range(position)
        regions = np.append(position[0], position[self._spatial_sizes[0] : len(position) - len(long)]).reshape(
            len(self.reach_priors), -1
        )
        log_reaches: list[float] = []
        for number, (form, prior) in enumerate(self.reach_priors):
            log_reach, slope = confine(regions[number, 0], *self._reach_bounds(number, log_span), SOFTNESS)
            log_range = log_reach + math.log(self.diameter)
            log_prior += slope + prior.log_density(log_range if form == "range" else log_span - log_range)
            log_reaches.append(log_reach)
        if len(stretch := regions[:, 1:].ravel()):
            variance = self.stretch_variance
            log_prior -= (stretch @ stretch / variance + len(stretch) * math.log(2 * math.pi * variance)) / 2
        free = position[1] + self.log_unit + self.shear * log_reaches[0] + log_gain
        log_ratio, slope = confine(free, *self._ratio_bounds, SOFTNESS)
        log_phi = log_span - math.log(self.diameter) - np.array(log_reaches)
        return Shape(np.concatenate([log_phi, stretch, log_nu, long]), log_ratio, log_prior + slope + long_prior)

    def _long_range(self, position: Array) -> tuple[list[float], float, float]:
        """Its kernel parameters if there is one, the log of the factor by which it raises σ², and their log prior."""
        if not self.kernel.two_ranges:
            return [], 0.0, 0.0
        (ranges, ratios), log_diameter = (self.priors[name] for name in _LONG), math.log(self.diameter)
        log_range, first = confine(position[-2] + log_diameter, *ranges.log_bounds, SOFTNESS)
        log_ratio, second = confine(position[-1] + log_range - log_diameter, *ratios.log_bounds, SOFTNESS)
        log_prior = first + second + ranges.log_density(log_range) + ratios.log_density(log_ratio)
        return [math.log(Kernel().range_times_phi()) - log_range, log_ratio], softplus(log_ratio), log_prior

    def _smoothness(self, position: Array) -> tuple[list[float], float, float]:
        """log ν if it is estimated, the log of φ times the range, and the log prior density of ν."""
        if "nu" not in self.priors:
            return [], math.log(self.kernel.range_times_phi()), 0.0
        log_nu, slope = confine(position[2], *self._smoothness_bounds, SOFTNESS)
        log_span = math.log(self.kernel.range_times_phi(math.exp(log_nu)))
        return [log_nu], log_span, slope + self.priors["nu"].log_density(log_nu)

    @property
    def shear(self) -> float:
        """Where the range is long, the data determine only σ² φ. But a prior may hold σ² itself more tightly."""
        return 0.0 if abs(self.priors["sigma2"].shape) > 25 else 1.0

    @property
    def _smoothness_bounds(self) -> tuple[float, float]:
        low, high = self.priors["nu"].log_bounds
        return low, min(high, math.log(SMOOTHEST) - 1e-9)

    def _reach_bounds(self, region: int, log_span: float) -> tuple[float, float]:
        form, prior = self.reach_priors[region]
        low, high = prior.log_bounds if form == "range" else (log_span - bound for bound in prior.log_bounds[::-1])
        return low - math.log(self.diameter), high - math.log(self.diameter)

    @property
    def _ratio_bounds(self) -> tuple[float, float]:
        process = self.priors["sigma2"].log_bounds
        nugget = self.priors["tau2"].log_bounds if "tau2" in self.priors else (0.0, 0.0)
        return process[0] - nugget[1], process[1] - nugget[0]

    def variances(self, score: float, shape: Shape, misfit: float, freedom: int) -> tuple[dict[str, float], float]:
        """τ², σ² and any drifts, and the log prior density of the shape and the z-score.

        With a flat prior on β and no bounds, τ² given the shape is IG(a, b), whose log has the mode log(b / a)
        and an SD near 1 / sqrt(a).
        """
        offsets = {name: offset for name, offset in (("tau2", 0.0), ("sigma2", shape.log_ratio)) if name in self.priors}
        offsets |= {each.name: shape.others[each.name] for each in self.temporal if each.is_drift}
        a = freedom / 2 + sum(max(self.priors[name].shape, 0.0) for name in offsets)
        b = misfit / 2 + sum(self.priors[name].rate * math.exp(-offset) for name, offset in offsets.items())
        low = max(self.priors[name].log_bounds[0] - offset for name, offset in offsets.items())
        high = min(self.priors[name].log_bounds[1] - offset for name, offset in offsets.items())
        if not low < high:
            raise FloatingPointError("the ratio has rounded onto its bound")
        centre, spread = min(max(math.log(b / a), low), high), a**-0.5
        log_nugget, slope = confine(centre + spread * score, low, high, spread / 2)
        logs = {name: log_nugget + offset for name, offset in offsets.items()}
        log_prior = sum(self.priors[name].log_density(log) for name, log in logs.items())
        return {name: math.exp(log) for name, log in logs.items()}, shape.log_prior + log_prior + slope + math.log(
            spread
        )

    def report(self, shape: Shape, variances: dict[str, float]) -> dict[str, Any]:
        """All parameters."""
        values: dict[str, Any] = variances | (self.kernel.report(shape.kernel) if len(shape.kernel) else {})
        if self.temporal:
            drifts = [values.pop(each.name) for each in self.temporal if each.is_drift]
            values |= {"time_range": math.exp(shape.others["time_range"]), "drift": np.array(drifts)}
        return values
