"""Dividing plots into folds, and the models that are fitted without each."""

from typing import Any

import numpy as np
import pandas as pd

from ppdist.axes.space import tangent_axes
from ppdist.core.jit import Array
from ppdist.errors import InputError, distance
from ppdist.io.stores.model_codec import encode_kernel
from ppdist.io.stores.posterior_store import StoredFit
from ppdist.model.frozen import FrozenModel
from ppdist.model.priors.distributions import stem
from ppdist.model.spec import Model

_BLOCKS_PER_FOLD = 5


def block_size(model: FrozenModel, folds: int, block: float | str | None) -> float | None:
    if block == "auto":
        return float(f"{model.extent.radius * (2 / _BLOCKS_PER_FOLD / folds) ** 0.5:.2g}")
    return None if block is None else distance("block, if not 'auto',", block)


def assign(model: FrozenModel, points: Array, folds: int, block: float | None, seed: int) -> Array:
    """Each plot's fold. Plots at one place, or in one square block, stay together."""
    if block is not None:
        points = tangent_axes(model.extent) @ points if model.space.geographic else points
        points = np.floor((points - points.min(axis=1, keepdims=True)) / block)
    _, groups, sizes = np.unique(points, axis=1, return_inverse=True, return_counts=True)
    if len(sizes) < folds:
        what, advice = ("places", "") if block is None else ("blocks", ", or a smaller --block")
        raise InputError(
            f"The plots are in {len(sizes):,} {what}, too few for {folds:,} folds. Use fewer folds{advice}."
        )
    order = np.random.default_rng(seed).permutation(len(sizes))
    found = np.empty(len(sizes), int)
    filled = np.zeros(folds)
    for group in order:
        found[group] = filled.argmin()
        filled[found[group]] += sizes[group]
    return found[groups.ravel()]


def model_again(fit: StoredFit, *, spatial: bool) -> Model:
    """With the same knots, which know only where plots are. All else is learned anew."""
    model, priors = fit.model, fit.attributes["given_priors"]
    family, kernel, process, loading = model.family, model.kernel, model.process, model.loading
    options: dict[str, Any] = {"family": family.name, "link": family.link, **family.arguments}
    options |= {"nugget": "full" if loading.full_nugget else None}
    if not spatial or not process.spatial:
        kept = {name: text for name, text in priors.items() if stem(name) in ("beta", "Psi", *family.parameters)}
        return Model(model.formulas, process="none", priors=kept, **options)
    options |= {"kernel": kernel.name, "smoothness": kernel.smoothness, "anisotropic": kernel.anisotropic}
    options |= {"two_ranges": kernel.two_ranges, "regions": kernel.region_column}
    options |= {"process": process.name, "neighbours": process.neighbours, "taper": process.taper}
    options |= {"varying": list(loading.varying) or None, "independent": loading.independent}
    return Model(model.formulas, priors=priors, **options, **_knots_and_variation(model))


def _knots_and_variation(model: FrozenModel) -> dict[str, Any]:
    """Adaptive knots start afresh, because frozen ones have seen the response."""
    variation, knots = model.variation, model.knots.T if model.process.chooses_knots else None
    if variation.adaptive is not None:
        return {
            "knots": model.knots.shape[1],
            "adaptive": variation.adaptive.intensity,
            "freeze": variation.adaptive.freeze,
        }
    if (clock := model.clock) is None:
        return {"knots": knots, "local_covariance": variation.local_covariance}
    if (steps := clock.steps) is not None:
        step, evolving = str(steps) if clock.dated else steps.size, variation.evolution.names or None
        return {"knots": knots, "time": clock.column, "dynamic": True, "step": step, "evolving": evolving}
    if knots is not None:
        knots = pd.DataFrame(knots, columns=list(model.coords)).assign(
            **{clock.column: clock.coordinate(model.knot_times)}
        )
    return {"knots": knots, "time": clock.column, "time_kernel": encode_kernel(model.kernel)["in_time"]}
