"""Kriging from the knots alone, with whichever shortcuts the model and the sites allow."""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np
from scipy.spatial import KDTree

from ppdist.core.jit import Array
from ppdist.model.frozen import FrozenModel
from ppdist.prediction.draws import Draws
from ppdist.prediction.interpolation.accuracy import ErrorUnits
from ppdist.prediction.interpolation.moving_knots import DrawwisePatches
from ppdist.prediction.interpolation.over_parameters import interpolated_fields
from ppdist.prediction.interpolation.over_space import Patches, RasterInterpolator
from ppdist.prediction.interpolation.skeleton import SkeletonFinder
from ppdist.prediction.kriging.direct import Blocks, DirectField, Field
from ppdist.prediction.sites import Pixels, Sites

# The shares of the tolerance that the two shortcuts are held to. Their errors add up, and the rest is a margin for
# the sites and draws that their checks do not see.
_PARAMETERS_SHARE = 0.3
_SPACE_SHARE = 0.5
# The `Field.cost` beyond which a skeleton pays. That much at a quarter of a square's pixels takes as long as one does.
_COSTLY = 3_000_000
_BATCH_VALUES = 4_000_000  # processes × sites × draws in a block: a round number that keeps it within 64 MB


@dataclass(frozen=True)
class KnotKriging:
    """Evaluates one `Field` for each process, and yields them as (2, processes, sites, draws)."""

    fields: Sequence[Field]
    draw_count: int
    label_count: int  # the values that a site will have in each draw, which also limit the size of a block
    interpolator: RasterInterpolator | None = None  # which spares most pixels their own evaluation

    @classmethod
    def of(cls, model: FrozenModel, draws: Draws, tolerance: float | None, label_count: int) -> "KnotKriging":
        """Choose the shortcuts that stay within `tolerance` predictive SDs. If that is None, take none."""
        direct = [DirectField(model, process) for process in draws.fields]
        if tolerance is None or not direct:
            return cls(direct, len(draws), label_count)
        units = ErrorUnits.of(model, draws)
        if model.variation.moves_knots:  # no two draws share a basis, so nothing can be interpolated between them
            (field,) = direct
            return cls(direct, len(draws), label_count, DrawwisePatches(field, units, _SPACE_SHARE * tolerance))
        fields = interpolated_fields(model, draws, _PARAMETERS_SHARE * tolerance)
        knots = KDTree(model.space.embed(model.knots).T)
        in_space = _SPACE_SHARE * tolerance
        are_costly = sum(field.cost for field in fields) > _COSTLY
        skeletons = SkeletonFinder(model, draws, in_space) if are_costly else None
        return cls(fields, len(draws), label_count, Patches(fields, units, knots, in_space, skeletons))

    def blocks(self, sites: Sites, without: Array | None = None) -> Blocks:
        if sites.pixels is None or self.interpolator is None or not len(sites):
            yield from self._evaluated(np.arange(len(sites)), sites.points)
            return
        for part, pixels in sites.smooth_parts():
            indices = np.arange(len(sites))[part]
            for members, fields in self._interpolated(self.interpolator, pixels):
                yield indices[members], fields

    def _interpolated(self, interpolator: RasterInterpolator, pixels: Pixels) -> Blocks:
        """Interpolate where the fields are smooth, and then evaluate them at the remaining pixels."""
        rough = []
        for members, fields in interpolator.cover(pixels):
            if fields is None:
                rough.append(members)
            else:
                yield members, fields
        if rough:
            members = np.concatenate(rough)
            yield from self._evaluated(members, pixels[members].coordinates)

    def _evaluated(self, members: Array, points: Array) -> Blocks:
        """Evaluate the fields at every one of the `points`, whose indices are the `members`."""
        most = max(_BATCH_VALUES // self.draw_count // max(len(self.fields), self.label_count), 1)
        batch = min([most, *(field.batch for field in self.fields)])
        for start in range(0, len(members), batch):
            block = members[start : start + batch]
            values = [field(points[:, start : start + batch]) for field in self.fields]
            if not values:
                yield block, np.empty((2, 0, len(block), self.draw_count))
            elif len(values) == 1:
                yield block, values[0][:, None]
            else:
                yield block, np.stack(values, axis=1)
