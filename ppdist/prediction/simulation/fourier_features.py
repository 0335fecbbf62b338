"""Random Fourier features: for each draw, one simulated surface of each parent process, to be evaluated anywhere.

A surface is a sum of waves whose frequencies are spread evenly in their log, with random phases, and amplitudes from
the draw's own spectrum. Random amplitudes would make its variance over an area vary too much from draw to draw.

Draws share their frequencies in a few groups, which makes them all a matrix product. Whatever is finer than a
pixel is white noise. A value depends only on the seed, the place and the draw.
"""

import math
from dataclasses import dataclass

import numpy as np

from ppdist.core.draws import noise
from ppdist.core.jit import Array
from ppdist.model.frozen import FrozenModel
from ppdist.model.kernels.spectra import lowest_decay, spectrum
from ppdist.prediction.draws import Draws

# Round numbers, which trade the fidelity of the surfaces' covariance against the sines that each pixel needs.
_GROUPS = 4  # the sets of frequencies
_WAVES = 256  # in each set
# The odd multipliers of SplitMix64, one for each axis, which hash a place into a key.
_HASH_MULTIPLIERS = np.array([0x9E3779B97F4A7C15, 0xBF58476D1CE4E5B9, 0x94D049BB133111EB], np.uint64)
_R2_STEPS = [0.7548776662, 0.5698402910]  # 1 / g and 1 / g², where g³ = g + 1: the low-discrepancy sequence R₂


@dataclass(frozen=True)
class _Group:
    """The draws that share one set of frequencies."""

    draws: slice
    frequencies: Array  # (3, waves), in cycles for each unit of distance
    amplitudes: Array  # (regions, processes, 2 × waves, draws): those of the cosines, and then those of the sines


class FourierFeatures:
    """`Surfaces` that are drawn from the prior of each parent process, at each draw's own parameters."""

    def __init__(self, model: FrozenModel, draws: Draws, spacing: float, seed: int) -> None:
        """`spacing` is that of the pixels in the embedding space, and so the shortest wavelength."""
        self._model = model
        self._draws = draws
        self._spacing = spacing
        self.seed = seed
        self._highest = 2 * math.pi / spacing
        self._log_step = math.log(max(self._highest / _lowest_frequency(model, draws), 10)) / _WAVES
        # (regions, processes, draws): the SD of all that is finer than a pixel
        self._white_sds = np.empty((len(model.kernel.region_labels), len(draws.fields), len(draws)), np.float32)
        rng = np.random.default_rng([seed, _WAVES])
        groups = np.array_split(np.arange(len(draws)), min(_GROUPS, len(draws)))
        self._groups = [self._draw_group(draws, members, rng) for members in groups]

    def another(self, number: int) -> "FourierFeatures":
        """Surfaces of the same processes that are independent of these, and of those with any other number."""
        return FourierFeatures(self._model, self._draws, self._spacing, noise.derived_seed(self.seed, f"set {number}"))

    def _draw_group(self, draws: Draws, members: Array, rng: np.random.Generator) -> _Group:
        """Draw the frequencies and phases of these draws, and fill in their white SDs."""
        lengths = self._highest * np.exp(-self._log_step * (np.arange(_WAVES) + rng.random()))
        frequencies = lengths * _directions(rng)
        sds = np.empty((*self._white_sds.shape[:2], _WAVES, len(members)))
        for k, process in enumerate(draws.fields):
            kernels, labels = np.unique(process.kernel[members], axis=0, return_inverse=True)
            spectra = [spectrum(self._model.kernel, parameters, frequencies, self._highest) for parameters in kernels]
            density, beyond = (np.stack(values, axis=-1)[..., labels.ravel()] for values in zip(*spectra, strict=True))
            variances = process.sigma2[members]
            # A wave stands for a spherical shell of frequencies, whose volume is 4π |ω|³ times the step in log |ω|.
            sds[:, k] = np.sqrt(variances * density * 4 * math.pi * lengths[:, None] ** 3 * self._log_step)
            self._white_sds[:, k, members] = np.sqrt(variances * beyond)
        sds[sds < 1e-12 * sds.max(axis=2, keepdims=True)] = 0.0  # or else float32 would turn subnormal and slow
        phases = rng.uniform(0, 2 * math.pi, sds.shape[1:])
        amplitudes = 2**0.5 * np.concatenate([sds * np.cos(phases), sds * np.sin(phases)], axis=2)
        return _Group(slice(members[0], members[-1] + 1), frequencies / (2 * math.pi), amplitudes.astype(np.float32))

    def __call__(self, points: Array, dtype: type = np.float32) -> Array:
        """The (processes, n, draws) surfaces, at points that have their row of regions if the kernel has any."""
        model = self._model
        places = np.ascontiguousarray(points[: model.space.axes])
        regions = points[-1].astype(int) if model.kernel.regions else np.zeros(points.shape[1], int)
        surfaces = self._sum_waves(places, regions, dtype)
        keys = _keys_of(places)
        for k, values in enumerate(surfaces):
            sds = self._white_sds[regions, k].astype(dtype, copy=False)
            noise.add_noise(values, sds, keys, noise.stream_of(self.seed, noise.PROCESS, k))
        return surfaces

    def _sum_waves(self, places: Array, regions: Array, dtype: type) -> Array:
        model = self._model
        offsets = places - np.array(model.extent.centre)[:, None]
        if model.kernel.anisotropic:
            offsets = np.array(model.kernel.plane) @ offsets
        region_count, process_count, draw_count = self._white_sds.shape
        surfaces: Array = np.empty((process_count, len(regions), draw_count), dtype)
        features: Array = np.empty((len(regions), 2 * _WAVES), dtype)
        for group in self._groups:
            cycles = offsets.T @ group.frequencies[: len(offsets)]
            # Whole cycles are dropped in float64, so that float32 keeps the angle's digits.
            angles = np.subtract(cycles, np.rint(cycles), out=cycles).astype(dtype)
            np.multiply(angles, 2 * math.pi, out=angles)
            np.cos(angles, out=features[:, :_WAVES])
            np.sin(angles, out=features[:, _WAVES:])
            for region, amplitudes in enumerate(group.amplitudes):
                inside = regions == region if region_count > 1 else slice(None)
                surfaces[:, inside, group.draws] = features[inside] @ amplitudes
        return surfaces


def _lowest_frequency(model: FrozenModel, draws: Draws) -> float:
    """The angular frequency below which a wave has little variance, or is all but constant over the plots.

    The second kind is kriged away. Both factors are round numbers.
    """
    decay = min(lowest_decay(model.kernel, process.kernel) for process in draws.fields)
    return max(0.1 * decay, 0.02 / model.extent.radius)


def _directions(rng: np.random.Generator) -> Array:
    """(3, waves) unit vectors, any run of which is spread evenly over a hemisphere."""
    height, turn = (np.outer(_R2_STEPS, np.arange(_WAVES)) + rng.random((2, 1))) % 1
    radius = np.sqrt(1 - height**2)
    return np.array([radius * np.cos(2 * math.pi * turn), radius * np.sin(2 * math.pi * turn), height])


def _keys_of(places: Array) -> Array:
    """Hash the bits of contiguous (axes, n) coordinates into the keys of their white noise."""
    bits = places.view(np.uint64)
    return ((bits ^ (bits >> np.uint64(29))) * _HASH_MULTIPLIERS[: len(bits), None]).sum(axis=0, dtype=np.uint64)
