"""What the map would say at the plots of its zones if they had been left out of the fit, a fold at a time."""

from collections.abc import Sequence
from dataclasses import replace
from functools import partial
from typing import Any

import numpy as np

from ppdist import defaults
from ppdist.core.jit import Array
from ppdist.core.linalg import blas
from ppdist.errors import InputError, quietly, warn
from ppdist.inference.stages import Codec, Stages
from ppdist.io.stores.posterior_store import StoredFit
from ppdist.io.tables.table import Table
from ppdist.jobs.fitting.running import fit_in_task
from ppdist.jobs.scoring.folds import dealt
from ppdist.jobs.scoring.refits import model_for_refit
from ppdist.jobs.summing.survey_plots import ZonePlots
from ppdist.model.spec import Model
from ppdist.prediction.choice import predictor_of
from ppdist.prediction.draws import Draws
from ppdist.prediction.interpolation.snapping import with_few_kernels
from ppdist.prediction.outputs.extras import Extras
from ppdist.prediction.request import PredictionRequest
from ppdist.prepare.plots.plot_table import table_of_columns
from ppdist.prepare.plots.preparation import prepare

# These round numbers leave an error in a prediction that is far below its residual.
_DRAWS = 200
_NODES = 4  # of the kernel's parameters


def held_out_means(
    request: PredictionRequest, fit: StoredFit, targets: Sequence[ZonePlots], seed: int, stages: Stages
) -> list[Array]:
    """The (labels, pairs) means for each of the `targets`. Where a fold cannot predict one, the whole fit does."""
    quantity = request.needs.same_mean_as or request.quantity
    request = replace(request, quantity=quantity, extras=Extras(), times=(), change=False)
    folds = dealt(fit.held_out_together, defaults.FOLDS, seed)
    plots = table_of_columns(fit.model, fit.columns)
    model = model_for_refit(fit, spatial=True)
    method = "mcmc" if fit.model.variation.needs_mcmc else "laplace"
    needed = np.unique(np.concatenate([folds[own.plots] for own in targets]))
    tasks = {}
    for fold in needed:
        held = [own.take(folds[own.plots] == fold) for own in targets]
        tasks[f"folds/{fold}"] = partial(_without_fold, model, plots.rows(folds != fold), method, request, held, seed)

    found = [np.full((request.description.size, len(own.plots)), np.nan) for own in targets]
    for fold, by_target in zip(needed, stages.run_with_meter("Cross-validating", tasks, _CODEC), strict=True):
        for means, own, values in zip(found, targets, by_target, strict=False):
            means[:, folds[own.plots] == fold] = values
    gaps = [np.isnan(means).any(axis=0) for means in found]
    lacking = np.unique(np.concatenate([own.plots[flags] for own, flags in zip(targets, gaps, strict=True)]))
    if len(lacking):
        warn(
            f"{len(lacking):,} plots cannot be predicted without their own fold, as with a rare level or class. The "
            "assisted estimates take their residuals from the whole fit, which makes those errors a little too small."
        )
        of_whole = _means(request, request, fit.draws, [*map(ZonePlots.take, targets, gaps)], seed)
        for means, flags, values in zip(found, gaps, of_whole, strict=True):
            means[:, flags] = values
    return found


def _without_fold(
    model: Model, training: Table, method: str, request: PredictionRequest, held: Sequence[ZonePlots], seed: int
) -> list[Array]:
    """The list is empty if the other plots cannot be fitted."""
    with quietly():
        try:
            fit = fit_in_task(prepare(model, training), method, _DRAWS, seed)
        except InputError:
            return []
        return _means(request, replace(request, model=fit.model), fit.draws, held, seed)


def _means(
    wanted: PredictionRequest, request: PredictionRequest, draws: Draws, targets: Sequence[ZonePlots], seed: int
) -> list[Array]:
    """The means of the `wanted` labels. A class that the `request` lacks has the probability zero."""
    labels = [wanted.description.labels.index(label) for label in request.description.labels] or [0]
    found = []
    with blas.one_thread():
        draws = with_few_kernels(draws.thin(min(_DRAWS, len(draws))), _NODES)
        predictor = predictor_of(request, draws, _DRAWS, seed=seed, exact=True)
        for own in targets:
            sites = own.sites(request)
            defined = np.flatnonzero(sites.defined)
            means = np.full((wanted.description.size, len(sites)), np.nan)
            if len(defined):
                means[:, defined] = 0
                means[np.ix_(np.array(labels), defined)] = predictor.means_and_sds(sites[defined])[0]
            found.append(means)
    return found


def _encode(by_target: list[Array]) -> list[Any]:
    return [np.where(np.isfinite(means), means, None).tolist() for means in by_target]  # type: ignore[call-overload]


def _decode(record: list[Any]) -> list[Array]:
    return [np.array(means, np.float64) for means in record]


_CODEC = Codec(_encode, _decode)
