"""A cheap stand-in for the force along a Hamiltonian path, learnt from exact gradients.

It is the gradient of a network with one hidden layer (as in Zhang, Shahbaba and Zhao 2017), whose weights are all
trained. A posterior's bends involve few parameters each, so the network sees those, and its weights are kept sparse.
"""

from dataclasses import dataclass
from typing import Any, Self

import numpy as np
from scipy.optimize import minimize

from ppdist.core.jit import Array
from ppdist.inference.stages import Codec

# These are round numbers, which were tried on the five species of `benchmarks.species`.
_UNITS_PER_PARAMETER = 8
_OUTLYING = 0.3  # the mean squared error of a point's force beyond which it counts less and less
_SPARSITY = 1.0  # the weight of the L1 penalty on the slopes
_CORNER = 0.03  # within which that penalty is rounded off
_RIDGE = 0.01  # on the heights


@dataclass(frozen=True)
class LearntForce:
    """The gradient of Σ heights × log cosh(slopes · u + offsets) + drift · u, by the standard normals u."""

    slopes: Array  # (units, parameters)
    offsets: Array  # (units,)
    heights: Array  # (units,)
    drift: Array  # (parameters,)

    def __call__(self, normals: Array) -> Array:
        return np.asarray((np.tanh(normals @ self.slopes.T + self.offsets) * self.heights) @ self.slopes + self.drift)

    @classmethod
    def untrained(cls, root: Array) -> Self:
        """A start for `trained`, in which each unit sees one parameter and a few others. `root` is the metric's."""
        rng = np.random.default_rng(0)
        size = len(root)
        slopes = 0.6 * np.tile(np.eye(size), (_UNITS_PER_PARAMETER, 1))
        slopes += rng.normal(0, 0.3, slopes.shape) * (rng.random(slopes.shape) < 2 / size)
        units = len(slopes)
        return cls(slopes @ _to_scores(root), rng.normal(0, 0.8, units), rng.choice([-2.0, 2.0], units), np.zeros(size))

    def trained(self, root: Array, normals: Array, forces: Array, steps: int) -> Self:
        """Go on from these weights by L-BFGS, to fit the (points, parameters) `forces` at those `normals`."""
        to_scores = _to_scores(root)
        units, size = self.slopes.shape
        points, targets = normals.astype(np.float32), forces.astype(np.float32)

        def unpacked(weights: Array) -> list[Array]:
            sparse, *others = np.split(weights, np.cumsum([units * size, units, units]))
            return [sparse.reshape(units, size) @ to_scores, *others]

        def objective(weights: Array) -> tuple[float, Array]:
            loss, by_slopes, *by_others = _misfit(
                points, targets, *(own.astype(np.float32) for own in unpacked(weights))
            )
            sparse, heights = weights[: units * size], unpacked(weights)[2]
            lengths = np.hypot(sparse, _CORNER)
            by_sparse = (by_slopes @ to_scores.T).ravel() + _SPARSITY * sparse / lengths
            by_others[1] = by_others[1] + _RIDGE * heights
            loss += _SPARSITY * lengths.sum() + _RIDGE * heights @ heights / 2
            return float(loss) / len(points), np.concatenate([by_sparse, *by_others]) / len(points)

        sparse = np.linalg.solve(to_scores.T, self.slopes.T).T
        start = np.concatenate([sparse.ravel(), self.offsets, self.heights, self.drift])
        options = {"maxiter": steps, "maxcor": 20, "ftol": 0.0, "gtol": 0.0}
        return type(self)(*unpacked(minimize(objective, start, jac=True, method="L-BFGS-B", options=options).x))


def _to_scores(root: Array) -> Array:
    """The matrix that turns standard normals into each parameter's offset from its mean, in its own SDs."""
    return np.asarray(root / np.linalg.norm(root, axis=1, keepdims=True))


def _misfit(normals: Array, forces: Array, slopes: Array, offsets: Array, heights: Array, drift: Array) -> list[Any]:
    """A loss with the heavy tails of Student's t, and then its derivatives by each of the weights."""
    scale = _OUTLYING * normals.shape[1]
    activations = np.tanh(normals @ slopes.T + offsets)
    outputs = heights[:, None] * slopes
    errors = activations @ outputs + drift - forces
    sizes = 1 + np.square(errors).sum(axis=1) / scale
    errors /= sizes[:, None]
    by_outputs = activations.T @ errors
    by_inputs = (errors @ outputs.T) * (1 - activations**2)
    return [
        scale * np.log(sizes).sum(dtype=float) / 2,
        by_inputs.T @ normals + heights[:, None] * by_outputs,
        by_inputs.sum(axis=0),
        (by_outputs * slopes).sum(axis=1),
        errors.sum(axis=0),
    ]


FORCE_CODEC: Codec[LearntForce] = Codec(
    lambda force: {name: values.tolist() for name, values in vars(force).items()},
    lambda record: LearntForce(**{name: np.array(values) for name, values in record.items()}),
)
