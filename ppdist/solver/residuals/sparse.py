"""The covariance of what the knots miss, between pairs of rows that lie close together.

A *row* is one linear combination of the latent processes at one site, such as one outcome at one plot. With its loads
a, its basis is h = [a₁ b₁(s), a₂ b₂(s), ...]. The residuals of rows i and j have the covariance
Σₖ aᵢₖ aⱼₖ ρₖ(sᵢ, sⱼ) - hᵢ·hⱼ.
"""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from ppdist.core.jit import Array
from ppdist.core.linalg.gram import ROWS, slices_of
from ppdist.core.linalg.pairs import Pairs
from ppdist.solver.basis import KnotBasis

# The share of a row's variance that is added to it, because one with no nugget may be on a knot or on another row.
_OWN_SHARE = 1e-8
_NUDGE = 1e-5


@dataclass(frozen=True)
class Links:
    sites: Array  # (axes, rows)
    pairs: Pairs
    diagonal: Array  # each row's pair with itself
    together: Array  # the pairs that are at one plot, and so have a nugget
    outcomes: tuple[Array, Array]  # of those
    taper: Array | None  # at each pair

    @classmethod
    def of(cls, sites: Array, axes: int, plots: Array, outcomes: Array, pairs: Pairs, taper: float | None) -> "Links":
        """`plots` and `outcomes` number those of each row. A row whose outcome is -1 has no nugget."""
        first, second, weights = pairs.first, pairs.second, None
        together = np.flatnonzero(plots[first] == plots[second])
        if taper is not None:
            distances = np.sqrt(sum(np.square(axis[first] - axis[second]) for axis in sites[:axes]))
            share = np.minimum(distances, taper) / taper if taper else np.ones(len(first))
            weights = (1 - share) ** 4 * (1 + 4 * share)  # Wendland's
            weights[together] = 1.0
        diagonal, together = together[first[together] == second[together]], together[outcomes[first[together]] >= 0]
        return cls(sites, pairs, diagonal, together, (outcomes[first[together]], outcomes[second[together]]), weights)


@dataclass(frozen=True)
class Residual:
    links: Links
    bases: Sequence[KnotBasis]
    loads: Array  # (k, rows)
    columns: Array  # (rows, ...): the rows' bases, and then any others that were given
    covariances: Array  # at the pairs, with the nugget

    @classmethod
    def of(
        cls, links: Links, bases: Sequence[KnotBasis], loads: Array, nugget: Array, others: Array | None = None
    ) -> "Residual":
        """`nugget` is the covariance between outcomes, and `others` is (columns, rows)."""
        pairs, knots = links.pairs, len(bases[0].inverse)
        width, others = len(bases) * knots, np.empty((0, pairs.rows)) if others is None else others
        columns = np.empty((pairs.rows, width + len(others)))
        columns[:, width:] = others.T
        for basis, own, load in zip(bases, slices_of([knots] * len(bases)), loads, strict=True):
            for start in range(0, pairs.rows, ROWS):
                sites = links.sites[:, (part := slice(start, start + ROWS))]
                block = basis.fill(sites, np.empty((knots, sites.shape[1])))
                columns[part, own] = np.multiply(block, load[part], out=block).T
        covariances = pairs.products(columns, width)
        np.negative(covariances, out=covariances)
        for basis, load in zip(bases, loads, strict=True):
            basis.kernel.add_at_pairs(links.sites, pairs, basis.parameters, load, covariances)
        if links.taper is not None:
            covariances *= links.taper
        covariances[links.diagonal] += _OWN_SHARE * np.square(loads).sum(axis=0)
        covariances[links.together] += nugget[links.outcomes]
        return cls(links, bases, loads, columns, covariances)

    def pull_back(self, by_bases: Array, by_covariances: Array, outcomes: int) -> tuple[Array, Array, Array]:
        """A function's derivatives by the loads, the kernels' parameters and the nugget, from those by the rows' bases
        and by the covariances."""
        links, pairs, knots = self.links, self.links.pairs, len(self.bases[0].inverse)
        by_nugget, by_loads, by_kernels = np.zeros((outcomes, outcomes)), [], []
        np.add.at(by_nugget, links.outcomes, by_covariances[links.together])
        by_pairs = by_covariances if links.taper is None else by_covariances * links.taper
        for basis, own, load in zip(self.bases, slices_of([knots] * len(self.bases)), self.loads, strict=True):
            by_basis = (by_bases[:, own] - pairs.pull_back(by_pairs, self.columns[:, own])).T
            plain = basis.fill(links.sites, np.empty(by_basis.shape))
            correlations = self._correlations(basis, basis.parameters, np.ones(pairs.rows))
            by_loads.append(np.einsum("mr,mr->r", by_basis, plain) + pairs.pull_back(by_pairs * correlations, load))
            up, down = (
                [by_pairs @ self._correlations(basis, basis.parameters + step, load) for step in steps]
                for steps in _NUDGE * np.eye(len(basis.parameters)) * [[[1]], [[-1]]]
            )
            by_kernels.append(
                basis.pull_back(links.sites, plain, by_basis * load) + np.subtract(up, down) / (2 * _NUDGE)
            )
        return np.array(by_loads), np.array(by_kernels), (by_nugget + by_nugget.T) / 2

    def _correlations(self, basis: KnotBasis, parameters: Array, load: Array) -> Array:
        out = np.zeros(len(self.covariances))
        basis.kernel.add_at_pairs(self.links.sites, self.links.pairs, parameters, load, out)
        return out
