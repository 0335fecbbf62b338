"""What the page says of a fit, its effects, its validation and its map, as variables of `page.html`."""

import base64
from collections.abc import Sequence
from typing import Any

import numpy as np
import pandas as pd
from matplotlib.figure import Figure

from ppdist.assess.scoreboard import MODEL, Validation
from ppdist.assess.variogram import variograms
from ppdist.core.jit import Array
from ppdist.drawing.style import image_bytes
from ppdist.errors import InputError, warn
from ppdist.io.posterior import Posterior, parameter_draws
from ppdist.io.stores.posterior_store import StoredFit
from ppdist.jobs.effects import effects
from ppdist.report import figures
from ppdist.report.inputs import priors_table
from ppdist.report.map_figure import MapFigures
from ppdist.report.numbers import percent_text
from ppdist.report.tables import TextTable

_SHOWN_DIAGNOSTICS = ("ess_bulk", "rhat")

# Round numbers, beyond which a picture would be crowded.
_MOST_TRACES = 12
_MOST_KNOTS = 5000  # over all the draws of adaptive knots that are shown
_DRAWS_FOR_EFFECTS = 200


def about_fit(fit: StoredFit, summary: pd.DataFrame, notes: Sequence[str]) -> dict[str, Any]:
    """`notes` are those that the checks do not give."""
    model = fit.model
    diagnostics = [column for column in _SHOWN_DIAGNOSTICS if column in fit.method.diagnostics]
    return {
        "model": model,
        "facts": fit.attributes,
        "description": fit.description,
        "observed": _observed_means(fit),
        "notes": notes,
        "crs": model.space.crs and model.space.crs.name,
        "parameters": TextTable.of(summary[["mean", "sd", "q2.5", "q50", "q97.5", *diagnostics]].reset_index()),
        "priors": priors_table(fit),
        "places": _places(fit),
        "variogram": None if fit.confidential else _variogram(fit),
        "traces": _traces(fit, summary) if diagnostics else None,  # independent draws have no order to show
    }


def _observed_means(fit: StoredFit) -> dict[str, float]:
    """Those of the outcomes, unless they are classes."""
    if fit.model.family.classes:
        return {}
    if fit.confidential:
        return {record["name"]: record["observed"] for record in fit.attributes.get("plot_means", [])}
    return {name: float(np.nanmean(values)) for name, values in fit.columns.observed_by_label(fit.model).items()}


def _traces(fit: StoredFit, summary: pd.DataFrame) -> str:
    """Those of the parameters with the fewest effective draws."""
    traced = summary.sort_values("ess_bulk").index[:_MOST_TRACES]
    return _data_url(figures.traces({name: own for name, own in parameter_draws(fit).items() if name in traced}))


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


def about_effects(fit: StoredFit, units: str | None) -> dict[str, Any] | None:
    if fit.confidential:
        return None
    try:
        found = effects(Posterior(fit), draws=_DRAWS_FOR_EFFECTS)
    except InputError as error:
        warn(f"The report leaves the effects out: {error}")
        return None
    shares = found.variance
    intervals = [f"{percent_text(low)} to {percent_text(high)}" for low, high in shares[["q2.5", "q97.5"]].to_numpy()]
    columns = {"share of the variance": [*map(percent_text, shares["share"])], "95% interval": intervals}
    return {
        "picture": None if found.importance.empty else _data_url(found.plot(units)),
        "variance": TextTable.of_texts(shares.loc[:, :"source"], columns),
    }


def about_validation(fit: StoredFit, validation: Validation, units: str | None) -> dict[str, Any]:
    classes = fit.model.family.scored_classes
    forecasts = {str(name): rows for name, rows in validation.predictions.groupby("outcome", sort=False)}
    scores = validation.scores.loc[:, ~validation.scores.columns.str.endswith("_se")].drop(columns="plots")
    section = {
        "design": validation.design,
        "seen": validation._seen,
        "classes": bool(classes),
        "score": "the quadratic (Brier) score" if classes else "CRPS",
        "outcomes": [_compared(name, validation, "quadratic" if classes else "crps") for name in forecasts],
        "scores": TextTable.of(scores.reset_index("outcome", drop=len(forecasts) == 1).reset_index()),
        "calibration": _data_url(figures.calibration(forecasts, classes)),
    }
    if validation.confusion is None:
        section["scatter"] = _data_url(figures.observed_against_predicted(forecasts, units))
    else:
        confusion = validation.confusion.rename(columns="as {}".format).reset_index()
        section["confusion"] = TextTable.of(confusion, keep_names=True)
    return section


def _compared(outcome: str, validation: Validation, score: str) -> dict[str, Any]:
    """The model's scores for one outcome, with its gain in one of them over the best other method."""
    scores = validation.scores.loc[outcome]
    found = scores.loc[MODEL].to_dict() | {"outcome": outcome, "plots": int(scores.at[MODEL, "plots"]), "rival": None}
    losses = scores[score].abs()  # the quadratic score is minus a loss
    if len(losses) > 1:
        rival = losses.drop(MODEL).idxmin()
        unit = max(losses[rival], 1e-300)
        error = validation.differences.at[(outcome, rival), f"{score}_se"]
        found |= {"rival": rival, "gain": 1 - losses[MODEL] / unit, "gain_se": error / unit}
    return dict(found)


def about_map(drawing: MapFigures) -> dict[str, Any]:
    applicability = drawing.applicability()
    pictures = {"picture": _data_url(drawing.prediction()), "applicability": applicability and _data_url(applicability)}
    return drawing.map.attributes | pictures


def _data_url(figure: Figure) -> str:
    return "data:image/png;base64," + base64.b64encode(image_bytes(figure)).decode()
