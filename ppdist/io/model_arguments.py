"""The arguments of `Model` that describe a stored fit, so that the same model can be fitted to other plots."""

from typing import Any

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
        **process_and_kernel_arguments(model),
        "knots": model.variation.knots_argument(model) if model.process.chooses_knots else None,
        "varying": list(model.loading.varying) or None,
        "independent": model.loading.independent,
        **model.variation.arguments(model.kernel),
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
