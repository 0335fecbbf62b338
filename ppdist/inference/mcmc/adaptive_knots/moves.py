"""Moving one knot, at a cost in proportion to the plots times the knots.

The basis is B = M K, where K holds the knots' correlations with the plots, and M'M is the inverse of their own. Column
j of M points along the one direction v of B that only knot j provides. So moving that knot replaces the row v'B by
another, and B and M change by rank one. The other knots' values and β stay, and this knot's is integrated out.
"""

from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from ppdist.core.jit import Array
from ppdist.model.kernels.spatial import JITTER
from ppdist.solver.basis import KnotBasis
from ppdist.solver.linear_gaussian import unexplained
from ppdist.solver.single_column import add_outer, orthogonalise, weigh_columns


class Variances(NamedTuple):
    process: float  # σ²
    residual: float  # σ² again, or 0 if what the knots miss is left out
    nugget: float  # τ²


@dataclass(frozen=True)
class Candidates:
    """Places for one knot, of which the first is where it is."""

    knot: int
    points: Array  # (axes, places)
    direction: Array  # v
    rows: Array  # (places, plots): what v'B would be
    weights: Array  # (places, knots): what v'M would be
    log_likelihoods: Array  # up to a constant
    means: Array  # the conditional mean of the whitened value along v
    sds: Array  # its conditional SD


class MovingBasis:
    """The basis at the plots with the current knot values, which both change in place as knots move."""

    def __init__(
        self, basis: KnotBasis, sites: Array, knot_values: Array, response: Array, variances: Variances
    ) -> None:
        """`response` has the covariates' part taken off."""
        self.knots = basis.knots.copy()
        self._variances = variances
        self._kernel = basis.kernel
        self._parameters = basis.parameters
        self._sites = sites
        self._whitener = basis.inverse.copy()
        self._whitened_values = basis.inverse @ knot_values
        self._basis = basis.evaluate(sites)
        self._missed = unexplained(self._basis)
        self._errors = response - self._whitened_values @ self._basis

    def candidates(self, knot: int, others: Array) -> Candidates:
        """Weigh a knot's own place against the (axes, n) `others`."""
        whitener = self._whitener
        points = np.hstack([self.knots[:, knot, None], others])
        direction = whitener[:, knot] / np.linalg.norm(whitener[:, knot])
        fill = self._kernel.from_knots(points, self._parameters)
        to_knots = np.empty((points.shape[1], len(whitener)))
        rows = np.empty((points.shape[1], self._sites.shape[1]))
        fill(self.knots, to_knots)
        fill(self._sites, rows)

        # Take out of each candidate's row what the other knots explain.
        explained = to_knots @ whitener.T
        explained -= np.outer(explained @ direction, direction)
        lengths = np.sqrt(np.maximum(1 + JITTER - np.square(explained).sum(axis=1, keepdims=True), JITTER))
        orthogonalise(rows, explained, self._basis, lengths[:, 0])
        weights = -explained @ whitener
        weights[:, knot] = 1.0

        # Integrate the knot's own value out of the likelihood.
        errors = self._errors + direction @ self._whitened_values * rows[0]
        missed = self._missed + rows[0] ** 2
        logs, slopes, precisions = weigh_columns(rows, errors, missed, self._variances.residual, self._variances.nugget)
        precisions += 1 / self._variances.process
        logs += (slopes**2 / precisions - np.log(precisions)) / 2
        return Candidates(knot, points, direction, rows, weights / lengths, logs, slopes / precisions, precisions**-0.5)

    def move(self, candidates: Candidates, choice: int, normal: float) -> None:
        """Put the knot at the chosen place, and draw its value from this standard normal number."""
        direction = candidates.direction
        old_row = candidates.rows[0]
        new_row = candidates.rows[choice]
        old_value = direction @ self._whitened_values
        new_value = candidates.means[choice] + candidates.sds[choice] * normal
        self._errors += old_value * old_row - new_value * new_row
        self._whitened_values += (new_value - old_value) * direction
        if choice:
            self.knots[:, candidates.knot] = candidates.points[:, choice]
            self._missed += old_row**2 - new_row**2
            add_outer(self._basis, direction, new_row - old_row)
            self._whitener += np.outer(direction, candidates.weights[choice] - direction @ self._whitener)
