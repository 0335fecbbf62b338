"""The coordinates of one process: unbounded, free of units, and with the posterior's ridges straight.

Data fix the total variance far more sharply than its split between σ² and τ², so in (log σ², log τ², log φ) the
posterior is a thin, curved sheet that no simple proposal fits. A position is therefore a *shape*, which is the
kernel's parameters and the ratio σ² / τ², and one more number: log τ² as a z-score of its conditional given the shape.
One factorisation serves every τ², so that conditional costs nothing. The map is triangular, and its Jacobian keeps
the posterior exact.

In `joint_coordinates`, each process has a shape in which the ratio is σ² itself.

Checkpoints hold positions, so the order and the meaning of these coordinates are part of the stored format.
"""

import math
from collections.abc import Mapping
from dataclasses import dataclass, field, replace
from typing import Any

import numpy as np

from ppdist.core.functions.matern import MAX_SMOOTHNESS
from ppdist.core.jit import Array
from ppdist.core.linalg.gram import slices_of
from ppdist.inference.targets.bounds import confine, softplus
from ppdist.model import penalties
from ppdist.model.frozen import FrozenModel
from ppdist.model.kernels.spatial import Kernel
from ppdist.model.loading import Layer
from ppdist.model.priors.distributions import ScalarPrior, anisotropy_prior, stem

# Where searches start. Both are round numbers.
_FIRST_SMOOTHNESS = 0.7
_FIRST_LOG_LONG_RANGE = -1.0  # in diameters of the plots
_TIGHT_PRIOR_SHAPE = 25  # a gamma or inverse gamma prior with a larger shape holds log σ² to an SD of under 0.2
_PROCESS_PARAMETERS = ("sigma2", "nu", "long_range", "long_ratio", "time_range", "interaction")
_RATIOS = ("drift", penalties.VARIANCE)


def blocks_of(sizes: list[int]) -> list[slice]:
    """Consecutive slices of these sizes. A position with no numbers still has one block, which is empty."""
    return slices_of(sizes) or [slice(0)]


@dataclass(frozen=True)
class Shape:
    """All covariance parameters of one process but their overall scale."""

    kernel: Array  # the kernel's parameters; it is empty without a spatial process
    log_ratio: float  # log σ² / τ²
    log_prior: float  # of all but the variances, with the Jacobian of the whole shape
    further: dict[str, float] = field(default_factory=dict)  # the log of each `_FurtherParameter`, by its name


@dataclass(frozen=True)
class _FurtherParameter:
    """One that time or a penalised term adds, which is free on the log scale. A variance is a ratio to τ², like σ²."""

    name: str
    log_bounds: tuple[float, float]
    log_unit: float  # the log of a typical value, at which its coordinate is 0

    @property
    def is_ratio(self) -> bool:
        return stem(self.name) in _RATIOS


def _further_parameters(model: FrozenModel, priors: Mapping[str, ScalarPrior]) -> list[_FurtherParameter]:
    """List those of a model in their stored order. Their typical values are round numbers."""
    names = [block.name for block in model.penalties.blocks if block.name in priors]
    bounds = [_ratio_bounds(priors[name].log_bounds, priors["tau2"].log_bounds) for name in names]
    of_terms = [_FurtherParameter(name, own, log_unit=0.0) for name, own in zip(names, bounds, strict=True)]
    return _temporal_parameters(model, priors) + of_terms


def _temporal_parameters(model: FrozenModel, priors: Mapping[str, ScalarPrior]) -> list[_FurtherParameter]:
    clock = model.clock
    if clock is None:
        return []
    units = {"time_range": 5 * clock.steps.length if clock.steps else clock.duration / 2, "interaction": 0.5}
    parameters = [
        _FurtherParameter(name, priors[name].log_bounds, math.log(unit))
        for name, unit in units.items()
        if name in priors
    ]
    evolution = model.variation.evolution
    for name, mean_square in zip(evolution.drifts, evolution.mean_squares, strict=True):
        bounds = _ratio_bounds(priors[name].log_bounds, priors["tau2"].log_bounds)
        parameters.append(_FurtherParameter(name, bounds, math.log(0.3 / mean_square)))
    return parameters


def _ratio_bounds(numerator: tuple[float, float], denominator: tuple[float, float]) -> tuple[float, float]:
    """The log bounds of a ratio, from those of its two terms."""
    return numerator[0] - denominator[1], numerator[1] - denominator[0]


@dataclass(frozen=True)
class Coordinates:
    """The map from free numbers to a `Shape`. Ranges are relative to the plots' diameter. In order, they are:

    - the log of the first region's range; the log ratio less that; and log ν, if it is estimated
    - for each region of an anisotropic kernel: its log range, unless it is the first; and its two of anisotropy
    - with two ranges: the log of the long one, and its log ratio less that. The first ratio is then the short one's.
    - with time: the log of the range in time, of the interaction, and of each drift
    - if σ² is a ratio to τ²: the log of that ratio for each penalised term
    """

    priors: Mapping[str, ScalarPrior]  # by the names of `_PROCESS_PARAMETERS`, of the other ratios, and "tau2"
    range_priors: list[tuple[str, ScalarPrior]]  # for each region, whether the prior is on "range" or "phi", and it
    anisotropy_variance: float  # of the normal prior on each number of anisotropy
    kernel: Kernel
    diameter: float  # of the plots
    log_unit: float  # the log of the ratio's unit
    further: list[_FurtherParameter]

    @classmethod
    def of(cls, model: FrozenModel, layer: Layer, unit: float | None = None) -> "Coordinates":
        """The coordinates of one layer's process. σ² is measured in `unit`, or without one as its ratio to τ²."""
        known = model.scalar_priors
        priors = {name: known[layer.named(name)] for name in _PROCESS_PARAMETERS if layer.named(name) in known}
        priors |= {name: known[name] for name in model.variation.evolution.drifts}
        if unit is None:
            priors |= {name: known[name] for name in ("tau2", *(block.name for block in model.penalties.blocks))}
        range_priors = [
            (form, known[layer.named(form, region)])
            for region in model.kernel.region_labels
            for form in ("range", "phi")
            if layer.named(form, region) in known
        ]
        anisotropy = model.priors.get(layer.named("anisotropy"))
        return cls(
            priors=priors,
            range_priors=range_priors,
            anisotropy_variance=anisotropy_prior(layer.named("anisotropy"), anisotropy).variance if anisotropy else 0.0,
            kernel=model.kernel,
            diameter=2 * model.extent.radius,
            log_unit=math.log(unit or 1.0),
            further=_further_parameters(model, priors),
        )

    @property
    def block_sizes(self) -> list[int]:
        """The sizes of the blocks of a shape, which the posterior ties only loosely to each other."""
        sizes = self._spatial_sizes + [1] * len(self.further)
        return [3, *sizes[2:]] if sizes[:2] == [2, 1] else sizes

    @property
    def _spatial_sizes(self) -> list[int]:
        if "sigma2" not in self.priors:
            return []
        sizes = [3 if "nu" in self.priors else 2]
        if self.kernel.anisotropic:
            sizes += [2] + [3] * (len(self.range_priors) - 1)
        if self.kernel.two_ranges:
            sizes.append(2)
        return sizes

    @property
    def shear(self) -> float:
        """The multiple of the log range that is taken off the log ratio.

        It is 1, because where the range is long the data determine only σ² φ, unless a prior holds σ² itself tightly.
        """
        return 0.0 if abs(self.priors["sigma2"].shape) > _TIGHT_PRIOR_SHAPE else 1.0

    def start(self, ratio: float, relative_range: float) -> Array:
        """The free numbers of the shape with about this ratio and range, as far as the priors allow."""
        further = [np.clip(entry.log_unit, *entry.log_bounds) - entry.log_unit for entry in self.further]
        return np.append(self._spatial_start(ratio, relative_range), further)

    def _spatial_start(self, ratio: float, relative_range: float) -> Array:
        sizes = self._spatial_sizes
        position = np.zeros(sum(sizes))
        if not sizes:
            return position
        if "nu" in self.priors:
            position[2] = np.clip(math.log(_FIRST_SMOOTHNESS), *self._smoothness_bounds)
        _, log_range_times_phi, _ = self._smoothness(position)
        for region in range(len(self.range_priors)):
            place = sum(sizes[: region + 1]) if region else 0
            position[place] = np.clip(math.log(relative_range), *self._range_bounds(region, log_range_times_phi))
        if self.kernel.two_ranges:
            bounds = np.subtract(self.priors["long_range"].log_bounds, math.log(self.diameter))
            position[-2] = np.clip(_FIRST_LOG_LONG_RANGE, *bounds)
            position[-1] = np.clip(0.0, *self.priors["long_ratio"].log_bounds) - position[-2]
        log_ratio = np.clip(math.log(ratio) + self.log_unit, *self._log_ratio_bounds)
        position[1] = log_ratio - self.log_unit - self.shear * position[0]
        return position

    def shape(self, position: Array) -> Shape:
        if not self.further:
            return self._spatial_shape(position)
        shape = self._spatial_shape(position[: -len(self.further)])
        logs = {}
        log_prior = 0.0
        for parameter, free in zip(self.further, position[-len(self.further) :], strict=True):
            name = parameter.name
            logs[name], log_slope = confine(free + parameter.log_unit, *parameter.log_bounds)
            # A variance's prior needs τ², so `variances` adds it.
            log_prior += log_slope + (0.0 if parameter.is_ratio else self.priors[name].log_density(logs[name]))
        in_time = [logs[name] if name == "time_range" else math.exp(logs[name]) for name in self.kernel.time_variables]
        kernel = np.append(shape.kernel, in_time)
        return replace(shape, kernel=kernel, log_prior=shape.log_prior + log_prior, further=logs)

    def _spatial_shape(self, position: Array) -> Shape:
        if not len(position):
            return Shape(position, 0.0, 0.0)
        log_nu, log_range_times_phi, log_prior = self._smoothness(position)
        long_parameters, log_gain, long_prior = self._long_range(position)
        of_regions = np.append(position[0], position[self._spatial_sizes[0] : len(position) - len(long_parameters)])
        by_region = of_regions.reshape(len(self.range_priors), -1)

        log_relative_ranges: list[float] = []
        for region, (form, prior) in enumerate(self.range_priors):
            log_relative, log_slope = confine(by_region[region, 0], *self._range_bounds(region, log_range_times_phi))
            log_range = log_relative + math.log(self.diameter)
            log_value = log_range if form == "range" else log_range_times_phi - log_range
            log_prior += log_slope + prior.log_density(log_value)
            log_relative_ranges.append(log_relative)
        anisotropy = by_region[:, 1:].ravel()
        if len(anisotropy):
            variance = self.anisotropy_variance
            log_prior -= (anisotropy @ anisotropy / variance + len(anisotropy) * math.log(2 * math.pi * variance)) / 2

        free_ratio = position[1] + self.log_unit + self.shear * log_relative_ranges[0] + log_gain
        log_ratio, log_slope = confine(free_ratio, *self._log_ratio_bounds)
        log_phi = log_range_times_phi - math.log(self.diameter) - np.array(log_relative_ranges)
        kernel = np.concatenate([log_phi, anisotropy, log_nu, long_parameters])
        return Shape(kernel, log_ratio, log_prior + log_slope + long_prior)

    def _long_range(self, position: Array) -> tuple[list[float], float, float]:
        """Return any long range's kernel parameters, the log of the factor by which it raises σ², and its log prior."""
        if not self.kernel.two_ranges:
            return [], 0.0, 0.0
        range_prior = self.priors["long_range"]
        ratio_prior = self.priors["long_ratio"]
        log_diameter = math.log(self.diameter)
        log_range, range_slope = confine(position[-2] + log_diameter, *range_prior.log_bounds)
        log_ratio, ratio_slope = confine(position[-1] + log_range - log_diameter, *ratio_prior.log_bounds)
        log_prior = range_slope + ratio_slope + range_prior.log_density(log_range) + ratio_prior.log_density(log_ratio)
        log_phi = math.log(Kernel().range_times_phi()) - log_range
        return [log_phi, log_ratio], softplus(log_ratio), log_prior

    def _smoothness(self, position: Array) -> tuple[list[float], float, float]:
        """Return log ν if it is estimated, the log of φ times the range, and the log prior density of ν."""
        if "nu" not in self.priors:
            return [], math.log(self.kernel.range_times_phi()), 0.0
        log_nu, log_slope = confine(position[2], *self._smoothness_bounds)
        log_range_times_phi = math.log(self.kernel.range_times_phi(math.exp(log_nu)))
        return [log_nu], log_range_times_phi, log_slope + self.priors["nu"].log_density(log_nu)

    @property
    def _smoothness_bounds(self) -> tuple[float, float]:
        low, high = self.priors["nu"].log_bounds
        return low, min(high, math.log(MAX_SMOOTHNESS) - 1e-9)

    @property
    def log_range_bounds(self) -> tuple[float, float]:
        """Those of the first region's log relative range, at a typical smoothness."""
        _, log_range_times_phi, _ = self._smoothness(np.zeros(3))
        return self._range_bounds(0, log_range_times_phi)

    def _range_bounds(self, region: int, log_range_times_phi: float) -> tuple[float, float]:
        """The bounds of a region's log relative range."""
        form, prior = self.range_priors[region]
        low, high = prior.log_bounds
        if form == "phi":
            low, high = log_range_times_phi - high, log_range_times_phi - low
        return low - math.log(self.diameter), high - math.log(self.diameter)

    @property
    def _log_ratio_bounds(self) -> tuple[float, float]:
        nugget = self.priors["tau2"].log_bounds if "tau2" in self.priors else (0.0, 0.0)
        return _ratio_bounds(self.priors["sigma2"].log_bounds, nugget)

    def variances(
        self, score: float, shape: Shape, sum_of_squares: float, freedom: int
    ) -> tuple[dict[str, float], float]:
        """Return τ², σ² and any other variances by name, and the log prior density of the shape and the z-score.

        With a flat prior on β and no bounds, τ² given the shape is IG(a, b), whose log has the mode log(b / a) and an
        SD near 1 / sqrt(a). `sum_of_squares` and `freedom` are those of generalised least squares at τ² = 1.
        """
        priors = self.priors
        log_ratios = {name: value for name, value in (("tau2", 0.0), ("sigma2", shape.log_ratio)) if name in priors}
        log_ratios |= {entry.name: shape.further[entry.name] for entry in self.further if entry.is_ratio}
        a = freedom / 2 + sum(max(priors[name].shape, 0.0) for name in log_ratios)
        b = sum_of_squares / 2 + sum(priors[name].rate * math.exp(-value) for name, value in log_ratios.items())
        low = max(priors[name].log_bounds[0] - value for name, value in log_ratios.items())
        high = min(priors[name].log_bounds[1] - value for name, value in log_ratios.items())
        if not low < high:
            raise FloatingPointError("the ratio has rounded onto its bound")
        centre = min(max(math.log(b / a), low), high)
        sd = a**-0.5
        log_nugget, log_slope = confine(centre + sd * score, low, high, sd / 2)
        logs = {name: log_nugget + value for name, value in log_ratios.items()}
        log_prior = sum(priors[name].log_density(log) for name, log in logs.items())
        variances = {name: math.exp(log) for name, log in logs.items()}
        return variances, shape.log_prior + log_prior + log_slope + math.log(sd)

    def report(self, shape: Shape, variances: dict[str, float]) -> dict[str, Any]:
        """All covariance parameters, under the names by which they are stored."""
        values: dict[str, Any] = variances | (self.kernel.report(shape.kernel) if len(shape.kernel) else {})
        for name in _RATIOS:
            values[name] = np.array([values.pop(entry.name) for entry in self.further if stem(entry.name) == name])
        if "time_range" in shape.further:
            values["time_range"] = math.exp(shape.further["time_range"])
        return {name: value for name, value in values.items() if np.size(value)}
