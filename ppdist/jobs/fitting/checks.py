"""The checks of a new fit against its plots, whose results become attributes of its store."""

from typing import Any

import numpy as np

from ppdist.core.linalg import blas
from ppdist.io.stores.posterior_layout import variables_of
from ppdist.io.stores.posterior_writer import PosteriorWriter
from ppdist.jobs.self_checks import check_facts
from ppdist.model.frozen import FrozenModel
from ppdist.prediction.checks.residual_correlation import neighbour_correlation
from ppdist.prediction.draws import Draws
from ppdist.prepare.plots.preparation import Prepared
from ppdist.solver.basis import missed_share
from ppdist.solver.residuals.registry import residual_of


def check_fit(writer: PosteriorWriter, prepared: Prepared) -> dict[str, Any]:
    """Check the draws that the writer has put in its store."""
    model = writer.model
    variables = variables_of(model, writer.method, writer.sites)
    stored = {variable.name: np.concatenate(writer.store.read(variable.path)) for variable in variables}
    draws = Draws.of(model, stored, prepared.linked_plots)
    return _knot_checks(model, draws, prepared) | check_facts(model, draws, prepared.columns)


def _knot_checks(model: FrozenModel, draws: Draws, prepared: Prepared) -> dict[str, float | None]:
    """Two measures of what fixed knots miss, where that is lost to a map. Each is None where it does not apply."""
    captured = None
    correlation = None
    if model.process.spatial and residual_of(model.process).is_white and not model.variation.moves_knots:
        kernels = [np.median(process.kernel, axis=0) for process in draws.processes]
        sites = prepared.sites[: len(model.knot_points)]
        with blas.one_thread():
            captured = 1 - max(missed_share(model.kernel, model.knot_points, kernel, sites) for kernel in kernels)
            if model.family.is_conjugate and model.variation.has_spatial_variogram:
                correlation = neighbour_correlation(model, draws, prepared.training_data)
    return {"captured_share": captured, "neighbour_correlation": correlation}
