"""Moving one knot, at a cost in proportion to the plots times the knots.

The basis is B = M K, where K holds the knots' correlations with the plots, and M'M is the inverse of their own. Column
j of M points along the one direction v of B that only knot j provides. So moving that knot replaces the row v'B by
another, and B and M change by rank one. The other knots' values and β stay, and this knot's is integrated out.
"""

from dataclasses import dataclass

import numpy as np

from ppdist.core.jit import Array
from ppdist.model.kernels.spatial import JITTER
from ppdist.solver.basis import KnotBasis
from ppdist.solver.linear_gaussian import unexplained
from ppdist.solver.single_column import add_outer, orthogonalise, weigh_columns


@dataclass(frozen=True)
class Offer:
    """Places for one knot, of which the first is where it is."""

    knot: int
    points: Array
    direction: Array  # v
    rows: Array  # (places, plots): what v'B would be
    weights: Array  # (places, knots): what v'M would be
    log_likelihoods: Array  # but for a constant
    means: Array  # of the value along v
    sds: Array


class MovingBasis:
    """It changes in place."""

    def __init__(
        self, basis: KnotBasis, sites: Array, knot_values: Array, misfit: Array, variances: tuple[float, float, float]
    ) -> None:
        """`misfit` is the response less the covariates' part. `variances` holds σ², that again or in the plain process
        0, and τ²."""
        self._variances = variances
        self._kernel, self._parameters, self._sites = basis.kernel, basis.parameters, sites
        self.knots, self._whitener, self._scores = basis.knots.copy(), basis.inverse.copy(), basis.inverse @ knot_values
        self._values = basis.fill(sites, np.empty((len(knot_values), sites.shape[1])))
        self._missed, self._misfit = unexplained(self._values), misfit - self._scores @ self._values

    def offer(self, knot: int, others: Array) -> Offer:
        points, whitener = np.hstack([self.knots[:, knot, None], others]), self._whitener
        direction = whitener[:, knot] / np.linalg.norm(whitener[:, knot])
        fill = self._kernel.from_knots(points, self._parameters)
        fill(self.knots, to_knots := np.empty((points.shape[1], len(whitener))))
        fill(self._sites, rows := np.empty((points.shape[1], self._sites.shape[1])))
        known = to_knots @ whitener.T
        known -= np.outer(known @ direction, direction)
        lengths = np.sqrt(np.maximum(1 + JITTER - np.square(known).sum(axis=1, keepdims=True), JITTER))
        orthogonalise(rows, known, self._values, lengths[:, 0])
        weights = -known @ whitener
        weights[:, knot] = 1.0
        misfit, missed = self._misfit + direction @ self._scores * rows[0], self._missed + rows[0] ** 2
        logs, pulls, precisions = weigh_columns(rows, misfit, missed, *self._variances[1:])
        precisions += 1 / self._variances[0]
        logs += (pulls**2 / precisions - np.log(precisions)) / 2
        return Offer(knot, points, direction, rows, weights / lengths, logs, pulls / precisions, precisions**-0.5)

    def take(self, offer: Offer, choice: int, normal: float) -> None:
        """Put the knot at that place, and draw its value."""
        direction, old, new = offer.direction, offer.rows[0], offer.rows[choice]
        before, score = direction @ self._scores, offer.means[choice] + offer.sds[choice] * normal
        self._misfit += before * old - score * new
        self._scores += (score - before) * direction
        if choice:
            self.knots[:, offer.knot] = offer.points[:, choice]
            self._missed += old**2 - new**2
            add_outer(self._values, direction, new - old)
            self._whitener += np.outer(direction, offer.weights[choice] - direction @ self._whitener)
