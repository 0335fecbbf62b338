"""The kernels' spectral densities in three dimensions, of which a map is a slice.

Each profile has a function of the frequency q and a cut-off, both in units of φ, and of ν. It gives the density at q,
and the share of the variance at frequencies beyond the cut-off.
"""

import math

import numpy as np
from scipy.special import betainc, gammaincc, gammaln, spherical_jn

from ppdist.core.jit import Array
from ppdist.model.kernels.anisotropy import TINY
from ppdist.model.kernels.spatial import Kernel


def _matern(q: Array, cutoff: Array, nu: float | None) -> tuple[Array, Array]:
    nu = nu or 0.5  # the exponential kernel
    density = np.exp(gammaln(nu + 1.5) - gammaln(nu) - (nu + 1.5) * np.log1p(q * q)) / math.pi**1.5
    return density, betainc(nu, 1.5, 1 / (1 + cutoff**2))


def _spherical(q: Array, cutoff: Array, nu: float | None) -> tuple[Array, Array]:
    """The kernel is the overlap of two balls, so this is a ball's squared transform. The tail is its leading term."""
    density = (6 * spherical_jn(1, q / 2) / q) ** 2 / (48 * math.pi**2)
    return density, np.minimum(6 / math.pi / cutoff, 1)


def _gaussian(q: Array, cutoff: Array, nu: float | None) -> tuple[Array, Array]:
    density = np.exp(-q * q / 4) / (8 * math.pi**1.5)
    return density, gammaincc(1.5, cutoff**2 / 4)


_SPECTRA = {"exponential": _matern, "matern": _matern, "spherical": _spherical, "gaussian": _gaussian}


def spectrum(kernel: Kernel, parameters: Array, frequencies: Array, highest: float) -> tuple[Array, Array]:
    """Each region's density at the (3, F) angular frequencies, and its share of the variance beyond the `highest`."""
    if kernel.two_ranges:
        short, long = kernel.terms(parameters)
        short_density, short_tail = spectrum(short.kernel, short.parameters, frequencies, highest)
        long_density, long_tail = spectrum(long.kernel, long.parameters, frequencies, highest)
        density = short.share * short_density + long.share * long_density
        return density, short.share * short_tail + long.share * long_tail
    phi, stretch, nu = kernel.unpack(parameters)
    q = _stretched_norms(stretch, frequencies) / phi[:, None]
    density, tail = _SPECTRA[kernel.name](q, highest / phi, nu)
    return density / phi[:, None] ** 3, tail


def _stretched_norms(stretch: Array, frequencies: Array) -> Array:
    """The (regions, F) lengths of the frequencies, in the metric of each region's ellipse at φ = 1."""
    a, b = stretch
    x, y, z = frequencies
    log_ratio = np.maximum(np.hypot(a, b), TINY)
    isotropic = np.outer(np.cosh(log_ratio), x * x + y * y)
    weights = np.column_stack([a, b]) * (np.sinh(log_ratio) / log_ratio)[:, None]
    directional = weights @ [x * x - y * y, 2 * x * y]
    return np.sqrt(isotropic + directional + z * z)


def lowest_decay(kernel: Kernel, parameters: Array) -> float:
    """The least φ of any region or component, among (draws, parameters)."""
    columns = list(range(len(kernel.region_labels)))
    if kernel.two_ranges:
        columns.append(-2)
    return math.exp(parameters[:, columns].min())
