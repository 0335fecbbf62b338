"""The task that tries one candidate model.

The covariance parameters are set to their mode on the whole sample. All else is learned anew without each fold, the
relevances of covariates included.
"""

import threading
from collections import OrderedDict
from collections.abc import Callable, Sequence
from dataclasses import dataclass, field
from functools import partial
from typing import Any

import numpy as np
import pandas as pd

from ppdist.core.jit import Array
from ppdist.core.linalg import blas
from ppdist.errors import InputError, quietly
from ppdist.inference.at_mode import draws_at, mode_of
from ppdist.inference.diagnostics import notes_on_means, notes_on_response
from ppdist.inference.registry import target_of
from ppdist.inference.stages import Codec
from ppdist.inference.targets.target import NUMERICAL_ERRORS
from ppdist.io.files.fingerprint import digest
from ppdist.io.tables.table import Table
from ppdist.jobs.scoring.forecasts import HeldOut, forecast
from ppdist.model.frozen import FrozenModel
from ppdist.model.spec import Model
from ppdist.prediction.checks.plot_means import plot_means
from ppdist.prediction.draws import Draws
from ppdist.prepare.plots.limits import refuse_more_plots
from ppdist.prepare.plots.preparation import Prepared, prepare

# These are round numbers.
_DRAWS = 200  # predictive ones, at each plot
_FITTED_DRAWS = 50  # of the knot values and the coefficients, which those use in turn
_REMEMBERED_FITS = 24
_LEAST_PROBABILITY = 1e-6  # so that one surprise cannot decide

BIASED = "its mean at the plots is biased"
UNSUITED = "it predicts values that the response cannot have"


@dataclass(frozen=True)
class Trial:
    losses: Array  # of each held-out plot, one fold after another. Lower is better, and NaN is for one not scored.
    doubt: str = ""  # `BIASED` or `UNSUITED`, if it is
    failure: str = ""  # why it could not be fitted
    relevances: dict[str, float] = field(default_factory=dict)  # the highest that any term gives to each covariate


def _encode(trial: Trial) -> dict[str, Any]:
    return vars(trial) | {"losses": [float(f"{loss:.7g}") if np.isfinite(loss) else None for loss in trial.losses]}


def _decode(record: dict[str, Any]) -> Trial:
    return Trial(np.array(record["losses"], np.float64), record["doubt"], record["failure"], record["relevances"])


TRIAL_CODEC = Codec(_encode, _decode)


def try_model(model: Model, plots: Table, folds: Sequence[Array], all_plots: int, seed: int) -> Trial:
    """Score a model on folds of `plots`, which may be a sample of a table with `all_plots` rows."""
    try:
        with quietly(), blas.one_thread(), np.errstate(all="ignore"):
            return _scored(model, plots, folds, all_plots, seed)
    except (InputError, *NUMERICAL_ERRORS) as error:
        return Trial(np.full(sum(map(len, folds)), np.nan), failure=str(error) or type(error).__name__)


def _scored(model: Model, plots: Table, folds: Sequence[Array], all_plots: int, seed: int) -> Trial:
    whole = prepare(model, plots)
    for prepared in whole.submodels.values() or [whole]:
        refuse_more_plots(prepared.model, prepared.linked_plots, prepared.sites.shape[1], all_plots / len(plots.frame))
    modes: dict[tuple[str, int], Array] = {}
    facts = {"plot_means": plot_means(whole.model, _fitted(whole, modes, seed), whole.columns, exact=False)}
    doubt = BIASED if notes_on_means(whole.model, facts) else UNSUITED if notes_on_response(whole.model, facts) else ""

    losses = []
    for rows in folds:
        prepared = prepare(model, plots.rows(np.setdiff1d(np.arange(len(plots.frame)), rows)))
        held = HeldOut.of(prepared.model, plots.rows(rows), rows)
        tables = forecast(prepared.model, _fitted(prepared, modes, seed), held, _DRAWS, seed)
        losses.append(_losses(pd.concat(tables), whole).reindex(rows).to_numpy() if tables else rows * np.nan)
    return Trial(np.concatenate(losses), doubt, relevances=_relevances(whole.model))


def _losses(scored: pd.DataFrame, whole: Prepared) -> pd.Series:
    """By row: the CRPS, or minus the log score. Several outcomes each count in units of their own SD."""
    if "log_score" in scored:
        losses = -np.maximum(scored["log_score"], np.log(_LEAST_PROBABILITY))
    elif len(whole.model.designs) == 1:
        losses = scored["crps"]
    else:
        sds = {name: np.nanstd(whole.columns.data[name]) for name in whole.model.loading.outcomes}
        losses = scored["crps"] / scored["outcome"].map(sds)
    return losses.groupby(scored["row"].to_numpy()).mean()


def _relevances(model: FrozenModel) -> dict[str, float]:
    highest: dict[str, float] = {}
    for part in model.submodels.values():
        for name, value in (pair for block in part.penalties.blocks for pair in block.term.relevance.items()):
            highest[name] = max(value, highest.get(name, 0.0))
    return highest


def _fitted(prepared: Prepared, modes: dict[tuple[str, int], Array], seed: int) -> Draws:
    """Draws at the `modes` of each submodel and part. Any that is lacking is sought, and added to those."""
    if not prepared.submodels:
        return _part_fitted(prepared, "", modes, seed)
    return Draws.of_submodels({name: _part_fitted(own, name, modes, seed) for name, own in prepared.submodels.items()})


def _part_fitted(prepared: Prepared, name: str, modes: dict[tuple[str, int], Array], seed: int) -> Draws:
    by_part = []
    for number, (model, plots) in enumerate(zip(prepared.model.parts, prepared.parts, strict=True)):
        marginal = target_of(model, plots).marginal
        key = digest(prepared.inputs, number, seed)
        position = modes.get((name, number))
        if position is None or len(position) != marginal.size:  # a fold may lack a class, or an end of the scale
            position = _remembered(key, partial(mode_of, marginal))
            modes.setdefault((name, number), position)
        rng = np.random.default_rng([seed, number, len(name)])
        by_part.append(_remembered(digest(key, position), partial(draws_at, marginal, position, _FITTED_DRAWS, rng)))
    stored = {
        variable: np.hstack([np.reshape(part[variable], (_FITTED_DRAWS, -1)) for part in by_part])
        for variable in by_part[0]
    }
    return Draws.of(prepared.model, stored, prepared.linked_plots)


_results: OrderedDict[str, Any] = OrderedDict()
_results_lock = threading.Lock()


def _remembered(key: str, compute: Callable[[], Any]) -> Any:
    """A result that this worker may have from another candidate, as it has that of the first of two parts."""
    with _results_lock:
        if key in _results:
            _results.move_to_end(key)
            return _results[key]
    result = compute()
    with _results_lock:
        _results[key] = result
        while len(_results) > _REMEMBERED_FITS:
            _results.popitem(last=False)
    return result
