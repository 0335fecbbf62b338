"""The kernels as densities over frequencies in three dimensions, of which a map is a slice."""

import math

import numpy as np
from scipy.special import betainc, gammaincc, gammaln, spherical_jn

from ppdist.core.jit import Array
from ppdist.model.kernels.spatial import Kernel


def spectrum(kernel: Kernel, parameters: Array, frequencies: Array, highest: float) -> tuple[Array, Array]:
    """By region: the density at (3, F) angular frequencies, and the share of the variance beyond the `highest`."""
    if kernel.two_ranges:
        terms = [(share, spectrum(each, own, frequencies, highest)) for each, own, share, _ in kernel.terms(parameters)]
        (first, (density, beyond)), (second, (more, further)) = terms
        return first * density + second * more, first * beyond + second * further
    (phi, (a, b), nu), (x, y, z) = kernel.unpack(parameters), frequencies
    size = np.maximum(np.hypot(a, b), 1e-300)
    stretched = np.outer(np.cosh(size), x * x + y * y) + np.column_stack([a, b]) * (np.sinh(size) / size)[:, None] @ [
        x * x - y * y,
        2 * x * y,
    ]
    q, last = np.sqrt(stretched + z * z) / phi[:, None], highest / phi
    if kernel.name == "gaussian":
        density, beyond = np.exp(-q * q / 4) / (8 * math.pi**1.5), gammaincc(1.5, last**2 / 4)
    elif kernel.name == "spherical":  # the overlap of two balls; its tail is the leading term
        density, beyond = (6 * spherical_jn(1, q / 2) / q) ** 2 / (48 * math.pi**2), np.minimum(6 / math.pi / last, 1)
    else:
        assert kernel.name in ("exponential", "matern")
        nu = nu or 0.5
        density = np.exp(gammaln(nu + 1.5) - gammaln(nu) - (nu + 1.5) * np.log1p(q * q)) / math.pi**1.5
        beyond = betainc(nu, 1.5, 1 / (1 + last**2))
    return density / phi[:, None] ** 3, beyond


def lowest_decay(kernel: Kernel, parameters: Array) -> float:
    """The least φ among (draws, parameters)."""
    columns = [*range(len(kernel.region_labels)), *([-2] if kernel.two_ranges else [])]
    return math.exp(parameters[:, columns].min())
