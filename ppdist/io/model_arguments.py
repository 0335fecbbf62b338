"""The arguments of `Model` that describe a stored fit, so that the same model can be fitted to other plots."""

from typing import Any

from ppdist.io.stores.posterior_store import StoredFit
from ppdist.model.frozen import FrozenModel
from ppdist.model.spec import MODEL_OPTIONS
from ppdist.options.declaration import Topic


def model_arguments(fit: StoredFit) -> dict[str, Any]:
    """Every argument of `Model`, by name.

    Fixed knots come back as coordinates, since they depend only on where the plots are. Priors come back as the user
    gave them, so that the default ones are derived from the new plots.
    """
    model = fit.model
    return {
        **_response_arguments(model),
        **process_and_kernel_arguments(model),
        "knots": _knots_argument(fit),
        "varying": list(model.loading.varying) or None,
        "independent": model.loading.independent,
        **model.variation.arguments(model.kernel),
        "auto": False,
        "priors": fit.attributes["given_priors"],
    }


def _response_arguments(model: FrozenModel) -> dict[str, Any]:
    """The exposure keeps its default, because it is in the formulas as an offset."""
    defaults = {option.name: option.default for option in MODEL_OPTIONS if option.topic is Topic.RESPONSE}
    return defaults | model.response_arguments | {"nugget": "full" if model.loading.full_nugget else None}


def _knots_argument(fit: StoredFit) -> Any:
    """The parts of a two-part model have knots of their own, so a design that placed them must do so again."""
    if not fit.model.process.chooses_knots:
        return None
    return fit.attributes.get("knot_design", fit.model.variation.knots_argument(fit.model))


def process_and_kernel_arguments(model: FrozenModel) -> dict[str, Any]:
    """The arguments of `Model` that choose the process and the kernel, with their defaults filled in."""
    return {
        "process": model.process.name,
        "neighbours": model.process.neighbours,
        "taper": model.process.taper,
        "kernel": model.kernel.name,
        "smoothness": model.kernel.smoothness,
        "anisotropic": model.kernel.anisotropic,
        "two_ranges": model.kernel.two_ranges,
        "regions": model.kernel.region_column,
    }
