"""For each draw, one simulated surface of each parent process, which can be evaluated anywhere.

A surface is a sum of waves whose frequencies are spread evenly in their log, with random phases, and amplitudes from
the draw's own spectrum. Random amplitudes would make its variance over an area vary too much from draw to draw.

Draws share their frequencies in a few groups, which makes them all a matrix product. Whatever is finer than a
pixel is white noise. A value depends only on the seed, the place and the draw.
"""

import math

import numpy as np

from ppdist.core.draws import noise
from ppdist.core.jit import Array
from ppdist.model.frozen import FrozenModel
from ppdist.model.kernels.spectra import lowest_decay, spectrum
from ppdist.prediction.draws import Draws

_GROUPS, _WAVES = 4, 256
_MIXERS = np.array([0x9E3779B97F4A7C15, 0xBF58476D1CE4E5B9, 0x94D049BB133111EB], np.uint64)


class FourierFeatures:
    def __init__(self, model: FrozenModel, draws: Draws, spacing: float, seed: int) -> None:
        """`spacing` is the pixels', in the embedding space."""
        self._model, self.seed, rng = model, seed, np.random.default_rng([seed, _WAVES])
        highest = 2 * math.pi / spacing
        # A longer wave than these is all but constant over the plots, and so is kriged away.
        lowest = max(
            0.1 * min(lowest_decay(model.kernel, each.kernel) for each in draws.processes), 0.02 / model.extent.radius
        )
        step = math.log(max(highest / lowest, 10)) / _WAVES
        shape = len(model.kernel.region_labels), len(draws.processes)
        self._white, self._groups = np.empty((*shape, len(draws)), np.float32), []
        for members in np.array_split(np.arange(len(draws)), min(_GROUPS, len(draws))):
            lengths = highest * np.exp(-step * (np.arange(_WAVES) + rng.random()))
            frequencies, sds = lengths * _directions(rng), np.empty((*shape, _WAVES, len(members)))
            for k, process in enumerate(draws.processes):
                for column, d in enumerate(members):
                    density, beyond = spectrum(model.kernel, process.kernel[d], frequencies, highest)
                    sds[:, k, :, column] = np.sqrt(process.sigma2[d] * density * 4 * math.pi * lengths**3 * step)
                    self._white[:, k, d] = np.sqrt(process.sigma2[d] * beyond)
            sds[sds < 1e-12 * sds.max(axis=2, keepdims=True)] = 0.0  # else float32 turns subnormal and slow
            phases = rng.uniform(0, 2 * math.pi, sds.shape[1:])
            amplitudes = 2**0.5 * np.concatenate([sds * np.cos(phases), sds * np.sin(phases)], axis=2)
            self._groups.append(
                (slice(members[0], members[-1] + 1), frequencies / (2 * math.pi), amplitudes.astype(np.float32))
            )

    def __call__(self, sites: Array, dtype: type = np.float32) -> Array:
        """(processes, n, draws), at sites that have their row of regions if the kernel has any."""
        model, count = self._model, sites.shape[1]
        places = np.ascontiguousarray(sites[: model.space.axes])
        points = places - np.array(model.extent.centre)[:, None]
        points = np.array(model.kernel.plane) @ points if model.kernel.anisotropic else points
        regions = sites[-1].astype(int) if model.kernel.regions else np.zeros(count, int)
        out: Array = np.empty((self._white.shape[1], count, self._white.shape[2]), dtype)
        features: Array = np.empty((count, 2 * _WAVES), dtype)
        for members, frequencies, amplitudes in self._groups:
            turns = points.T @ frequencies[: len(points)]
            angles = np.subtract(turns, np.rint(turns), out=turns).astype(dtype)
            np.cos(np.multiply(angles, 2 * math.pi, out=angles), out=features[:, :_WAVES])
            np.sin(angles, out=features[:, _WAVES:])
            for region, own in enumerate(amplitudes):
                inside = regions == region if len(amplitudes) > 1 else slice(None)
                out[:, inside, members] = features[inside] @ own
        bits = places.view(np.uint64)
        keys = ((bits ^ (bits >> np.uint64(29))) * _MIXERS[: len(bits), None]).sum(axis=0, dtype=np.uint64)
        for k, values in enumerate(out):
            noise.add_noise(
                values,
                self._white[regions, k].astype(dtype, copy=False),
                keys,
                noise.stream_of(self.seed, noise.PROCESS, k),
            )
        return out


def _directions(rng: np.random.Generator) -> Array:
    """(3, waves): any run of them is spread evenly over the sphere, by the R₂ sequence."""
    height, turn = (np.outer([0.7548776662, 0.5698402910], np.arange(_WAVES)) + rng.random((2, 1))) % 1
    ring = np.sqrt(1 - height**2)
    return np.array([ring * np.cos(2 * math.pi * turn), ring * np.sin(2 * math.pi * turn), height])
