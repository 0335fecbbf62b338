"""How what the knots miss at a place is correlated with what they miss there at another time.

With the whitened bases b₁ there and b₂ here, that covariance is σ² (ρ - b₁'b₂). Both b₁'b₂ and |b₁|² are taken in
proportion to |b₂|². That is exact in the dynamic model, and for a separable kernel with the same times at each place.
"""

from dataclasses import dataclass, replace

import numpy as np

from ppdist.core.jit import Array
from ppdist.model.frozen import FrozenModel
from ppdist.model.kernels.space_time import SpaceTimeKernel, persistence
from ppdist.model.knots.geometry import distinct
from ppdist.prediction.draws import Draws


@dataclass(frozen=True)
class TemporalCoupling:
    seed: int  # of the other time's noise
    # Each (processes, draws):
    variances: Array
    correlations: Array  # ρ
    products: Array  # (2, 2, ...): those of the two bases, averaged over places

    @classmethod
    def between(cls, model: FrozenModel, draws: Draws, times: tuple[float, ...], seed: int) -> "TemporalCoupling":
        kernel = model.kernel
        steps = model.variation.steps
        variances = np.array([each.sigma2 for each in draws.processes])
        if steps is not None:
            kept = persistence(np.ptp(steps.index(np.array(times))) * steps.length, draws.time_range)[None]
            return cls(seed, variances, kept, np.array([[kept**0, kept], [kept, kept**0]]))
        assert isinstance(kernel, SpaceTimeKernel)
        places = distinct(model.knot_points[:-1])
        kept = np.empty(variances.shape)
        products = np.empty((2, 2, *variances.shape))
        points = np.vstack([np.tile(places, 2), np.repeat(times, places.shape[1])])
        for k, d in np.ndindex(kept.shape):
            basis = draws.processes[k].basis(model, d)
            both = np.stack(np.split(basis.fill(points, np.empty((len(basis.factor), points.shape[1]))), 2, axis=1))
            kept[k, d] = kernel.at_lags(times[1] - times[0], basis.parameters)[0]
            products[..., k, d] = np.einsum("amn,bmn->ab", both, both)
        return cls(seed, variances, kept, products)

    @property
    def is_backwards(self) -> bool:
        """Whether the knots carry more of the other time, so that the proportions are better taken the other way."""
        return bool(self.products[0, 0].sum() > self.products[1, 1].sum())

    def reversed(self) -> "TemporalCoupling":
        return replace(self, products=self.products[::-1, ::-1])

    @property
    def own_seed(self) -> int:
        return int(np.random.default_rng([self.seed, 2]).integers(2**63))

    @property
    def weights(self) -> Array:
        """For the parent process: of the other time's, and of an independent one."""
        return np.array([self.correlations, np.sqrt(1 - self.correlations**2)], np.float32)

    def split(self, process: int, scales: Array) -> tuple[Array, Array]:
        """(sites, draws) SDs, as loads on the other time's noise and on their own."""
        (other, cross), own = self.products[0, :, process], np.maximum(self.products[1, 1, process], 1e-300)
        variance, squares = self.variances[process], np.square(scales, dtype=np.float64)
        covariance = variance * (self.correlations[process] - cross / own) + cross / own * squares
        there = np.sqrt(np.maximum(variance * (1 - other / own) + other / own * squares, 1e-300))
        shared = np.clip(covariance / there, -scales, scales)
        return shared.astype(scales.dtype), np.sqrt(np.maximum(squares - shared**2, 0)).astype(scales.dtype)
