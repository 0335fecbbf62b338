"""The arguments of `Model` that describe a stored fit, so that the same model can be fitted to other plots."""

from typing import Any

import pandas as pd

from ppdist.io.stores.model_codec import encode_kernel
from ppdist.io.stores.posterior_store import StoredFit
from ppdist.model.frozen import FrozenModel


def model_arguments(fit: StoredFit) -> dict[str, Any]:
    """Every argument of `Model`, by name.

    Fixed knots come back as coordinates, since they depend only on where the plots are. Priors come back as the user
    gave them, so that the default ones are derived from the new plots.
    """
    model = fit.model
    return {
        **_response_arguments(model),
        **_process_arguments(model),
        **_time_arguments(model),
        "priors": fit.attributes["given_priors"],
    }


def _response_arguments(model: FrozenModel) -> dict[str, Any]:
    unused_by_other_families = {"trials": None, "baseline": None, "separate": False}
    return {
        "formula": model.formulas,
        "exposure": None,  # it is in the formulas, as an offset
        "family": model.family.name,
        "link": model.family.link,
        **unused_by_other_families,
        **model.family.arguments,
        "nugget": "full" if model.loading.full_nugget else None,
    }


def _process_arguments(model: FrozenModel) -> dict[str, Any]:
    adaptive = model.variation.adaptive
    return {
        "knots": _knots(model),
        "process": model.process.name,
        "neighbours": model.process.neighbours,
        "taper": model.process.taper,
        "adaptive": None if adaptive is None else adaptive.intensity,
        "freeze": adaptive is not None and adaptive.freeze,
        "kernel": model.kernel.name,
        "smoothness": model.kernel.smoothness,
        "anisotropic": model.kernel.anisotropic,
        "two_ranges": model.kernel.two_ranges,
        "regions": model.kernel.region_column,
        "varying": list(model.loading.varying) or None,
        "independent": model.loading.independent,
        "local_covariance": model.variation.local_covariance,
    }


def _knots(model: FrozenModel) -> Any:
    """The knots as an (m, 2) array, as a table that also has their times, or as a count if they are adaptive."""
    if model.variation.adaptive is not None:
        return model.knots.shape[1]  # they start afresh, because frozen ones have seen the response
    if not model.process.chooses_knots:
        return None
    if model.clock is None or model.variation.is_dynamic:
        return model.knots.T
    table = pd.DataFrame(model.knots.T, columns=list(model.coords))
    table[model.clock.column] = model.clock.coordinate(model.knot_times)
    return table


def _time_arguments(model: FrozenModel) -> dict[str, Any]:
    clock = model.clock
    arguments: dict[str, Any] = {
        "time": None if clock is None else clock.column,
        "time_kernel": None,
        "time_knots": None,  # the knots come with their times
        "dynamic": model.variation.is_dynamic,
        "step": None,
        "evolving": model.variation.evolution.names or None,
    }
    if clock is not None and clock.steps is not None:
        arguments["step"] = str(clock.steps) if clock.dated else clock.steps.size
    elif clock is not None:
        arguments["time_kernel"] = encode_kernel(model.kernel)["in_time"]
    return arguments
