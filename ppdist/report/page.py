"""One HTML page that holds all its pictures, and runs no script."""

import warnings
from dataclasses import dataclass
from importlib import resources
from typing import Any

import jinja2
import pandas as pd

import ppdist
from ppdist.assess.scoreboard import Validation
from ppdist.errors import InputError, printable
from ppdist.io.files.location import Location, PathLike
from ppdist.io.files.results import destination_file
from ppdist.io.posterior import Posterior, stored_fit
from ppdist.io.stores.posterior_store import StoredFit
from ppdist.report import figures, sections
from ppdist.report.map_figure import ThinnedMap, read_map
from ppdist.report.tables import TextTable, number_text, read_totals

_MARK = b'<meta name="generator" content="ppdist'  # by which an earlier report is known
_MARK_WITHIN = 1000  # bytes from the start of the file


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
    posterior
        What `fit` returned, or the path or URL of its store.
    path
        The path or URL of the page, ending in ``.html``.
    validation
        What `validate` returned for this fit. Without it, the page has no scores.
    map
        The store or GeoTIFF of a map of this fit, to show as a picture.
    totals
        The table that `predict_totals` returned for this fit, or the CSV file that ``ppdist totals`` wrote.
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
    report = Report.of(posterior, path, map, totals, overwrite=overwrite)
    if not isinstance(validation, Validation | None):
        raise InputError(f"validation must be what ppdist.validate returns, not a {type(validation).__name__}.")
    report.write(validation)


@dataclass(frozen=True)
class Report:
    """The inputs of a report that are quick to read and check, so that a mistake shows before a long validation."""

    fit: StoredFit
    location: Location
    mapped: ThinnedMap | None
    totals: pd.DataFrame | None

    @classmethod
    def of(cls, posterior: Any, path: PathLike, mapped: PathLike | None, totals: Any, *, overwrite: bool) -> "Report":
        fit = stored_fit(posterior)
        return cls(
            fit=fit,
            location=destination_file(path, (".html", ".htm"), overwrite=overwrite, is_ours=_is_report),
            mapped=None if mapped is None else read_map(Location.of(mapped), fit.fingerprint),
            totals=None if totals is None else read_totals(totals, fit),
        )

    def write(self, validation: Validation | None) -> None:
        with figures.plain_text(), warnings.catch_warnings():
            warnings.filterwarnings("ignore", "Glyph")  # a letter that the font lacks is still right in the text
            content = sections.about_fit(self.fit)
            content["validation"] = None if validation is None else sections.about_validation(self.fit, validation)
            content["map"] = None if self.mapped is None else sections.about_map(self.fit, self.mapped)
        content["totals"] = None if self.totals is None else TextTable.of(self.totals)
        page = _template().render(content, version=ppdist.__version__)
        self.location.write(page.encode(errors="backslashreplace"))


def _is_report(file: Location) -> bool:
    return _MARK in (file.read(0, _MARK_WITHIN) or b"")


def _template() -> jinja2.Template:
    """The page's template, which escapes a user's labels and spells out their control characters."""
    environment = jinja2.Environment(autoescape=True, undefined=jinja2.StrictUndefined, trim_blocks=True)
    environment.filters |= {"number": number_text, "share": "{:.0%}".format, "count": "{:,}".format}
    environment.finalize = lambda value: printable(value) if type(value) is str else value
    return environment.from_string((resources.files(__package__) / "page.html").read_text(encoding="utf-8"))
