"""One HTML page that holds all its pictures, and runs no script."""

import base64
import warnings
from collections.abc import Sequence
from dataclasses import dataclass
from importlib import resources
from typing import Any

import jinja2
import numpy as np
import pandas as pd
from matplotlib.figure import Figure

import ppdist
from ppdist.assess.scoreboard import MODEL, Validation
from ppdist.assess.variogram import variograms
from ppdist.errors import InputError, printable, warn
from ppdist.inference.diagnostics import AT_A_BOUND
from ppdist.io.files.location import Location, PathLike
from ppdist.io.files.results import HEADLINE_TOTALS, destination_file
from ppdist.io.posterior import Posterior, parameter_draws, stored_fit
from ppdist.io.stores.posterior_store import StoredFit
from ppdist.io.tables.delimited import read_delimited
from ppdist.jobs.summing.table import FIT_ID, fit_id_of
from ppdist.report import figures
from ppdist.report.map_figure import draw_map, read_map

_MARK = b'<meta name="generator" content="ppdist'
_MOST_ROWS, _MOST_TRACES, _MOST_KNOTS = 500, 12, 5000
_HEADINGS = {
    "rmse": "RMSE",
    "mae": "MAE",
    "crps": "CRPS",
    "zero_one": "share right",
    "sd": "SD",
    "q2.5": "2.5%",
    "q50": "median",
    "q97.5": "97.5%",
    "ess_bulk": "effective draws",
    "rhat": "R-hat",
    "total_q2.5": "total: 2.5%",
    "total_q97.5": "total: 97.5%",
    "mean_q2.5": "mean: 2.5%",
    "mean_q97.5": "mean: 97.5%",
}
_SHARES = ("coverage", "zero_one", "mapped_share")


def write_report(
    posterior: Posterior | PathLike,
    path: PathLike,
    *,
    validation: Validation | None = None,
    map: PathLike | None = None,
    totals: pd.DataFrame | PathLike | None = None,
    overwrite: bool = False,
) -> None:
    """Write one self-contained HTML page on a fit. It shows where the plots are, unless the fit is confidential.

    Parameters
    ----------
    validation
        What `validate` returned for this fit.
    map, totals
        The store or GeoTIFF of a map of it, and the table or CSV file of its totals.
    overwrite
        Needed to replace any file but an earlier report.
    """
    report = Report.of(posterior, path, map, totals, overwrite=overwrite)
    if not isinstance(validation, Validation | None):
        raise InputError(f"validation must be what ppdist.validate returns, not a {type(validation).__name__}.")
    report.write(validation)


@dataclass(frozen=True)
class Report:
    """All that is quick to read and check."""

    fit: StoredFit
    location: Location
    mapped: Any
    totals: pd.DataFrame | None

    @classmethod
    def of(cls, posterior: Any, path: PathLike, mapped: PathLike | None, totals: Any, *, overwrite: bool) -> "Report":
        fit = stored_fit(posterior)
        location = destination_file(
            path, (".html", ".htm"), overwrite=overwrite, is_ours=lambda file: _MARK in (file.read(0, 1000) or b"")
        )
        layers = None if mapped is None else read_map(Location.of(mapped), fit.fingerprint)
        return cls(fit, location, layers, None if totals is None else _totals(totals, fit))

    def write(self, validation: Validation | None) -> None:
        with figures.plain_text(), warnings.catch_warnings():
            warnings.filterwarnings("ignore", "Glyph")  # a letter that the font lacks is still right in the text
            content = _about_fit(self.fit) | _about_validation(self.fit, validation)
            if self.mapped is not None:
                layers, grid, facts = self.mapped
                content["map"] = facts | {"picture": _picture(draw_map(layers, grid, self.fit.model.family.classes))}
        content["totals"] = None if self.totals is None else _table(self.totals)
        environment = jinja2.Environment(autoescape=True, undefined=jinja2.StrictUndefined, trim_blocks=True)
        environment.filters |= {"number": _number, "share": "{:.0%}".format, "count": "{:,}".format}
        environment.finalize = lambda value: printable(value) if type(value) is str else value
        template = environment.from_string((resources.files(__package__) / "page.html").read_text(encoding="utf-8"))
        page = template.render({"map": None, "version": ppdist.__version__} | content)
        self.location.write(page.encode(errors="backslashreplace"))


def _totals(given: Any, fit: StoredFit) -> pd.DataFrame:
    """Read and check a table of totals of this fit, and keep the columns that the page shows."""
    wanted = list(HEADLINE_TOTALS)
    table = (
        given if isinstance(given, pd.DataFrame) else read_delimited(Location.of(given), None, [("area", "total")])[0]
    )
    if not {*wanted, "area_unit"} <= {*table.columns}:
        raise InputError("The totals must be a table that 'ppdist totals' wrote.")
    if table.empty:
        raise InputError("The totals have no rows.")
    if FIT_ID not in table:
        warn(
            f"The totals have no column {FIT_ID}, so nothing shows that they are of this fit. Make sure that they are."
        )
    elif (table[FIT_ID] != fit_id_of(fit)).any():
        name = "The table of totals" if table is given else Location.of(given).name
        raise InputError(f"{name} is of another fit than {fit.store.location}. Run 'ppdist totals' on this one.")
    names = table.iloc[:, : table.columns.get_loc("area")].fillna("").astype(str)
    if table is not given:  # without the apostrophe that keeps a spreadsheet from running them
        names = names.replace(r"^'(?= *[-=+@])", "", regex=True).rename(columns=lambda name: name.removeprefix("'"))
    numbers = table[wanted].apply(pd.to_numeric, errors="coerce")
    numbers = numbers.rename(columns={"area": f"area ({table['area_unit'].iloc[0]})"})
    cautions = table.iloc[:, names.shape[1] :].filter(["caution"]).fillna("").astype(str)
    return pd.concat([names, numbers, cautions.loc[:, (cautions != "").any()]], axis=1)


def _about_fit(fit: StoredFit) -> dict[str, Any]:
    model, posterior, mcmc = fit.model, Posterior(fit), fit.attributes["method"] == "mcmc"
    summary = posterior.summary()[["mean", "sd", "q2.5", "q50", "q97.5", *["ess_bulk", "rhat"] * mcmc]]
    plots = None if fit.confidential else fit.columns.coordinates(model)
    knots, crs = model.knots[:, : model.knots.shape[1] * model.process.chooses_knots], model.space.crs
    if model.variation.moves_knots:
        knots = fit.groups["latent"]["knot_draws"].to_numpy().reshape(-1, *model.knots.shape[::-1])
        knots = knots[:: max(knots[..., 0].size // _MOST_KNOTS, 1)].reshape(-1, 2).T
    unit = " (m)" if model.space.geographic or (crs is not None and model.space.metres == 1) else ""
    found = {"model": model, "facts": fit.attributes, "notes": (notes := posterior.notes()), "crs": crs and crs.name}
    found |= {"parameters": _table(summary.reset_index()), "places": None, "variogram": None, "traces": None}
    found["bounded"] = [note for note in notes if AT_A_BOUND in note]  # there may be dozens
    if plots is not None or knots.size:
        found["places"] = _picture(
            figures.knots_over_plots(plots, knots, model.space.geographic, drawn=model.variation.moves_knots)
        )
    if plots is not None:
        found["variogram"] = _picture(figures.variogram(variograms(fit), unit))
    worst = summary.sort_values("ess_bulk") if mcmc else summary
    shown = {name: draws for name, draws in parameter_draws(fit).items() if name in worst.index[:_MOST_TRACES]}
    found["traces"] = _picture(figures.traces(shown))
    return found


def _about_validation(fit: StoredFit, validation: Validation | None) -> dict[str, Any]:
    if validation is None:
        return {"validation": None}
    scores, classes = validation.scores, fit.model.family.scored_classes
    if validation._of != fit.fingerprint:
        raise InputError("The validation is of another fit. Validate this one, or report on that.")
    forecasts, verdicts = {str(name): rows for name, rows in validation.predictions.groupby("outcome", sort=False)}, []
    for outcome in forecasts:
        own, rivals = scores.loc[outcome].loc[MODEL], scores.loc[outcome].drop(MODEL)
        losses = -scores.loc[outcome]["quadratic"] if classes else scores.loc[outcome]["crps"]
        verdict = own.to_dict() | {"outcome": outcome, "plots": int(own["plots"]), "rival": None}
        if len(rivals):
            verdict |= {
                "rival": (best := losses.drop(MODEL).idxmin()),
                "gain": 1 - losses[MODEL] / max(losses[best], 1e-300),
            }
        if not classes:  # by more than chance would explain
            verdict["narrow"] = own["coverage"] < 0.93 - 2 * (0.95 * 0.05 / own["plots"]) ** 0.5
        verdicts.append(verdict)
    found = {"design": validation.design, "seen": validation._seen, "verdicts": verdicts, "classes": bool(classes)}
    found |= {"scores": _table(scores.reset_index()), "calibration": _picture(figures.calibration(forecasts, classes))}
    if validation.confusion is None:
        return {"validation": found | {"scatter": _picture(figures.observed_against_predicted(forecasts))}}
    confusion = validation.confusion.rename(columns="as {}".format).reset_index()
    return {"validation": found | {"confusion": _table(confusion, headings={})}}


def _picture(figure: Figure) -> str:
    return "data:image/png;base64," + base64.b64encode(figures.png(figure)).decode()


def _table(frame: pd.DataFrame, headings: dict[str, str] = _HEADINGS) -> dict[str, Any]:
    """Cells as text, with whether each column holds numbers."""
    columns = [frame.iloc[:_MOST_ROWS, number] for number in range(frame.shape[1])]
    numeric = [pd.api.types.is_numeric_dtype(each) for each in columns]
    cells: list[Sequence[str]] = [
        [*map("{:.1%}".format if each.name in _SHARES else "{:.3f}".format if each.name == "rhat" else _number, each)]
        if number
        else [*map(str, each)]
        for each, number in zip(columns, numeric, strict=True)
    ]
    names = [
        headings.get(each.name, str(each.name).replace("_", " ")) if number and headings else str(each.name)
        for each, number in zip(columns, numeric, strict=True)
    ]
    return {
        "names": names,
        "numeric": numeric,
        "rows": [*zip(*cells, strict=True)],
        "more": max(len(frame) - _MOST_ROWS, 0),
    }


def _number(value: float) -> str:
    if np.isnan(value):
        return ""
    return f"{value:,.0f}" if 100 <= abs(value) < 1e15 or isinstance(value, int) else f"{value:#.3g}".rstrip(".")
