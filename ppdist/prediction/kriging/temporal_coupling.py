"""How the residual at a place is correlated with the residual there at another time, as a change needs.

With the whitened bases b₁ at the other time and b₂ at this one, that covariance is σ² (ρ - b₁'b₂). Both b₁'b₂ and |b₁|²
are taken in proportion to |b₂|². That is exact in the dynamic model, and for a separable kernel whose knots have the
same times at each place.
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
    """Couples the noise at this time, the second, to the noise that was drawn freely at the other time, the first."""

    seed: int  # of the other time's noise
    variances: Array  # (processes, draws): σ²
    correlations: Array  # (processes, draws): ρ, between the two times at one place
    products: Array  # (2, 2, processes, draws): the inner products of b₁ and b₂, summed over places. Only ratios count.

    @classmethod
    def between(cls, model: FrozenModel, draws: Draws, times: tuple[float, ...], seed: int) -> "TemporalCoupling":
        variances = np.array([process.sigma2 for process in draws.processes])
        steps = model.variation.steps
        if steps is None:
            correlations, products = _from_space_time_kernel(model, draws, times)
        else:
            lag = np.ptp(steps.index(np.array(times))) * steps.length
            # A dynamic model's local residual is independent between steps.
            correlations = persistence(lag, draws.time_range)[None] * (not (model.process.is_local and lag))
            ones = np.ones_like(correlations)
            products = np.array([[ones, correlations], [correlations, ones]])
        return cls(seed, variances, correlations, products)

    @property
    def is_backwards(self) -> bool:
        """Whether |b₁|² exceeds |b₂|², so that the two times are better swapped."""
        return bool(self.products[0, 0].sum() > self.products[1, 1].sum())

    def reversed(self) -> "TemporalCoupling":
        """The coupling with the roles of the two times swapped."""
        return replace(self, products=self.products[::-1, ::-1])

    @property
    def own_seed(self) -> int:
        """The seed of the part of this time's noise that is independent of the other's."""
        return int(np.random.default_rng([self.seed, 2]).integers(2**63))

    @property
    def weights(self) -> Array:
        """The (2, processes, draws) weights of the other time's surface and of an independent one, in this time's."""
        return np.array([self.correlations, np.sqrt(1 - self.correlations**2)], np.float32)

    def split(self, process: int, scales: Array) -> tuple[Array, Array]:
        """Split the residual's (sites, draws) SDs into loads on the other time's noise and on an independent one."""
        norm = np.maximum(self.products[1, 1, process], 1e-300)
        other_ratio = self.products[0, 0, process] / norm  # |b₁|² / |b₂|²
        cross_ratio = self.products[0, 1, process] / norm  # b₁'b₂ / |b₂|²
        variance = self.variances[process]
        squares = np.square(scales, dtype=np.float64)  # σ² (1 - |b₂|²)
        covariance = variance * (self.correlations[process] - cross_ratio) + cross_ratio * squares
        other_sd = np.sqrt(np.maximum(variance * (1 - other_ratio) + other_ratio * squares, 1e-300))
        shared = np.clip(covariance / other_sd, -scales, scales)
        independent = np.sqrt(np.maximum(squares - shared**2, 0))
        return shared.astype(scales.dtype), independent.astype(scales.dtype)


def _from_space_time_kernel(model: FrozenModel, draws: Draws, times: tuple[float, ...]) -> tuple[Array, Array]:
    """The `correlations`, and the `products` over the places of the knots."""
    kernel = model.kernel
    assert isinstance(kernel, SpaceTimeKernel)
    places = distinct(model.knot_points[:-1])
    points = np.vstack([np.tile(places, 2), np.repeat(times, places.shape[1])])
    shape = len(draws.processes), len(draws)
    correlations = np.empty(shape)
    products = np.empty((2, 2, *shape))
    for k, d in np.ndindex(shape):
        basis = draws.processes[k].basis(model, d)
        at_points = basis.fill(points, np.empty((len(basis.factor), points.shape[1])))
        by_time = np.stack(np.split(at_points, 2, axis=1))
        correlations[k, d] = kernel.at_lags(times[1] - times[0], basis.parameters)[0]
        products[..., k, d] = np.einsum("amn,bmn->ab", by_time, by_time)
    return correlations, products
