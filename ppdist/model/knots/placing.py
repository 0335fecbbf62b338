"""From a request and the plots to knots."""

from collections.abc import Callable
from dataclasses import dataclass

import numpy as np

from ppdist.axes.space import MAX_FLAT_RADIUS, Extent, Space, tangent_axes
from ppdist.core.jit import Array
from ppdist.core.linalg import blas
from ppdist.errors import InputError, warn
from ppdist.model.kernels.spatial import Kernel
from ppdist.model.knots import covering, greedy, lattices
from ppdist.model.knots.request import DEFAULT_KNOTS, KnotRequest

# These are round numbers. A greedy search holds the correlations of all its candidates with all its sites.
_MOST_AUTOMATIC = 1000  # knots at which the design "auto" ends
_SEARCHED_SITES = 4000  # at which the search judges a candidate; half of them are candidates themselves
_GRID_CANDIDATES = 1000

_Design = Callable[[Array, int], Array]  # from distinct sites and a count to that many knots
_COVERINGS: dict[str, _Design] = {"kmeans": covering.cluster, "cover": covering.cover}  # in the embedding space
_LATTICES: dict[str, _Design] = {"grid": lattices.grid, "pairs": lattices.close_pairs, "infill": lattices.infill}


def isotropic(kernel: Kernel) -> Kernel:
    """The kernel that a design is judged by. Until ν is estimated, it is taken as 1/2."""
    return Kernel() if kernel.estimates_smoothness else Kernel(kernel.name, kernel.smoothness)


@dataclass(frozen=True)
class Placer:
    """Places knots among one set of plots, by any design."""

    space: Space
    sites: Array  # the plots' distinct (axes, n) sites, in sorted order
    kernel: Kernel  # an isotropic kernel, by which the greedy designs judge a knot
    effective_range: Callable[[], float]  # estimates that kernel's range; only the designs that need it call it

    @property
    def parameters(self) -> Array:
        """The kernel's parameters at the estimated range."""
        return np.log([self.kernel.range_times_phi() / self.effective_range()])

    @property
    def is_flat(self) -> bool:
        """Whether one lattice can span the plots."""
        return not self.space.geographic or Extent.of(self.sites).radius <= MAX_FLAT_RADIUS

    def __call__(self, request: KnotRequest) -> Array:
        """The (2, m) coordinates of the knots, in the CRS."""
        is_automatic = request.design == "auto"
        available = self.sites.shape[1]
        count = request.count or min(_MOST_AUTOMATIC if is_automatic else DEFAULT_KNOTS, available)
        if count > available and request.design not in _LATTICES:
            raise InputError(
                f"{count:,} knots were asked for, but the plots have only {available:,} distinct sites. "
                "Use fewer knots, or `process='full'`."
            )
        with blas.one_thread():
            if request.design in _COVERINGS:
                points = self.sites if count == available else _COVERINGS[request.design](self.sites, count)
            elif request.design in _LATTICES:
                points = self._on_plane(_LATTICES[request.design], count)
            else:
                points = self._search(count, request.tolerance if is_automatic else -np.inf)
        if is_automatic and points.shape[1] == _MOST_AUTOMATIC:
            warn(
                f"The knots still gain at {_MOST_AUTOMATIC:,}, where auto ends: the range, about "
                f"{self.effective_range():.3g}, is short for this area. For more, use greedy:N."
            )
        return self.space.coordinates(points)

    def _on_plane(self, design: _Design, count: int) -> Array:
        """Apply a planar design. On the globe, it works in the gnomonic projection around the plots' centre."""
        if not self.space.geographic:
            return design(self.sites, count)
        extent = Extent.of(self.sites)
        if not self.is_flat:
            raise InputError(
                f"The plots reach {extent.radius / 1000:,.0f} km from their centre, too far for one lattice. Use the "
                "design kmeans, cover or greedy."
            )
        axes = tangent_axes(extent)
        east, north, up = axes @ self.sites
        projected_knots = design(np.array([east, north]) / up, count)
        return axes.T @ np.vstack([projected_knots, np.ones(count)])

    def _search(self, count: int, tolerance: float) -> Array:
        """Search greedily among some of the plots, and a fine grid that offers places between them."""
        sample = np.random.default_rng(0).permutation(self.sites.shape[1])[: max(_SEARCHED_SITES, count)]
        sites = self.sites.take(sample, axis=1)
        candidates = sites[:, : max(_SEARCHED_SITES // 2, 2 * count)]
        if self.is_flat:
            grid = self.space.coordinates(self._on_plane(lattices.grid, _GRID_CANDIDATES))
            candidates = np.hstack([candidates, self.space.embed(grid)])
        candidates = np.ascontiguousarray(candidates)
        return candidates[:, greedy.search(self.kernel, self.parameters, candidates, sites, count, tolerance)]
