"""The proposal for long moves of a knot, which favours places where a knot would do well.

A knot sits on a narrow peak of the likelihood, and a uniform proposal would hardly ever find another.
"""

import math
from dataclasses import dataclass

import numpy as np

from ppdist.core.jit import Array
from ppdist.model.knots.study_area import StudyArea

_UNIFORM_SHARE = 0.2  # a round number, which keeps every place within reach


@dataclass(frozen=True)
class KnotProposal:
    """A mixture of the uniform distribution and a normal around each centre, in the area's flat coordinates."""

    area: StudyArea
    centres: Array  # (2, count); with none, the proposal is uniform
    sd: float

    @property
    def _uniform_share(self) -> float:
        return _UNIFORM_SHARE if self.centres.size else 1.0

    def draw(self, count: int, rng: np.random.Generator) -> Array:
        """Draw (2, count) places. Some may lie outside the area."""
        places = self.area.scatter(count, rng)
        is_near = rng.random(count) >= self._uniform_share
        if is_near.any():
            centres = self.centres[:, rng.integers(self.centres.shape[1], size=int(is_near.sum()))]
            places[:, is_near] = centres + self.sd * rng.standard_normal(centres.shape)
        return places

    def log_density(self, places: Array) -> Array:
        """The log density at (2, n) places inside the area."""
        squares = sum(np.square(axis[:, None] - centres) for axis, centres in zip(places, self.centres, strict=True))
        kernels = np.exp(np.maximum(squares / (-2 * self.sd**2), -60))  # the floor avoids underflow
        near = kernels.sum(axis=1) / max(self.centres.shape[1], 1)
        share = self._uniform_share
        return np.log(share / self.area.size + (1 - share) * near / (2 * math.pi * self.sd**2))
