"""The checks that a fit makes of itself, which whatever is predicted from it repeats."""

from typing import Any

from ppdist.core.linalg import blas
from ppdist.errors import warn
from ppdist.inference.diagnostics import notes_on_means
from ppdist.io.stores.posterior_store import StoredFit
from ppdist.model.frozen import FrozenModel
from ppdist.model.training_data import PlotColumns
from ppdist.prediction.checks.plausibility import Plausibility, response_ranges
from ppdist.prediction.checks.plot_means import plot_means
from ppdist.prediction.draws import Draws
from ppdist.prediction.request import PredictionRequest


def check_facts(model: FrozenModel, draws: Draws, columns: PlotColumns) -> dict[str, Any]:
    """The results of the checks, as attributes of the fit's store."""
    with blas.one_thread():
        return {"plot_means": plot_means(model, draws, columns), "response_ranges": response_ranges(model, columns)}


def checked(fit: StoredFit, request: PredictionRequest) -> Plausibility:
    """Warn if the fit's mean is biased, and return the range in which predicted means are plausible.

    A store that lacks the checks' results is checked now, if it has its plots.
    """
    facts = fit.attributes
    if request.is_latent or ("plot_means" not in facts and fit.confidential):
        return Plausibility.of(request, {}, ())
    if "plot_means" not in facts:
        facts = check_facts(fit.model, fit.draws, fit.columns)
    notes = notes_on_means(fit.model, facts)
    for note in notes.values():
        warn(note)
    return Plausibility.of(request, facts["response_ranges"], notes)
