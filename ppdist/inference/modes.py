"""Modes of a density, and its curvature there."""

import itertools
from collections.abc import Callable
from dataclasses import asdict, dataclass
from typing import Any

import numpy as np
from scipy.optimize import minimize

from ppdist.core.jit import Array
from ppdist.errors import InputError
from ppdist.inference.target import Density, Target

# Over-dispersed starts: the process's share of the variance, and its range in diameters of the plots.
STARTS = ((0.8, 0.3), (0.2, 0.03), (0.8, 0.01), (0.3, 1.0))
_WIDEST = 2.0  # SD on the unconstrained scale, for directions in which the density is flat


@dataclass(frozen=True)
class Mode:
    position: Array
    covariance: Array  # the inverse of the curvature
    log_density: float
    evaluations: int

    @property
    def log_mass(self) -> float:
        """Laplace's approximation to the mass around the mode, up to a constant."""
        return self.log_density + 0.5 * float(np.linalg.slogdet(self.covariance)[1])

    def to_record(self) -> dict[str, Any]:
        return asdict(self) | {"position": self.position.tolist(), "covariance": self.covariance.tolist()}

    @classmethod
    def from_record(cls, record: dict[str, Any]) -> "Mode":
        position, covariance = np.array(record["position"]), np.array(record["covariance"])
        return cls(position, covariance, record["log_density"], record["evaluations"])


def require_computable(target: Target) -> None:
    if not np.isfinite(target(target.coordinates.start(*STARTS[0])).log_density):
        raise InputError("The likelihood cannot be computed where the priors put the parameters. Check their units.")


def climb(density: Density, start: Array) -> Mode:
    """Find the mode above `start`, to a small fraction of the posterior's width."""
    base, evaluations = max(density(start).log_density, -1e300), 1

    def depth(position: Array) -> float:
        nonlocal evaluations
        evaluations += 1
        # A finite wall lets the line search back away from a point that cannot be evaluated.
        return min(base - density(position).log_density, 1e12)

    def stop_when_level(intermediate_result: Any) -> None:
        depths.append(intermediate_result.fun)
        if len(depths) > 2 and depths[-3] - depths[-1] < 0.005:
            raise StopIteration

    depths: list[float] = []
    options = {"eps": 1e-5, "ftol": 0.0, "gtol": 0.02, "maxiter": 200}
    found = minimize(depth, start, method="L-BFGS-B", callback=stop_when_level, options=options)
    curvatures, axes = np.linalg.eigh(_hessian(depth, found.x, found.fun))
    covariance = (axes / np.maximum(curvatures, _WIDEST**-2)) @ axes.T
    return Mode(found.x, covariance, base - float(found.fun), evaluations)


def _hessian(function: Callable[[Array], float], centre: Array, value: float, step: float = 0.02) -> Array:
    def along(direction: Array) -> float:
        return (function(centre + step * direction) + function(centre - step * direction) - 2 * value) / step**2

    axes = np.eye(len(centre))
    hessian = np.diag([along(axis) for axis in axes])
    for i, j in itertools.combinations(range(len(centre)), 2):
        hessian[i, j] = hessian[j, i] = (along(axes[i] + axes[j]) - hessian[i, i] - hessian[j, j]) / 2
    return hessian
