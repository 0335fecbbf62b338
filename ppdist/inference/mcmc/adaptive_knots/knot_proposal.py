"""Places where a knot would do well, from which to propose long moves.

A knot sits on a narrow peak of the likelihood, and a uniform proposal would hardly ever find another.
"""

import math
from dataclasses import dataclass

import numpy as np

from ppdist.core.jit import Array
from ppdist.model.knots.study_area import StudyArea

_UNIFORM_SHARE = 0.2


@dataclass(frozen=True)
class KnotProposal:
    area: StudyArea
    places: Array  # flat; with none, it is uniform
    sd: float  # around each

    @property
    def _share(self) -> float:
        return _UNIFORM_SHARE if self.places.size else 1.0

    def draw(self, count: int, rng: np.random.Generator) -> Array:
        found = self.area.scatter(count, rng)
        if near := int((chosen := rng.random(count) >= self._share).sum()):
            centres = self.places[:, rng.integers(self.places.shape[1], size=near)]
            found[:, chosen] = centres + self.sd * rng.standard_normal(centres.shape)
        return found

    def log_density(self, flat: Array) -> Array:
        """Inside the area."""
        squares = sum(np.square(own[:, None] - others) for own, others in zip(flat, self.places, strict=True))
        around = np.exp(np.maximum(squares / (-2 * self.sd**2), -60)).sum(axis=1) / max(self.places.shape[1], 1)
        return np.log(self._share / self.area.size + (1 - self._share) * around / (2 * math.pi * self.sd**2))
