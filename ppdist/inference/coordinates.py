"""The coordinates in which chains move: unbounded, free of units, and with the posterior's ridges straight.

Data fix the total variance far more sharply than its split between σ² and τ², so in (log σ², log τ², log φ) the
posterior is a thin, curved sheet that no simple proposal fits. A position is therefore a *shape*, which is φ and
the ratio σ² / τ², and one more number: log τ² as a z-score of its conditional given the shape. One factorisation
serves every τ², so that conditional costs nothing. The map is triangular, and its Jacobian keeps the posterior exact.

The other families have no τ². Each of their linear predictors has a shape, in which the ratio is σ² itself.
"""

import math
from collections.abc import Mapping
from dataclasses import dataclass

import numpy as np

from ppdist.core.jit import Array
from ppdist.model.family import indexed
from ppdist.model.frozen import FrozenModel
from ppdist.model.priors import ScalarPrior, stem

SOFTNESS = 0.25  # on the log scale


def confine(free: float, low: float, high: float, softness: float) -> tuple[float, float]:
    """Map the real line onto (low, high), and return the log of the slope too.

    Away from the bounds, which may be infinite, this is the identity. It bends within `softness` of them.
    """
    below, above = float(np.logaddexp(0, (low - free) / softness)), float(np.logaddexp(0, (free - high) / softness))
    log_slope = math.log(-math.expm1((low - high) / softness)) - below - above
    return min(max(free + softness * (below - above), low), high), log_slope


@dataclass(frozen=True)
class Shape:
    log_values: dict[str, float]  # of φ and the range; empty without a spatial process
    log_ratio: float
    log_prior: float  # so far, with the Jacobian

    @property
    def phi(self) -> float:
        return math.exp(self.log_values.get("phi", 0.0))


@dataclass(frozen=True)
class Coordinates:
    priors: Mapping[str, ScalarPrior]
    range_times_phi: float
    diameter: float  # of the plots

    @classmethod
    def of(cls, model: FrozenModel, label: str | None = None) -> "Coordinates":
        """For one linear predictor."""
        priors = {
            stem(name): prior for name, prior in model.scalar_priors.items() if name == indexed(stem(name), label)
        }
        return cls(priors, model.kernel.range_times_phi, 2 * model.extent.radius)

    def start(self, share: float, reach: float) -> Array:
        """The shape with about `share` of the variance in the process, and a range of `reach` diameters."""
        if "sigma2" not in self.priors:
            return np.zeros(0)
        log_reach = float(np.clip(math.log(reach), *self._reach_bounds))
        log_ratio = float(np.clip(math.log(share / (1 - share)), *self._ratio_bounds))
        return np.array([log_reach, log_ratio - log_reach])

    @property
    def _reach_bounds(self) -> tuple[float, float]:
        """Of the log of the range in diameters."""
        if "range" in self.priors:
            low, high = self.priors["range"].log_bounds
        else:
            high, low = (math.log(self.range_times_phi) - bound for bound in self.priors["phi"].log_bounds)
        return low - math.log(self.diameter), high - math.log(self.diameter)

    @property
    def _ratio_bounds(self) -> tuple[float, float]:
        process = self.priors["sigma2"].log_bounds
        nugget = self.priors["tau2"].log_bounds if "tau2" in self.priors else (0.0, 0.0)
        return process[0] - nugget[1], process[1] - nugget[0]

    def shape(self, position: Array) -> Shape:
        if "sigma2" not in self.priors:
            return Shape({}, 0.0, 0.0)
        log_reach, reach_slope = confine(position[0], *self._reach_bounds, SOFTNESS)
        # Where the range is long, only σ² φ is well determined.
        log_ratio, ratio_slope = confine(position[1] + log_reach, *self._ratio_bounds, SOFTNESS)
        log_range = log_reach + math.log(self.diameter)
        logs = {"range": log_range, "phi": math.log(self.range_times_phi) - log_range}
        log_prior = sum(self.priors[name].log_density(log) for name, log in logs.items() if name in self.priors)
        return Shape(logs, log_ratio, log_prior + reach_slope + ratio_slope)

    def values(self, score: float, shape: Shape, misfit: float, freedom: int) -> tuple[dict[str, float], float]:
        """All parameters, and the log prior density of the shape and the z-score.

        With a flat prior on β and no bounds, τ² given the shape is IG(a, b), whose log has the mode log(b / a)
        and an SD near 1 / sqrt(a).
        """
        offsets = {name: offset for name, offset in (("tau2", 0.0), ("sigma2", shape.log_ratio)) if name in self.priors}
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
        values = {name: math.exp(log) for name, log in (logs | shape.log_values).items()}
        return values, shape.log_prior + log_prior + slope + math.log(spread)
