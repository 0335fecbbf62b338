"""The covariance of what the knots miss, between pairs of rows that lie close together.

A *row* is one linear combination of the latent processes at one site, such as one outcome at one plot. With its
loadings a, its basis is h = [a₁ b₁(s), a₂ b₂(s), ...]. The residuals of rows i and j have the covariance
Σₖ aᵢₖ aⱼₖ ρₖ(sᵢ, sⱼ) - hᵢ·hⱼ.
"""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from ppdist.core.jit import Array
from ppdist.core.linalg.gram import ROWS, slices_of
from ppdist.core.linalg.pairs import Pairs
from ppdist.solver.basis import KnotBasis

# The share of a row's variance that is added to it, because a row with no nugget may be on a knot or on another row.
JITTER = 1e-8
_DIFFERENCE_STEP = 1e-5  # for central differences by a kernel parameter: about the cube root of the rounding error


@dataclass(frozen=True)
class Links:
    """The pairs of rows whose covariance is needed, and all about them that no parameter changes."""

    sites: Array  # (axes, rows)
    pairs: Pairs
    diagonal: Array  # the number of each row's pair with itself
    together: Array  # the numbers of the pairs that are at one plot, and so share a nugget
    outcomes: tuple[Array, Array]  # the two outcomes of each pair in `together`
    taper: Array | None  # the taper's value at each pair

    @classmethod
    def of(cls, sites: Array, axes: int, plots: Array, outcomes: Array, pairs: Pairs, taper: float | None) -> "Links":
        """Link rows whose plots and outcomes have these numbers. A row whose outcome is -1 has no nugget.

        The first `axes` rows of `sites` are coordinates, and `taper` is the range of the taper, if there is one.
        """
        first = pairs.first
        second = pairs.second
        same_plot = np.flatnonzero(plots[first] == plots[second])
        weights = None
        if taper is not None:
            distances = np.sqrt(sum(np.square(axis[first] - axis[second]) for axis in sites[:axes]))
            weights = taper_at(distances, taper)
            weights[same_plot] = 1.0
        diagonal = same_plot[first[same_plot] == second[same_plot]]
        together = same_plot[outcomes[first[same_plot]] >= 0]
        return cls(sites, pairs, diagonal, together, (outcomes[first[together]], outcomes[second[together]]), weights)


def taper_at(distances: Array, taper: float) -> Array:
    """Wendland's correlation, which reaches zero at the distance `taper`. A taper of 0 is zero at any distance."""
    shares = np.minimum(distances, taper) / taper if taper else np.ones(distances.shape)
    return np.asarray((1 - shares) ** 4 * (1 + 4 * shares))


@dataclass(frozen=True)
class PairCovariances:
    """The rows' bases, and the covariances of their residuals at the linked pairs."""

    links: Links
    bases: Sequence[KnotBasis]  # one for each process
    loads: Array  # (k, rows): the loadings a
    columns: Array  # (rows, ...): the rows' bases h, and then any other columns that were given
    covariances: Array  # (pairs,), with the nugget included

    @classmethod
    def of(
        cls, links: Links, bases: Sequence[KnotBasis], loads: Array, nugget: Array, others: Array | None = None
    ) -> "PairCovariances":
        """Compute them. `nugget` is the (q, q) covariance between outcomes, and `others` is (columns, rows)."""
        pairs = links.pairs
        spans = _spans_of(bases)
        width = spans[-1].stop
        if others is None:
            others = np.empty((0, pairs.rows))
        columns = np.empty((pairs.rows, width + len(others)))
        columns[:, width:] = others.T
        for basis, span, loading in zip(bases, spans, loads, strict=True):
            for start in range(0, pairs.rows, ROWS):
                part = slice(start, start + ROWS)
                block = basis.evaluate(links.sites[:, part])
                block *= loading[part]
                columns[part, span] = block.T

        covariances = pairs.products(columns, width)
        np.negative(covariances, out=covariances)
        for basis, loading in zip(bases, loads, strict=True):
            basis.kernel.add_at_pairs(links.sites, pairs, basis.parameters, loading, covariances)
        if links.taper is not None:
            covariances *= links.taper
        covariances[links.diagonal] += JITTER * np.square(loads).sum(axis=0)
        covariances[links.together] += nugget[links.outcomes]
        return cls(links, bases, loads, columns, covariances)

    def pull_back(self, by_bases: Array, by_covariances: Array, outcomes: int) -> tuple[Array, Array, Array]:
        """Return a function's derivatives by the loadings, by the kernels' parameters and by the nugget.

        `by_bases` and `by_covariances` are its derivatives by the rows' bases and by `covariances`.
        """
        links = self.links
        pairs = links.pairs
        by_nugget = np.zeros((outcomes, outcomes))
        np.add.at(by_nugget, links.outcomes, by_covariances[links.together])
        by_pairs = by_covariances if links.taper is None else by_covariances * links.taper
        by_loadings = []
        by_kernels = []
        for basis, span, loading in zip(self.bases, _spans_of(self.bases), self.loads, strict=True):
            by_basis = (by_bases[:, span] - pairs.pull_back(by_pairs, self.columns[:, span])).T
            unloaded = basis.evaluate(links.sites)
            correlations = self._at_pairs(basis, basis.parameters, np.ones(pairs.rows))
            through_basis = np.einsum("mr,mr->r", by_basis, unloaded)
            by_loadings.append(through_basis + pairs.pull_back(by_pairs * correlations, loading))
            through_pairs = self._differences(basis, loading, by_pairs)
            by_kernels.append(basis.pull_back(links.sites, unloaded, by_basis * loading) + through_pairs)
        return np.array(by_loadings), np.array(by_kernels), (by_nugget + by_nugget.T) / 2

    def _differences(self, basis: KnotBasis, loading: Array, by_pairs: Array) -> Array:
        """The gradient by one kernel's parameters through its full covariance at the pairs, by central differences."""
        steps = _DIFFERENCE_STEP * np.eye(len(basis.parameters))
        up = [by_pairs @ self._at_pairs(basis, basis.parameters + step, loading) for step in steps]
        down = [by_pairs @ self._at_pairs(basis, basis.parameters - step, loading) for step in steps]
        return np.subtract(up, down) / (2 * _DIFFERENCE_STEP)

    def _at_pairs(self, basis: KnotBasis, parameters: Array, loading: Array) -> Array:
        """One process's full covariance aᵢ aⱼ ρ(sᵢ, sⱼ) at the pairs."""
        out = np.zeros(len(self.covariances))
        basis.kernel.add_at_pairs(self.links.sites, self.links.pairs, parameters, loading, out)
        return out


def _spans_of(bases: Sequence[KnotBasis]) -> list[slice]:
    return slices_of([len(basis.inverse) for basis in bases])
