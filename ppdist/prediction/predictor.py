"""Composition sampling: one new value for each site and posterior draw."""

from dataclasses import replace

import numpy as np

from ppdist.core import heap
from ppdist.core.jit import Array
from ppdist.model.families.quantity import SiteFacts
from ppdist.prediction.base import TOLERANCE, Moments, Samples, SamplingPredictor
from ppdist.prediction.draws import Draws
from ppdist.prediction.kriging.direct import Kriging
from ppdist.prediction.kriging.on_knots import KnotKriging
from ppdist.prediction.kriging.temporal_coupling import TemporalCoupling
from ppdist.prediction.linear import LinearPredictors
from ppdist.prediction.mixing import mixing_type
from ppdist.prediction.outputs.converters import converter_of
from ppdist.prediction.request import PredictionRequest
from ppdist.prediction.residuals import residual_type
from ppdist.prediction.simulation.pathwise import SamplePaths, match_moments
from ppdist.prediction.simulation.surfaces import Surfaces
from ppdist.prediction.sites import Sites

_CHANGE_MAGNIFICATION = 4.0  # a round allowance, because the SD of a change may be far below that at either time


class Predictor(SamplingPredictor):
    """The predictor for one set of draws of a spatial or space-time model."""

    def __init__(
        self,
        request: PredictionRequest,
        draws: Draws,
        *,
        seed: int,
        exact: bool,
        tolerance: float = TOLERANCE,
        paths: SamplePaths | None = None,
        coupling: TemporalCoupling | None = None,
    ) -> None:
        """Set up the shortcuts to stay within `tolerance` predictive SDs, unless it is to be `exact`.

        With `paths`, each draw holds for all sites together, as a total needs. With a `coupling`, the noise is
        correlated with that of the predictor for the other time of a change.
        """
        request = (request if paths is None else replace(request, model=paths.model)).for_draws(draws)
        super().__init__(request)
        heap.keep_freed_memory()
        self._converter = converter_of(request, draws, seed)
        self._surfaces = None if paths is None else paths.surfaces
        self._marginal: LinearPredictors | None = None  # gives the moments that joint draws are matched to

        if paths is None:
            kriged = draws.with_one_noise() if _can_fold_nugget(request, draws) else draws
            self._linear = LinearPredictors(request, kriged, seed, coupling)
        else:
            kriged = paths.draws
            self._linear = LinearPredictors(request, paths.draws, seed, coupling)
            if residual_type(request.model).is_absorbed:
                self._marginal = LinearPredictors(request, draws, seed)
                kriged = paths.draws.followed_by(draws)  # so that one evaluation of the fields serves both
        in_fields = None if exact else tolerance / _magnification(request)
        self._kriging = _kriging(request, kriged, in_fields, self._surfaces)

    def sample(self, sites: Sites) -> Samples:
        keys = sites.places.keys
        points = None if self._surfaces is None else sites.points
        for members, fields in self._kriging.blocks(sites):
            design = sites.design[members]
            block_keys = keys[members]
            if self._surfaces is None or points is None:
                linear = self._linear.draw(fields, design, block_keys)
            else:
                linear = self._draw_jointly(self._surfaces(points[:, members]), fields, design, block_keys)
            with np.errstate(over="ignore", invalid="ignore"):
                sample = self._converter(
                    linear, SiteFacts(block_keys, sites.sizes[members], self._linear.precisions(design))
                )
            yield members, sample

    def moments(self, sites: Sites, without: Array | None = None) -> Moments:
        """The conditional moments of the linear predictors, block by block.

        `without` numbers a plot for each site, which a residual that is kriged from the plots leaves out there.
        """
        keys = sites.places.keys
        for members, fields in self._kriging.blocks(sites, without):
            means, loads = self._linear.moments(fields, sites.design[members], keys[members])
            yield members, means, loads

    def _draw_jointly(self, surfaces: Array, fields: Array, design: Array, keys: Array) -> Array:
        count = surfaces.shape[2]
        joint_fields = np.ascontiguousarray(fields[..., :count])
        linear = self._linear.along(surfaces, joint_fields, design)
        if self._marginal is not None:
            marginal_fields = np.ascontiguousarray(fields[..., count:])
            match_moments(linear, *self._marginal.moments(marginal_fields, design, keys))
        return self._linear.add_own_noise(linear, design, keys)


def _can_fold_nugget(request: PredictionRequest, draws: Draws) -> bool:
    """Whether one noise can stand for both residual and nugget. In a change it cannot, as only one of them persists."""
    has_lone_process = request.model.family.is_conjugate and request.model.loading.simple and bool(draws.processes)
    return has_lone_process and request.needs.adds_nugget and not request.change


def _magnification(request: PredictionRequest) -> float:
    """The factor by which an error in the fields may grow in the result, in predictive SDs."""
    magnification = request.predictand.magnification * mixing_type(request.model).magnification
    return magnification * _CHANGE_MAGNIFICATION if request.change else magnification


def _kriging(request: PredictionRequest, draws: Draws, tolerance: float | None, surfaces: Surfaces | None) -> Kriging:
    field = request.predictand.own_field(draws)
    if field is not None:
        return KnotKriging([field], len(draws), request.description.size)
    return residual_type(request.model).kriging(request, draws, tolerance, surfaces)
