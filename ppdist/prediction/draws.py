"""The posterior draws that prediction composes. Chains are pooled, and a parameter that the model lacks is zero."""

from collections.abc import Mapping
from dataclasses import dataclass

import numpy as np

from ppdist.core.jit import Array
from ppdist.model.frozen import FrozenModel


@dataclass(frozen=True)
class PredictorDraws:
    """Of one linear predictor."""

    beta: Array  # (draws, p)
    knot_values: Array  # (draws, m)
    sigma2: Array
    tau2: Array
    kernel: Array  # (draws, its parameters)

    def __len__(self) -> int:
        return len(self.tau2)

    def take(self, indices: Array) -> "PredictorDraws":
        return PredictorDraws(**{name: values[indices] for name, values in vars(self).items()})


@dataclass(frozen=True)
class Draws:
    predictors: list[PredictorDraws]
    dispersion: Array

    @classmethod
    def of(cls, model: FrozenModel, stored: Mapping[str, Array]) -> "Draws":
        """From the variables of a store, each with its draws along the first axis."""
        count, predictors = len(next(iter(stored.values()))), len(model.family.predictors)

        def shaped(name: str, *shape: int) -> Array:
            return stored[name].reshape(count, *shape) if name in stored else np.zeros((count, *shape))

        beta = shaped("beta", predictors, len(model.design.coefficients))
        knot_values = shaped("knot_values", predictors, model.knots.shape[1])
        sigma2, tau2, kernels = shaped("sigma2", predictors), shaped("tau2"), np.zeros((count, predictors, 0))
        if model.process.spatial:
            reported = {name: stored[name].reshape(count * predictors, -1) for name in model.kernel.variables}
            kernels = model.kernel.parameters_of(reported).reshape(count, predictors, -1)
        each = [
            PredictorDraws(beta[:, k], knot_values[:, k], sigma2[:, k], tau2, kernels[:, k]) for k in range(predictors)
        ]
        return cls(each, shaped("dispersion"))

    def __len__(self) -> int:
        return len(self.dispersion)

    def thin(self, count: int) -> "Draws":
        """`count` draws, evenly spread. If that is more than there are, they are used repeatedly."""
        indices = np.arange(count) * len(self) // count
        return Draws([each.take(indices) for each in self.predictors], self.dispersion[indices])
