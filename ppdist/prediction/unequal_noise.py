"""The precisions of new sites, by which the nugget or the dispersion is divided there."""

import numpy as np

from ppdist.core.jit import Array
from ppdist.prediction.draws import Draws
from ppdist.prediction.site_columns import SiteColumns


class SitePrecisions:
    """The methods take the (sites, columns) rows of `Sites.design`. Unequal noise goes with only one outcome."""

    def __init__(self, columns: SiteColumns, draws: Draws) -> None:
        self._columns = columns
        self._ratios = draws.parameters.T[len(columns.model.family.parameters) :]
        logs = np.log(np.vstack([draws.parameters[:, 0], self._ratios]))
        self._log_means = logs[1:].mean(axis=1)
        self._log_covariance = np.atleast_2d(np.cov(logs, bias=True))

    @classmethod
    def of(cls, columns: SiteColumns, draws: Draws) -> "SitePrecisions | None":
        """It is None if all sites have the same noise, or if the quantity has none."""
        return None if columns.noise is None else cls(columns, draws)

    def by_draw(self, design: Array) -> Array:
        """The (sites, draws) precisions."""
        return self._columns.noise_at(design).precisions(self._ratios)

    def averaged(self, design: Array) -> Array:
        """The precisions that give each site its posterior mean variance, if the parameters are lognormal."""
        noise = self._columns.noise_at(design)
        slopes = self._log_means + self._log_covariance[0, 1:] + noise.design @ self._log_covariance[1:, 1:] / 2
        return np.asarray(noise.weights * np.exp(-np.einsum("nk,nk->n", noise.design, slopes)))

    def error_sds(self, design: Array) -> Array | None:
        """The SDs of known errors of measurement, if the sites are plots."""
        variances = self._columns.noise_at(design).error_variances
        return None if variances is None or not variances.any() else np.sqrt(variances)
