"""Composition sampling: one new value for each site and posterior draw, reduced at once."""

import functools
from collections.abc import Iterator

import numpy as np
from scipy.spatial import KDTree

from ppdist.core import heap
from ppdist.core.jit import Array
from ppdist.prediction.draws import Draws
from ppdist.prediction.interpolation.moving_knots import Scattered
from ppdist.prediction.interpolation.over_parameters import interpolate_decay
from ppdist.prediction.interpolation.over_space import Locate, Patches
from ppdist.prediction.kriging.direct import DirectField, Field, Yardstick
from ppdist.prediction.kriging.knot_density import KnotDensity
from ppdist.prediction.kriging.nearby import NearbyField
from ppdist.prediction.kriging.temporal_coupling import TemporalCoupling
from ppdist.prediction.linear import LinearPredictors
from ppdist.prediction.outputs.quantities import converter_of
from ppdist.prediction.request import CORRELATION, KNOTS, PredictionRequest, Terms
from ppdist.prediction.sampling import Samples, Sampling
from ppdist.prediction.simulation.pathwise import Joint, match

# The shortcuts may move a result by this many predictive SDs. Their checks see only some sites and draws,
# so each is held to a part of it, and the rest is margin.
_TOLERANCE = 1e-3
_DECAY_PART, _PATCH_PART, _NEARBY_PART = 0.3, 0.5, 0.4
_LOCAL_MAGNIFICATION, _CORRELATION_MAGNIFICATION, _CHANGE_MAGNIFICATION = 5.0, 10.0, 4.0
_BATCH_VALUES = 4_000_000  # processes × sites × draws


class Predictor(Sampling):
    def __init__(
        self,
        request: PredictionRequest,
        draws: Draws,
        *,
        seed: int,
        exact: bool,
        joint: Joint | None = None,
        tie: TemporalCoupling | None = None,
    ) -> None:
        """With `joint`, a draw holds for all sites together."""
        super().__init__(request)
        heap.keep_freed_memory()
        self._waves, self._matched = None if joint is None else joint.waves, None
        model, self._quantity = request.model, converter_of(request, draws, seed)
        noisy = request.needs.adds_nugget and not request.change
        if noisy and model.loading.simple and draws.processes and joint is None:
            draws = draws.with_one_noise()
        self._linear = LinearPredictors(request, draws if joint is None else joint.draws, seed, tie)
        if joint is not None and model.process.has_white_residual:  # the fields then serve both sets of draws
            self._matched, draws = LinearPredictors(request, draws, seed), joint.draws.followed_by(draws)
        elif joint is not None:
            draws = joint.draws
        self._draws = len(draws)
        self._fields: list[Field] = [DirectField(model, each) for each in draws.fields]
        self._patches: Patches | Scattered | None = None
        self._nearby = None
        magnified = [response.magnification for response in model.responses if request.designs]
        tolerance = _TOLERANCE / max(magnified, default=1.0) / (_LOCAL_MAGNIFICATION if draws.entries else 1)
        if request.quantity == CORRELATION:  # it divides by SDs, which some draws put near zero
            tolerance /= _CORRELATION_MAGNIFICATION
        if request.change:  # its SD may be far below that at either time
            tolerance /= _CHANGE_MAGNIFICATION
        if request.quantity == KNOTS:
            self._fields = [KnotDensity(model, *draws.processes)]
        elif model.process.is_local:
            self._nearby = NearbyField(model, draws, None if exact else _NEARBY_PART * tolerance, self._waves)
        elif model.variation.moves_knots and not exact:
            self._patches = Scattered(
                DirectField(model, *draws.processes), Yardstick.of(model, draws), _PATCH_PART * tolerance
            )
        elif model.process.spatial and not exact:
            self._fields = interpolate_decay(model, draws, _DECAY_PART * tolerance)
            knots = KDTree(model.space.embed(model.knots).T)
            self._patches = Patches(self._fields, Yardstick.of(model, draws), knots, _PATCH_PART * tolerance)

    def sample_sites(self, sites: Array, terms: Terms, keys: Array) -> Samples:
        sites = terms.tagged(sites)
        return self._compose(self._site_groups(sites), sites, terms, keys)

    def sample_pixels(self, rows: Array, columns: Array, locate: Locate, terms: Terms) -> Samples:
        keys = self.keys_of(rows, columns)
        if self._patches is None or not len(keys):
            yield from super().sample_pixels(rows, columns, locate, terms)
            return
        sites = np.empty((0, len(keys))) if self._waves is None else terms.tagged(locate(rows, columns))
        if terms.tags is None:
            yield from self._compose(self._pixel_groups(self._patches, rows, columns, locate), sites, terms, keys)
        for tag in () if terms.tags is None else np.unique(terms.tags):  # a region's field goes on past its border
            inside, located = np.flatnonzero(terms.tags == tag), functools.partial(_tagged, locate, tag)
            groups = self._pixel_groups(self._patches, rows[inside], columns[inside], located)
            yield from self._compose(((inside[members], fields) for members, fields in groups), sites, terms, keys)

    def moments(
        self, sites: Array, terms: Terms, without: Array | None, keys: Array
    ) -> Iterator[tuple[Array, Array, Array]]:
        """Groups of sites, each with the linear predictors' `moments`. A local process goes `without` those plots."""
        for members, fields in self._site_groups(terms.tagged(sites), without):
            yield members, *self._linear.moments(fields, terms.design[members], keys[members])

    def _site_groups(self, sites: Array, without: Array | None = None) -> Iterator[tuple[Array, Array]]:
        if self._nearby is not None:
            return self._nearby.groups(sites, without)
        return self._batches(np.arange(sites.shape[1]), sites)

    def _batches(self, members: Array, sites: Array) -> Iterator[tuple[Array, Array]]:
        most = max(_BATCH_VALUES // self._draws // max(len(self._fields), len(self.layout.labels), 1), 1)
        batch = min([most, *(field.batch for field in self._fields)])
        for start in range(0, len(members), batch):
            part = members[start : start + batch]
            values = [each(sites[:, start : start + batch]) for each in self._fields]
            if not values:
                yield part, np.empty((2, 0, len(part), self._draws))
            else:
                yield part, np.stack(values, axis=1) if len(values) > 1 else values[0][:, None]

    def _pixel_groups(
        self, patches: Patches | Scattered, rows: Array, columns: Array, locate: Locate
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

    def _compose(self, groups: Iterator[tuple[Array, Array]], sites: Array, terms: Terms, keys: Array) -> Samples:
        for members, fields in groups:
            if self._waves is None:
                linear = self._linear(fields, terms.design[members], keys[members])
            else:
                linear = self._jointly(self._waves(sites[:, members]), fields, terms.design[members], keys[members])
            with np.errstate(over="ignore", invalid="ignore"):
                sample = self._quantity(linear, keys[members], terms.trials[members])
            yield members, sample

    def _jointly(self, surfaces: Array, fields: Array, design: Array, keys: Array) -> Array:
        own, mapped = (np.ascontiguousarray(each) for each in np.split(fields, [surfaces.shape[2]], axis=3))
        linear = self._linear.along(surfaces, own, design, keys)
        if self._matched is not None:
            match(linear, *self._matched.moments(mapped, design, keys))
        return self._linear.with_nugget(linear, keys)


def _tagged(locate: Locate, tag: float, rows: Array, columns: Array) -> Array:
    return np.vstack([locate(rows, columns), np.full(len(rows), tag)])
