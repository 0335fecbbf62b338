"""Composition sampling: one new value for each site and posterior draw, reduced at once."""

import functools
from collections.abc import Iterator
from dataclasses import dataclass

import numpy as np
from scipy.spatial import KDTree

from ppdist.core import blas, noise
from ppdist.core.jit import Array
from ppdist.model.subject import Subject, Terms
from ppdist.prediction.decay import interpolate_decay
from ppdist.prediction.direct import DirectField, Field, Yardstick
from ppdist.prediction.draws import Draws, PredictorDraws
from ppdist.prediction.patches import Locate, Patches
from ppdist.prediction.quantities import quantity_of
from ppdist.prediction.reducers import reducer_of

# The shortcuts may move a result by this many predictive SDs. Their checks see only some sites and draws,
# so each is held to a part of it, and the rest is margin.
TOLERANCE = 1e-3
_DECAY_PART, _PATCH_PART = 0.15, 0.5
_FLOAT32_SPAN = 500  # a trend of more SDs than this is added in float64


@dataclass(frozen=True)
class _Trend:
    """β's draws as Q R. In (X R') Q' nothing cancels, even with covariates in the millions, so float32 will do."""

    rotation: Array
    coefficients: Array
    float32_limit: float

    @classmethod
    def of(cls, draws: PredictorDraws, *, offset: bool) -> "_Trend":
        orthonormal, rotation = np.linalg.qr(np.column_stack([draws.beta, np.ones((len(draws), int(offset)))]))
        # Without a nugget: a predictor on a link's scale is seldom known to better than 0.05.
        sd = np.sqrt(draws.tau2.mean()) or 0.05
        return cls(rotation, orthonormal.T.copy(), _FLOAT32_SPAN * sd * np.sqrt(len(draws)))


class Predictor:
    """Serves points and pixels alike. It holds no state between calls, so threads may share it."""

    def __init__(self, subject: Subject, draws: Draws, *, seed: int, exact: bool) -> None:
        model, self.subject = subject.model, subject
        self._quantity, self._reducer = quantity_of(subject, draws, seed), reducer_of(subject)
        self.layout = self._reducer.layout
        self._streams = [noise.stream_of(seed, k) for k in range(len(draws.predictors))]
        self._trends = [_Trend.of(each, offset=subject.uses_offset) for each in draws.predictors]
        self._noisy = model.family.gaussian or model.process.keeps_residual
        self._fields: list[Field] = [DirectField(model, each) for each in draws.predictors]
        self._patches = None
        if model.process.spatial and not exact:
            tolerance = TOLERANCE / model.response.magnification
            self._fields = [interpolate_decay(model, each, _DECAY_PART * tolerance) for each in draws.predictors]
            yardsticks = [Yardstick.of(model, each) for each in draws.predictors]
            self._patches = Patches(
                self._fields, yardsticks, KDTree(model.space.embed(model.knots).T), _PATCH_PART * tolerance
            )

    def at_sites(self, sites: Array, terms: Terms, keys: Array) -> Array:
        """(bands, n) for (axes, n) sites. A site's uint64 key selects its noise."""
        sites = sites if terms.regions is None else np.vstack([sites, terms.regions])
        return self._compose(self._batches(np.arange(len(keys)), sites), terms, keys)

    def at_pixels(self, rows: Array, columns: Array, locate: Locate, terms: Terms) -> Array:
        """The same for pixels of a raster, whose row and column select the noise."""
        keys = (rows.astype(np.uint64) << np.uint64(32)) | columns.astype(np.uint64)
        if self._patches is None or not len(keys):
            return self.at_sites(locate(rows, columns), terms, keys)
        if terms.regions is None:
            return self._compose(self._pixel_groups(self._patches, rows, columns, locate), terms, keys)
        out = np.empty((len(self.layout.bands), len(keys)))
        for region in np.unique(terms.regions):  # each one's field goes on smoothly past its border
            inside, located = terms.regions == region, functools.partial(_in_region, locate, region)
            groups = self._pixel_groups(self._patches, rows[inside], columns[inside], located)
            out[:, inside] = self._compose(groups, terms[inside], keys[inside])
        return out

    def _batches(self, members: Array, sites: Array) -> Iterator[tuple[Array, Array]]:
        batch = max(self._fields[0].batch // len(self._fields), 1)
        for start in range(0, len(members), batch):
            values = [field(sites[:, start : start + batch]) for field in self._fields]
            yield members[start : start + batch], np.stack(values, axis=1) if len(values) > 1 else values[0][:, None]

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

    def _compose(self, groups: Iterator[tuple[Array, Array]], terms: Terms, keys: Array) -> Array:
        out = np.empty((len(self.layout.bands), len(keys)))
        rotated = [terms.design @ trend.rotation.T for trend in self._trends]
        for members, (linear, scales) in groups:
            for k, trend in enumerate(self._trends):
                design = rotated[k][members]
                if np.abs(design).max(initial=0.0) > trend.float32_limit:
                    linear = linear.astype(np.float64, copy=False)
                blas.add_product(linear[k], design.astype(linear.dtype), trend.coefficients.astype(linear.dtype))
                if self._noisy:
                    noise.add_noise(linear[k], scales[k], keys[members], self._streams[k])
            with np.errstate(over="ignore", invalid="ignore"):
                out[:, members] = self._reducer(self._quantity(linear, keys[members], terms.trials[members]))
        return out


def _in_region(locate: Locate, region: int, rows: Array, columns: Array) -> Array:
    return np.vstack([locate(rows, columns), np.full(len(rows), region)])
