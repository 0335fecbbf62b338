"""A rough likelihood of every place for every knot, from which relocations are proposed.

The plots are moved to the centres of a grid's cells, and all get the same noise. A sum over the plots, for a knot in
each cell, is then one convolution with the kernel. The knot values and β are integrated out, so a place is judged by
what it adds once the other knots have adapted to it.

The basis is the knots' own correlations k with the plots, less what the covariates explain. Its coefficients have the
prior precision C / σ², where C holds the correlations among the knots.
"""

import functools
from collections.abc import Callable
from dataclasses import dataclass

import numpy as np
from scipy import fft

from ppdist.core.jit import Array
from ppdist.model.kernels.spatial import Kernel, correlation_matrix
from ppdist.model.knots.study_area import StudyArea
from ppdist.solver.plots import SingleOutcomePlots

_LEAST_SHARE = 1e-4  # of a place's variance that the other knots leave. It is a round number, far above rounding.


@dataclass(frozen=True)
class BinnedPlots:
    """Sums over the plots in each cell of an area."""

    area: StudyArea
    centres: Array  # (axes, cells), in the embedding space
    lags: Array  # (axes, *periods): the points around one place, wrapped as a discrete Fourier transform has them
    sums: Array  # (p + 2, cells): of the orthonormal covariates, of the least-squares residuals, and of ones

    @classmethod
    def of(cls, area: StudyArea, plots: SingleOutcomePlots) -> "BinnedPlots":
        cells = area.cells_of(area.flat(plots.sites))
        sums = [np.bincount(cells, row, area.centres.shape[1]) for row in (*plots.columns, np.ones(plots.count))]
        periods = 2 * np.array(area.numbers.shape)
        steps = np.meshgrid(*[fft.fftfreq(period, 1 / period) for period in periods], indexing="ij")
        lags = area.embed(area.corner + area.sides / 2 + area.cell * np.reshape(steps, (2, -1)))
        return cls(area, area.embed(area.centres), lags.reshape(-1, *periods), np.array(sums))

    def convolution(self, at_lags: Array) -> Callable[[Array], Array]:
        """The function that convolves (rows, cells) values with these values at the `lags`."""
        periods = self.lags.shape[1:]
        transform = fft.rfft2(at_lags.reshape(periods)).real
        inside = self.area.numbers >= 0

        def convolve(values: Array) -> Array:
            grids = np.zeros((len(values), *inside.shape))
            grids[:, inside] = values
            spread = fft.irfft2(fft.rfft2(grids, periods) * transform, periods)
            return np.asarray(spread[:, : inside.shape[0], : inside.shape[1]][:, inside])

        return convolve


class BinnedLikelihood:
    """The rough likelihood at one value of the covariance parameters. Its knots change in place."""

    def __init__(
        self, plots: BinnedPlots, kernel: Kernel, parameters: Array, sigma2: float, noise: float, knots: Array
    ) -> None:
        """`noise` is the variance at every plot, and the (axes, m) `knots` are in the embedding space."""
        self._correlations = functools.partial(_correlations, kernel, parameters)
        self._correlation_matrix = functools.partial(correlation_matrix, kernel, parameters=parameters)
        self._plots = plots
        self._ratio = sigma2 / noise
        self._noise = noise
        lags = plots.lags.reshape(len(knots), -1)
        at_lags = self._correlations(lags[:, :1], lags)
        self._convolve = plots.convolution(at_lags)

        # Inner products of the basis of a knot in each cell: with the covariates, with the response, and with itself.
        products = self._convolve(plots.sums[:-1])
        self._with_covariates = products[:-1]
        self._with_response = products[-1]
        (squares,) = plots.convolution(at_lags**2)(plots.sums[-1:])
        self._with_itself = squares - np.square(self._with_covariates).sum(axis=0)

        self._knots = knots.copy()
        self._basis = self._correlations(knots, plots.centres)
        self._with_knots = self._products(self._basis)

    def move(self, knot: int, point: Array) -> None:
        self._knots[:, knot] = point
        self._basis[knot] = self._correlations(point[:, None], self._plots.centres)
        self._with_knots[knot] = self._products(self._basis[knot, None])

    def log_likelihoods(self) -> Array:
        """For each knot, those of its being in each cell. A row does not depend on where its own knot is."""
        basis = self._basis
        sums = self._plots.sums
        among_knots = self._correlation_matrix(self._knots)
        explained = basis @ sums[:-2].T
        precision = (basis * sums[-1]) @ basis.T - explained @ explained.T + among_knots / self._ratio
        cross = self._with_knots + basis / self._ratio
        own = self._with_itself + 1 / self._ratio

        # Schur complements given all the knots, to which each knot's own part is then given back.
        covariance = np.linalg.inv(precision)
        slopes = covariance @ cross
        means = covariance @ (basis @ sums[-2])
        scores = self._with_response - means @ cross + slopes * (means / covariance.diagonal())[:, None]
        precisions = _without_each(own, cross, slopes, covariance)
        inverse = np.linalg.inv(among_knots)
        shares = _without_each(1.0, basis, inverse @ basis, inverse)
        return np.asarray((scores**2 / precisions / self._noise + np.log(shares / precisions)) / 2)

    def _products(self, basis: Array) -> Array:
        """The inner products of some knots' basis with that of a knot in each cell."""
        sums = self._plots.sums
        return np.asarray(self._convolve(basis * sums[-1]) - basis @ sums[:-2].T @ self._with_covariates)


def _without_each(own: Array | float, cross: Array, slopes: Array, inverse: Array) -> Array:
    """The (knots, cells) Schur complements of a cell, given all knots but one. `slopes` is `inverse` times `cross`."""
    given_all = own - np.einsum("kc,kc->c", cross, slopes)
    return np.asarray(np.maximum(given_all + slopes**2 / inverse.diagonal()[:, None], _LEAST_SHARE * own))


def _correlations(kernel: Kernel, parameters: Array, knots: Array, points: Array) -> Array:
    out = np.empty((knots.shape[1], points.shape[1]))
    kernel.from_knots(np.ascontiguousarray(knots), parameters)(points, out)
    return out
