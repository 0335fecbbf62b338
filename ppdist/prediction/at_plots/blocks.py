"""Going through the plots of a model of one part, block by block."""

import math
from collections.abc import Iterator
from dataclasses import replace

import numpy as np

from ppdist.core.jit import Array
from ppdist.model.frozen import FrozenModel
from ppdist.model.observed import Observed
from ppdist.model.process import Process
from ppdist.model.training_data import PlotColumns, TrainingData
from ppdist.prediction.at_plots.block import PlotBlock
from ppdist.prediction.at_plots.gaussian import PROPOSALS, GaussianBlock, LocalCovarianceBlock
from ppdist.prediction.at_plots.linked import LinkedBlock, LinkedOutcome
from ppdist.prediction.at_plots.shared import SharedResidualBlock
from ppdist.prediction.draws import Draws
from ppdist.prediction.mixing import mixing_type
from ppdist.prediction.predictor import Predictor
from ppdist.prediction.request import PredictionRequest
from ppdist.prediction.residuals import residual_type
from ppdist.prediction.sites import Points, Sites
from ppdist.prediction.timed import StepwisePredictor, sampling_predictor

# These are round numbers, which trade accuracy or speed against time or memory.
_NEIGHBOURS = 30  # the plots from which a plot of the full process is kriged
_BLOCK = 200  # the plots whose (plots, draws, outcomes, outcomes) arrays are held at a time


class PlotBlocks:
    """The `columns` are the plots that the model was fitted to."""

    def __init__(self, model: FrozenModel, draws: Draws, columns: PlotColumns, seed: int) -> None:
        self._model, self._draws = _leaving_out(model, draws, columns)
        self._request = PredictionRequest.at_plots(self._model, model.family.expectation)
        self._outcomes = columns.outcomes(model)
        self._sites = _sites_of(self._request, columns)
        self._own_rows = TrainingData.own_rows(self._model, columns.sites(model))
        self._seen = np.array([outcome.seen for outcome in self._outcomes])
        self._values = np.array([_filled(outcome, outcome.values) for outcome in self._outcomes])
        self._trials = np.array([_filled(outcome, outcome.trials) for outcome in self._outcomes])
        predictor = sampling_predictor(self._request, self._draws, seed=seed, exact=False)
        assert isinstance(predictor, Predictor | StepwisePredictor)
        self._predictor = predictor

    def at(self, rows: Array, rng: np.random.Generator) -> Iterator[PlotBlock]:
        """Blocks that cover the plots with these numbers, in any order."""
        if mixing_type(self._model).keeps_layers_normal:
            yield from map(self._with_responses, self._unconditioned(self._sites[rows], rows, self._own_rows[rows]))
            return
        for part in np.array_split(rows, math.ceil(len(rows) / _BLOCK)):
            responses = self._values[:, part], self._seen[:, part]
            yield LocalCovarianceBlock.of(self._proposals(part), *responses, self._draws.nugget, rng)

    def elsewhere(self, others: PlotColumns) -> Iterator[PlotBlock]:
        """Blocks that cover some plots to which the model was not fitted. They are numbered among those."""
        sites = _sites_of(self._request, others)
        return self._unconditioned(sites, np.arange(len(sites)), None)

    def _unconditioned(self, sites: Sites, rows: Array, without: Array | None) -> Iterator[PlotBlock]:
        for members, means, loads in self._predictor.moments(sites, without) if len(rows) else ():
            for start in range(0, len(members), _BLOCK):
                block = slice(start, start + _BLOCK)
                yield PlotBlock(
                    rows[members[block]], means[:, block].astype(np.float64), loads[:, :, block].astype(np.float64)
                )

    def _with_responses(self, block: PlotBlock) -> PlotBlock:
        model = self._model
        rows = block.rows
        if model.family.is_conjugate:
            responses = self._values[:, rows], self._seen[:, rows]
            return GaussianBlock(rows, block.mean, block.loads, *responses, self._draws.nugget)
        variance = np.square(block.loads).sum(axis=0)
        outcomes = []
        for j, (outcome, own) in enumerate(zip(self._outcomes, model.own_parameters.spans, strict=True)):
            family = model.family.of_outcome(j)
            span = model.loading.predictors_of(j)
            noise = None if outcome.noise is None else outcome.noise.take(rows)  # its lone outcome has no gaps
            plots = replace(outcome, values=self._values[j, rows], trials=self._trials[j, rows], noise=noise)
            parameters = self._draws.parameters.T[own]
            outcomes.append(
                LinkedOutcome(family, plots, self._seen[j, rows], block.mean[span], variance[span], parameters)
            )
        return (SharedResidualBlock if model.loading.has_factors else LinkedBlock)(
            rows, block.mean, block.loads, outcomes
        )

    def _proposals(self, rows: Array) -> Iterator[PlotBlock]:
        """Some plots, for one independent value of the local A after another."""
        sites = self._sites[rows]
        for proposal in range(PROPOSALS):
            places = Points.numbered(sites.places.coordinates, rows * PROPOSALS + proposal)
            _, means, loads = zip(*self._predictor.moments(replace(sites, places=places)), strict=True)
            yield PlotBlock(rows, *(np.concatenate(each, axis=-2, dtype=np.float64) for each in (means, loads)))


def _leaving_out(model: FrozenModel, draws: Draws, columns: PlotColumns) -> tuple[FrozenModel, Draws]:
    """The model and draws from which each plot is predicted.

    The full process has a knot at each plot, so a Gaussian one is kriged from the plot's neighbours instead. There is
    no such kriging over time, where the terms stay conditional on the process at the plot itself.
    """
    if not (residual_type(model).vanishes_at_plots and model.family.is_conjugate) or model.clock is not None:
        return model, draws
    model = replace(
        model,
        process=Process("nearest", _NEIGHBOURS),
        knots=model.knots[:, :1].copy(),
        knot_regions=model.knot_regions[:1],
    )
    processes = [replace(process, knot_values=process.knot_values[:, :1]) for process in draws.processes]
    return model, replace(draws, processes=processes, plots=TrainingData.of(model, columns))


def _sites_of(request: PredictionRequest, columns: PlotColumns) -> Sites:
    """The plots as sites. Where an outcome is missing, its design is zero wherever it is not defined."""
    model = request.model
    points = columns.sites(model)
    design = np.nan_to_num(request.design_at(columns.data, points.shape[1]), posinf=0, neginf=0)
    places = Points.numbered(points[: model.space.axes])
    regions_or_times = points[-1] if len(points) > model.space.axes else None
    return Sites.of(model, places, design, np.ones(len(places)), regions_or_times)


def _filled(outcome: Observed, values: Array) -> Array:
    """An outcome's values at all plots. A gap gets the first plot's, which any family can evaluate."""
    return np.where(outcome.seen, outcome.at_all_plots(values), values[0])
