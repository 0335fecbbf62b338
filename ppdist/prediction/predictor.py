"""Composition sampling: one new observation for each site and posterior draw, reduced at once."""

from collections.abc import Iterator

import numpy as np
from scipy.spatial import KDTree

from ppdist.core import blas, noise
from ppdist.core.jit import Array
from ppdist.model.frozen import FrozenModel
from ppdist.prediction.decay import interpolate_decay
from ppdist.prediction.direct import DirectField, Field
from ppdist.prediction.draws import Draws
from ppdist.prediction.patches import Locate, Patches
from ppdist.prediction.reducers import Reducer

# The shortcuts may move a result by this many predictive SDs. Their checks see only some sites and draws,
# so each is held to a part of it, and the rest is margin.
TOLERANCE = 1e-3
_DECAY_PART, _PATCH_PART = 0.15, 0.5
_FLOAT32_SPAN = 500  # a trend of more nugget SDs than this is added in float64


class Predictor:
    """Serves points and pixels alike. It holds no state between calls, so threads may share it."""

    def __init__(self, model: FrozenModel, draws: Draws, reducer: Reducer, *, seed: int, exact: bool) -> None:
        self._model, self._reducer = model, reducer
        self.variables = reducer.variables
        self._stream = noise.stream_of(seed)
        self._field: Field = DirectField(model, draws)
        self._patches = None
        if model.process.spatial and not exact:
            tolerance = TOLERANCE / model.response.magnification
            self._field = interpolate_decay(model, draws, _DECAY_PART * tolerance, np.float32)
            self._patches = Patches(self._field, KDTree(model.knot_points.T), _PATCH_PART * tolerance)
        # β's draws as Q R. In (X R') Q' nothing cancels, even with covariates in the millions, so float32 will do.
        orthonormal, self._rotation = np.linalg.qr(draws.beta)
        self._coefficients = orthonormal.T.copy()
        self._float32_limit = _FLOAT32_SPAN * np.sqrt(draws.tau2.mean() * len(draws))

    def at_sites(self, sites: Array, design: Array, keys: Array) -> Array:
        """(variables, n) for (axes, n) sites and their (n, p) design. A site's uint64 key selects its noise."""
        return self._compose(self._batches(np.arange(len(keys)), sites), design, keys)

    def at_pixels(self, rows: Array, columns: Array, locate: Locate, design: Array) -> Array:
        """The same for pixels of a raster, whose row and column select the noise."""
        keys = (rows.astype(np.uint64) << np.uint64(32)) | columns.astype(np.uint64)
        if self._patches is None or not len(keys):
            return self.at_sites(locate(rows, columns), design, keys)
        return self._compose(self._pixel_groups(self._patches, rows, columns, locate), design, keys)

    def _batches(self, members: Array, sites: Array) -> Iterator[tuple[Array, Array]]:
        for start in range(0, len(members), self._field.batch):
            part = slice(start, start + self._field.batch)
            yield members[part], self._field(sites[:, part])

    def _pixel_groups(
        self, patches: Patches, rows: Array, columns: Array, locate: Locate
    ) -> Iterator[tuple[Array, Array]]:
        rough = []
        for members, values in patches.cover(rows, columns, locate):
            if values is None:
                rough.append(members)
            else:
                yield members, values
        if rough:
            members = np.concatenate(rough)
            yield from self._batches(members, locate(rows[members], columns[members]))

    def _compose(self, groups: Iterator[tuple[Array, Array]], design: Array, keys: Array) -> Array:
        out = np.empty((len(self.variables), len(keys)))
        rotated = design @ self._rotation.T
        for members, (values, scale) in groups:
            trend = rotated[members]
            if np.abs(trend).max(initial=0.0) > self._float32_limit:
                values = values.astype(np.float64, copy=False)
            blas.add_product(values, trend.astype(values.dtype), self._coefficients.astype(values.dtype))
            noise.add_noise(values, scale, keys[members], self._stream)
            with np.errstate(over="ignore"):
                self._model.response.invert(values)
            out[:, members] = self._reducer(values)
        return out
