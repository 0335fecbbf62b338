"""Draws that hold for all pixels together, as a total needs them.

A map draws the residual independently at each pixel. That is right for each pixel, but it averages out of a sum. Here a
whole surface u of the parent process is simulated for each draw, and its error of prediction takes the place of that
noise. This is pathwise conditioning, or Matheron's rule:

    w(s) = u(s) + the prediction at s from (what is known - what u would have shown)
"""

from collections.abc import Sequence
from dataclasses import dataclass, replace

import numpy as np

from ppdist.core.jit import Array
from ppdist.model.frozen import FrozenModel
from ppdist.model.training_data import PlotColumns
from ppdist.model.variation import Variation
from ppdist.model.variation.dynamic import Dynamic
from ppdist.model.variation.local_covariance import LocalCovariance
from ppdist.model.variation.space_time import SpaceTime
from ppdist.prediction.draws import Draws
from ppdist.prediction.kriging.temporal_coupling import TemporalCoupling
from ppdist.prediction.request import PredictionRequest
from ppdist.prediction.residuals import residual_type
from ppdist.prediction.simulation.absorption import effects_of
from ppdist.prediction.simulation.conditioning import Conditioning, Correction
from ppdist.prediction.simulation.dynamic import DynamicConditioning
from ppdist.prediction.simulation.fourier_features import FourierFeatures
from ppdist.prediction.simulation.local_covariance import LocalConditioning
from ppdist.prediction.simulation.moving_knots import averaged_estimate
from ppdist.prediction.simulation.space_time import SpaceTimeConditioning
from ppdist.prediction.simulation.surfaces import Blend, Surfaces

_BY_VARIATION: dict[type[Variation], type[Conditioning]] = {
    SpaceTime: SpaceTimeConditioning,
    Dynamic: DynamicConditioning,
    LocalCovariance: LocalConditioning,
}


@dataclass(frozen=True)
class SamplePaths:
    """The two terms of Matheron's rule, at one time."""

    surfaces: Surfaces  # u
    draws: Draws  # the posterior draws, with u taken off their knot values
    model: FrozenModel  # which those draws are of


@dataclass(frozen=True)
class Simulation:
    """How the residual of a total is simulated."""

    spacing: float  # of the pixels, in the embedding space
    plots: PlotColumns | None = None  # given if what the estimate has absorbed of their residuals is to be simulated

    @staticmethod
    def is_needed(request: PredictionRequest) -> bool:
        """Whether a total of this quantity has a residual to simulate."""
        return request.predictand.is_simulated_jointly and residual_type(request.model).is_simulated

    @staticmethod
    def needs_plots(model: FrozenModel) -> bool:
        """Whether a total needs the plots: the fit absorbs their residuals, and has no group effects."""
        return residual_type(model).is_absorbed and not model.groups.blocks

    def paths(
        self,
        model: FrozenModel,
        draws: Draws,
        at_times: list[Draws],
        times: Sequence[float],
        seed: int,
        coupling: TemporalCoupling | None,
    ) -> list[SamplePaths]:
        """The paths for the `draws` at one time, or with a `coupling` at each time of a change, as in `at_times`."""
        sources = [FourierFeatures(model, draws, self.spacing, seed)]
        if model.variation.moves_knots and self.plots is not None:
            averaged, estimates = averaged_estimate(model, draws, sources[0], self.plots)
            return [SamplePaths(sources[0], estimates, averaged)]
        surfaces: list[Surfaces] = [sources[0]]
        if coupling is not None:
            sources.append(FourierFeatures(model, draws, self.spacing, coupling.own_seed))
            surfaces.append(Blend(sources[0], sources[1], coupling.weights))
        conditioning = _BY_VARIATION.get(type(model.variation), Conditioning)(model, draws, times, surfaces, sources)
        corrections = conditioning.without_plots() if self.plots is None else conditioning.given(self.plots)
        if residual_type(model).is_absorbed:
            corrections = conditioning.with_forecasts(corrections, at_times)
        return [
            SamplePaths(correction.surfaces or at_time, _corrected(own_draws, correction), model)
            for at_time, own_draws, correction in zip(surfaces, at_times, corrections, strict=True)
        ]


def _corrected(draws: Draws, correction: Correction) -> Draws:
    effects = effects_of(draws) + correction.absorbed
    layers, beta = np.split(effects, [effects.shape[1] - draws.beta.shape[1]], axis=1)
    of_processes, of_entries = np.split(correction.at_knots, [len(draws.processes)])
    layers = layers - draws.mixed(of_processes).reshape(-1, len(draws)).T
    values = draws.unmixed(layers.reshape(len(draws), draws.layer_count, -1))
    processes = [replace(process, knot_values=values[:, k]) for k, process in enumerate(draws.processes)]
    pairs = zip(draws.entries, of_entries, strict=True)
    entries = [replace(entry, knot_values=entry.knot_values - at_knots.T) for entry, at_knots in pairs]
    return replace(draws, beta=beta, processes=processes, entries=entries)


def match_moments(linear: Array, means: Array, loads: Array) -> None:
    """Shift and scale joint draws in place, so that each site has the mean and the variance that the map has there.

    `linear` is (predictors, sites, draws), and `means` and `loads` are the map's `LinearPredictors.moments`. The
    modified process is fitted to what its knots have not absorbed, so the simulated variance alone would be too low.
    """
    noise_variances = np.einsum("kjnd,kjnd->jn", loads, loads)[..., None] / means.shape[2]
    variances = means.var(axis=2, keepdims=True) + noise_variances
    linear -= linear.mean(axis=2, keepdims=True)
    linear *= np.sqrt(variances / np.maximum(np.square(linear).mean(axis=2, keepdims=True), 1e-30))
    linear += means.mean(axis=2, keepdims=True)
