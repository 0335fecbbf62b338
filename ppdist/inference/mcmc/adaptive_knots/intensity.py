"""The prior of the knots' places: they are independent, with a density that is constant within each cell of the area.

An intensity's own unknowns are standard normals, so one elliptical slice sampler (Murray, Adams and MacKay 2010)
serves all of them.
"""

import math
from collections.abc import Callable
from dataclasses import dataclass

import numpy as np
from scipy.special import ndtr

from ppdist.core.jit import Array
from ppdist.model.kernels.spatial import Kernel
from ppdist.model.knots.study_area import StudyArea
from ppdist.solver.basis import KnotBasis

_COMPONENTS, _SIDE = 10, 4  # of a mixture, and of the grid of a log-Gaussian intensity's own knots
# As shares of the area's diagonal: the bounds of a mixture's SDs, and of a log-Gaussian intensity's range.
_SDS, _RANGES = (0.05, 0.5), (0.1, 1.0)
_CORRELATION = 0.9  # the largest between a mixture's axes


def _uniform(area: StudyArea, normals: Array) -> Array:
    return np.zeros(area.centres.shape[1])


def _mixture(area: StudyArea, normals: Array) -> Array:
    """Equal weights, one covariance matrix, and means that are uniform over the area's box."""
    shares = ndtr(normals)
    means, sds = area.corner + area.sides * shares[3:].reshape(2, -1), _log_uniform(area, _SDS, shares[:2])
    east, north = (area.centres[:, None] - means[..., None]) / sds[:, None, None]
    correlation = _CORRELATION * (2 * shares[2] - 1)
    logs = (2 * correlation * east * north - east**2 - north**2) / (2 - 2 * correlation**2)
    return np.asarray(np.log(np.exp(np.maximum(logs, -600)).sum(axis=0)))


def _log_gaussian(area: StudyArea, normals: Array) -> Array:
    """A predictive process of unit variance."""
    knots, kernel = area.corner + area.sides * (np.indices((_SIDE, _SIDE)).reshape(2, -1) + 0.5) / _SIDE, Kernel()
    basis = KnotBasis.at(
        kernel, knots, np.log(kernel.range_times_phi() / _log_uniform(area, _RANGES, ndtr(normals[:1])))
    )
    return np.asarray(normals[1:] @ basis.fill(area.centres, np.empty((_SIDE**2, area.centres.shape[1]))))


def _log_uniform(area: StudyArea, bounds: tuple[float, float], shares: Array) -> Array:
    return np.asarray(np.linalg.norm(area.sides) * bounds[0] * (bounds[1] / bounds[0]) ** shares)


# Each one's log at the cells, but for a constant; and its number of unknowns.
_FORMS: dict[str, tuple[Callable[[StudyArea, Array], Array], int]] = {
    "uniform": (_uniform, 0),
    "mixture": (_mixture, 3 + 2 * _COMPONENTS),
    "log-gaussian": (_log_gaussian, 1 + _SIDE**2),
}


@dataclass(frozen=True)
class Intensity:
    name: str
    area: StudyArea

    @property
    def size(self) -> int:
        return _FORMS[self.name][1]

    def __call__(self, normals: Array) -> Array:
        """The log of each cell's probability."""
        logs = _FORMS[self.name][0](self.area, normals)
        return np.asarray(logs - logs.max() - math.log(np.exp(logs - logs.max()).sum()))

    def renewed(self, normals: Array, cells: Array, rng: np.random.Generator) -> Array:
        """Given the cells that the knots are in."""
        level, other = self(normals)[cells].sum() - rng.exponential(), rng.standard_normal(len(normals))
        angle = rng.uniform(0, 2 * math.pi)
        bracket = [angle - 2 * math.pi, angle]
        while not self(candidate := math.cos(angle) * normals + math.sin(angle) * other)[cells].sum() >= level:
            bracket[int(angle > 0)] = angle
            angle = rng.uniform(bracket[0], bracket[1])
        return np.asarray(candidate)
