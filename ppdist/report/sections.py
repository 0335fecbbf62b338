"""What the page says of a fit, of its validation and of its map. Each function gives variables of `page.html`."""

import base64
from typing import Any

import pandas as pd
from matplotlib.figure import Figure

from ppdist.assess.scoreboard import MODEL, Validation
from ppdist.assess.variogram import variograms
from ppdist.core.jit import Array
from ppdist.errors import InputError
from ppdist.inference.diagnostics import AT_A_BOUND
from ppdist.io.posterior import Posterior, parameter_draws
from ppdist.io.stores.posterior_store import StoredFit
from ppdist.model.spec import MODEL_OPTIONS
from ppdist.options import functions
from ppdist.options.spelling import flag_spellings, respell
from ppdist.report import figures
from ppdist.report.map_figure import ThinnedMap, draw_map
from ppdist.report.tables import TextTable

_FIT_FLAGS = flag_spellings([*functions.FIT, *MODEL_OPTIONS])  # a note advises how to fit again
_SHOWN_DIAGNOSTICS = ("ess_bulk", "rhat")

# Round numbers, beyond which a picture would be crowded.
_MOST_TRACES = 12
_MOST_KNOTS = 5000  # over all the draws of adaptive knots that are shown
_LEAST_COVERAGE = 0.93  # a 95% interval is called too narrow if it holds clearly less than this: a round allowance


def about_fit(fit: StoredFit) -> dict[str, Any]:
    model = fit.model
    posterior = Posterior(fit)
    diagnostics = [column for column in _SHOWN_DIAGNOSTICS if column in fit.method.diagnostics]
    summary = posterior.summary()[["mean", "sd", "q2.5", "q50", "q97.5", *diagnostics]]
    traced = (summary.sort_values("ess_bulk") if "ess_bulk" in summary else summary).index[:_MOST_TRACES]
    traces = {name: draws for name, draws in parameter_draws(fit).items() if name in traced}
    notes = [respell(note, _FIT_FLAGS) for note in posterior.notes()]
    return {
        "model": model,
        "facts": fit.attributes,
        "method": fit.method,
        "notes": notes,
        "bounded": [note for note in notes if AT_A_BOUND in note],  # set apart, because there may be dozens
        "crs": model.space.crs and model.space.crs.name,
        "parameters": TextTable.of(summary.reset_index()),
        "places": _places(fit),
        "variogram": None if fit.confidential else _variogram(fit),
        "traces": _data_url(figures.traces(traces)),
    }


def _places(fit: StoredFit) -> str | None:
    """The picture of the plots and the knots, if either may be shown."""
    model = fit.model
    plots = None if fit.confidential else fit.columns.coordinates(model)
    knots = _shown_knots(fit)
    if plots is None and not knots.size:
        return None
    return _data_url(figures.knots_over_plots(plots, knots, model.space.geographic, drawn=fit.knot_draws is not None))


def _shown_knots(fit: StoredFit) -> Array:
    """The (2, n) fixed knots, or those of some draws of adaptive ones. Knots that are the plots are not shown."""
    model = fit.model
    draws = fit.knot_draws
    if draws is None:
        return model.knots if model.process.chooses_knots else model.knots[:, :0]
    count = model.knots.shape[1]
    return draws[:: max(len(draws) * count // _MOST_KNOTS, 1)].reshape(-1, 2).T


def _variogram(fit: StoredFit) -> str:
    space = fit.model.space
    in_metres = space.geographic or (space.crs is not None and space.metres == 1)
    return _data_url(figures.variogram(variograms(fit), " (m)" if in_metres else ""))


def about_validation(fit: StoredFit, validation: Validation) -> dict[str, Any]:
    if validation._of != fit.fingerprint:
        raise InputError("The validation is of another fit. Validate this one, or report on that.")
    classes = fit.model.family.scored_classes
    forecasts = {str(name): rows for name, rows in validation.predictions.groupby("outcome", sort=False)}
    section = {
        "design": validation.design,
        "seen": validation._seen,
        "classes": bool(classes),
        "verdicts": [_verdict(name, validation.scores.loc[name], of_classes=bool(classes)) for name in forecasts],
        "scores": TextTable.of(validation.scores.reset_index()),
        "calibration": _data_url(figures.calibration(forecasts, classes)),
    }
    if validation.confusion is None:
        section["scatter"] = _data_url(figures.observed_against_predicted(forecasts))
    else:
        confusion = validation.confusion.rename(columns="as {}".format).reset_index()
        section["confusion"] = TextTable.of(confusion, keep_names=True)
    return section


def _verdict(outcome: str, scores: pd.DataFrame, *, of_classes: bool) -> dict[str, Any]:
    """The model's scores for one outcome, with its gain over the best simpler method. `scores` has a row for each."""
    of_model = scores.loc[MODEL]
    verdict = of_model.to_dict() | {"outcome": outcome, "plots": int(of_model["plots"]), "rival": None}
    losses = -scores["quadratic"] if of_classes else scores["crps"]
    if len(losses) > 1:
        rival = losses.drop(MODEL).idxmin()
        verdict["rival"] = rival
        verdict["gain"] = 1 - losses[MODEL] / max(losses[rival], 1e-300)
    if not of_classes:
        standard_error = (0.95 * 0.05 / of_model["plots"]) ** 0.5
        verdict["narrow"] = of_model["coverage"] < _LEAST_COVERAGE - 2 * standard_error
    return verdict


def about_map(fit: StoredFit, thinned: ThinnedMap) -> dict[str, Any]:
    return thinned.attributes | {"picture": _data_url(draw_map(thinned, fit.model.family.classes))}


def _data_url(figure: Figure) -> str:
    return "data:image/png;base64," + base64.b64encode(figures.png(figure)).decode()
