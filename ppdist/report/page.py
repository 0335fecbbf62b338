"""One HTML page that holds all its pictures, and runs no script."""

from collections.abc import Mapping
from dataclasses import dataclass, replace
from importlib import resources
from typing import Any

import jinja2
import numpy as np
import pandas as pd
import xarray as xr

import ppdist
from ppdist.assess.scoreboard import Validation
from ppdist.drawing.style import plain_text
from ppdist.errors import InputError, printable
from ppdist.io import provenance
from ppdist.io.files.location import Location, PathLike
from ppdist.io.files.results import destination_file
from ppdist.io.posterior import Posterior, stored_fit
from ppdist.io.stores.posterior_store import StoredFit
from ppdist.io.vectors.polygons import Polygons
from ppdist.jobs.self_checks import check_facts
from ppdist.model.spec import MODEL_OPTIONS
from ppdist.options import functions
from ppdist.options.spelling import flag_spellings, respell
from ppdist.report import inputs, sections
from ppdist.report.map_figure import MapFigures
from ppdist.report.numbers import number_text, percent_text
from ppdist.report.thinned_map import read_map
from ppdist.report.totals import Totals
from ppdist.report.verdict import verdict_on

# How the page spells the options that its advice names.
_FLAGS = flag_spellings([*functions.REPORT, *functions.TOTALS, *functions.MAP, *functions.FIT, *MODEL_OPTIONS])
_MARK = b'<meta name="generator" content="ppdist'  # by which an earlier report is known
_MARK_WITHIN = 1000  # bytes from the start of the file


def write_report(
    posterior: Posterior | PathLike,
    path: PathLike,
    *,
    validation: Validation | None = None,
    map: xr.Dataset | PathLike | None = None,
    totals: pd.DataFrame | PathLike | None = None,
    zones: Any = None,
    units: str | None = None,
    overwrite: bool = False,
) -> None:
    """Write one self-contained HTML page on a fit, which opens with a verdict on whether its results can be used.

    It shows where the plots are, unless the fit is confidential.

    Parameters
    ----------
    posterior
        What `fit` returned, or the path or URL of its store.
    path
        The path or URL of the page, ending in ``.html``.
    validation
        What `validate` returned for this fit. Without it, the page has no scores.
    map
        What `predict_raster` returned for this fit, or its store or GeoTIFF, to show as a picture.
    totals
        The table that `predict_totals` returned for this fit, or the CSV file that ``ppdist totals`` wrote.
    zones
        Polygons to outline on the map: a file, a GeoDataFrame or a Shapely geometry.
    units
        The response's units, such as ``"t/ha"``. Totals are then in tonnes.
    overwrite
        Whether to replace a file that is not an earlier report.

    Returns
    -------
    None
        The page is written to `path`.

    Examples
    --------
    >>> import numpy as np, pandas as pd, ppdist
    >>> rng = np.random.default_rng(0)
    >>> plots = pd.DataFrame(rng.uniform(0, 1000, (40, 3)), columns=["x", "y", "elev"])
    >>> plots["height"] = 10 + plots["elev"] / 100 + 2 * np.sin(plots["x"] / 100) + rng.normal(0, 0.5, 40)
    >>> model = ppdist.Model("height ~ elev", knots=25)
    >>> posterior = ppdist.fit(model, plots, crs="EPSG:32633", method="laplace", draws=100)
    >>> ppdist.write_report(posterior, "report.html")
    >>> from pathlib import Path
    >>> "Report on height" in Path("report.html").read_text(encoding="utf-8")
    True
    """
    report = Report.of(posterior, path, map, totals, zones, units, overwrite=overwrite)
    if not isinstance(validation, Validation | None):
        raise InputError(f"validation must be what ppdist.validate returns, not a {type(validation).__name__}.")
    report.write(validation)


@dataclass(frozen=True)
class Report:
    """The inputs of a report that are quick to read and check, so that a mistake shows before a long validation."""

    fit: StoredFit
    location: Location
    drawing: MapFigures | None
    totals: Totals | None
    units: str | None
    arguments: dict[str, Any]  # of the command that makes it again

    @classmethod
    def of(
        cls, posterior: Any, path: PathLike, mapped: Any, totals: Any, zones: Any, units: Any, *, overwrite: bool
    ) -> "Report":
        fit = stored_fit(posterior)
        location = destination_file(path, (".html", ".htm"), overwrite=overwrite, is_ours=_is_report)
        if not isinstance(units, str | None):
            raise InputError(f"`units=` must be text, such as 't/ha', not a {type(units).__name__}.")
        if zones is not None and mapped is None:
            raise InputError("`zones=` are outlined on the map, so give `map=` too.")
        table = None if totals is None else Totals.read(totals, fit, units)
        drawing = None if mapped is None else _drawing(fit, mapped, zones, table, units)
        given = {"map": drawing and provenance.MAP, "totals": table and provenance.TOTALS, "zones": zones}
        arguments = given | {"units": units, "path": location.name}
        return cls(_with_checks(fit), location, drawing, table, units, arguments)

    def write(self, validation: Validation | None, validated_by: Mapping[str, Any] | None = None) -> str:
        """Return the verdict's headline. `validated_by` has the arguments of the validation, if they are known."""
        fit = self.fit
        if validation is not None and validation._of != fit.fingerprint:
            raise InputError("The validation is of another fit. Validate this one, or report on that.")
        posterior = Posterior(fit)
        summary = posterior.summary()
        map_facts = None if self.drawing is None else self.drawing.map.attributes
        verdict = verdict_on(fit, summary, validation, map_facts, self.totals)
        notes = [note for note in posterior.notes() if not any(note in check.finding for check in verdict.checks)]
        with plain_text():
            content = sections.about_fit(fit, summary, notes)
            content["effects"] = sections.about_effects(fit, self.units)
            content["validation"] = validation and sections.about_validation(fit, validation, self.units)
            content["map"] = self.drawing and sections.about_map(self.drawing)
        content["totals"] = self.totals and {
            "of_model": self.totals.of_model(),
            "of_survey": self.totals.of_survey(),
            "design": self.totals.design,
        }
        content["columns"] = inputs.columns_table(fit, (map_facts or {}).get("covariates", {}))
        content["commands"] = self._commands(validated_by or {"validated": validation is not None})
        page = _template().render(content, verdict=verdict, units=self.units, version=ppdist.__version__)
        self.location.write(page.encode(errors="backslashreplace"))
        return verdict.headline

    def _commands(self, validated_by: Mapping[str, Any]) -> list[str]:
        """The commands that make the fit, the map, the totals and this page, as far as they are known."""
        arguments = provenance.recorded(functions.REPORT, {**self.arguments, **validated_by})
        commands = [
            inputs.fit_command(self.fit),
            self.drawing and inputs.map_command(self.drawing.map.attributes),
            self.totals and self.totals.command and self.totals.command,
            provenance.command_of(f"report {provenance.FIT}", functions.REPORT, arguments),
        ]
        return [command for command in commands if command]


def _with_checks(fit: StoredFit) -> StoredFit:
    """A store that lacks the results of a fit's checks is checked now, if it has its plots."""
    if "plot_means" in fit.attributes or fit.confidential:
        return fit
    return replace(fit, attributes=fit.attributes | check_facts(fit.model, fit.draws, fit.columns))


def _drawing(fit: StoredFit, mapped: Any, zones: Any, totals: Totals | None, units: str | None) -> MapFigures:
    """Zones are named by the first column of the totals, if they have that."""
    thinned = read_map(mapped, fit.fingerprint)
    if zones is None:
        return MapFigures(thinned, fit.model.family.classes, units, np.empty(0, object), [])
    polygons = Polygons.of(zones, "The zones")
    if polygons is None:
        raise InputError("`zones=` must be polygons, to be outlined on the map. A raster of zones cannot be.")
    column = next(iter(totals.names.columns), None) if totals else None
    names = polygons.frame[column].astype(object).fillna("").map(str).tolist() if column in polygons.frame else []
    return MapFigures(thinned, fit.model.family.classes, units, polygons.placed(thinned.grid), names)


def _is_report(file: Location) -> bool:
    return _MARK in (file.read(0, _MARK_WITHIN) or b"")


def _template() -> jinja2.Template:
    """The page's template, which escapes a user's labels and spells out their control characters."""
    environment = jinja2.Environment(autoescape=True, undefined=jinja2.StrictUndefined, trim_blocks=True)
    environment.filters |= {"number": number_text, "share": "{:.0%}".format, "count": "{:,}".format}
    environment.filters |= {"percent": percent_text, "flags": lambda message: respell(message, _FLAGS)}
    environment.finalize = lambda value: printable(value) if type(value) is str else value
    return environment.from_string((resources.files(__package__) / "page.html").read_text(encoding="utf-8"))
