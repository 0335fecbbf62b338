"""The prior of the knots' places: they are independent, with a density that is constant within each cell of the area.

An intensity's own unknowns are standard normals, so one elliptical slice sampler (Murray, Adams and MacKay 2010)
serves all of them. Checkpoints hold those normals, so their order is part of the stored format.
"""

import math
from collections.abc import Callable
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np
from scipy.special import ndtr

from ppdist.core.jit import Array
from ppdist.model.kernels.spatial import Kernel
from ppdist.model.knots.study_area import StudyArea
from ppdist.solver.basis import KnotBasis

# These round numbers define the priors. Lengths are shares of the area's diagonal.
_MIXTURE_COMPONENTS = 10
_MIXTURE_SD_BOUNDS = (0.05, 0.5)
_LARGEST_CORRELATION = 0.9  # between a mixture's two axes
_GRID_SIDE = 4  # of a log-Gaussian intensity's own knots
_RANGE_BOUNDS = (0.1, 1.0)  # of a log-Gaussian intensity


def _uniform(area: StudyArea, normals: Array) -> Array:
    return np.zeros(area.centres.shape[1])


def _mixture(area: StudyArea, normals: Array) -> Array:
    """A mixture of normals with equal weights, one covariance matrix, and means that are uniform over the area's box.

    The unknowns give the two SDs, the correlation, and then the means.
    """
    uniforms = ndtr(normals)
    sds = _log_uniform(area, _MIXTURE_SD_BOUNDS, uniforms[:2])
    correlation = _LARGEST_CORRELATION * (2 * uniforms[2] - 1)
    means = area.corner + area.sides * uniforms[3:].reshape(2, -1)
    east, north = (area.centres[:, None] - means[..., None]) / sds[:, None, None]
    logs = (2 * correlation * east * north - east**2 - north**2) / (2 - 2 * correlation**2)
    return np.asarray(np.log(np.exp(np.maximum(logs, -600)).sum(axis=0)))  # the floor keeps exp() above zero


def _log_gaussian(area: StudyArea, normals: Array) -> Array:
    """A predictive process of unit variance. The unknowns give its range, and then its whitened knot values."""
    kernel = Kernel()
    knots = area.corner + area.sides * (np.indices((_GRID_SIDE, _GRID_SIDE)).reshape(2, -1) + 0.5) / _GRID_SIDE
    log_phi = np.log(kernel.range_times_phi() / _log_uniform(area, _RANGE_BOUNDS, ndtr(normals[:1])))
    return np.asarray(normals[1:] @ KnotBasis.at(kernel, knots, log_phi).evaluate(area.centres))


def _log_uniform(area: StudyArea, bounds: tuple[float, float], uniforms: Array) -> Array:
    """Turn uniform numbers into lengths that are log-uniform between these shares of the area's diagonal."""
    return np.asarray(np.linalg.norm(area.sides) * bounds[0] * (bounds[1] / bounds[0]) ** uniforms)


class _Form(NamedTuple):
    log_intensity: Callable[[StudyArea, Array], Array]  # at the cells, up to a constant
    unknowns: int


_FORMS = {
    "uniform": _Form(_uniform, 0),
    "mixture": _Form(_mixture, 3 + 2 * _MIXTURE_COMPONENTS),
    "log-gaussian": _Form(_log_gaussian, 1 + _GRID_SIDE**2),
}


@dataclass(frozen=True)
class Intensity:
    """One form of intensity over one study area."""

    name: str
    area: StudyArea

    @property
    def size(self) -> int:
        """The number of its unknowns."""
        return _FORMS[self.name].unknowns

    def log_probabilities(self, normals: Array) -> Array:
        """The log probability that a knot is in each cell."""
        logs = _FORMS[self.name].log_intensity(self.area, normals)
        return np.asarray(logs - logs.max() - math.log(np.exp(logs - logs.max()).sum()))

    def slice_step(self, normals: Array, cells: Array, rng: np.random.Generator) -> Array:
        """Update the unknowns by elliptical slice sampling, given the cells that the knots are in."""
        level = self.log_probabilities(normals)[cells].sum() - rng.exponential()
        direction = rng.standard_normal(len(normals))
        angle = rng.uniform(0, 2 * math.pi)
        bracket = [angle - 2 * math.pi, angle]
        while True:
            candidate = math.cos(angle) * normals + math.sin(angle) * direction
            if self.log_probabilities(candidate)[cells].sum() >= level:
                return np.asarray(candidate)
            bracket[int(angle > 0)] = angle
            angle = rng.uniform(bracket[0], bracket[1])
