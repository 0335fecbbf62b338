"""The sizes of model that one task can hold."""

import math

import numpy as np
from scipy.spatial import KDTree

from ppdist.core.jit import Array
from ppdist.errors import InputError
from ppdist.model.frozen import FrozenModel
from ppdist.solver.plots import AnyPlots, JointPlots, OutcomePlots

_UNKNOWNS, _BASIS = 6000, 250_000_000
_ENTRY_LIMIT, _TAPERED_PAIR_LIMIT = 300_000_000, 5_000_000
_LATENT_LIMIT = 20_000
_DENSE_LIMIT = 5000
_FILTER, _MOVING_KNOTS = 100_000_000, 500
_LOCAL_UNKNOWNS, _LOCAL_BASIS = 3000, 30_000_000


def refuse_too_large(model: FrozenModel, plots: AnyPlots) -> None:
    """A task keeps every process's basis at every plot, and the factor of their joint precision."""
    rows = int(plots.seen.sum()) if isinstance(plots, OutcomePlots) and model.process.is_local else plots.sites.shape[1]
    variation, knots, unknowns, limits = model.variation, model.knots.shape[1], model.unknowns, (_UNKNOWNS, _BASIS)
    if variation.local_covariance:
        unknowns, limits = unknowns + len(model.loading.entries) * knots, (_LOCAL_UNKNOWNS, _LOCAL_BASIS)
    if variation.adaptive and knots > _MOVING_KNOTS:
        raise InputError(f"{knots:,} adaptive knots are more than the limit of {_MOVING_KNOTS}.")
    if variation.steps and variation.steps.count * knots**2 > _FILTER:
        raise InputError(
            f"With {variation.steps.count:,} steps, the limit is {int((_FILTER / variation.steps.count) ** 0.5):,} "
            f"knots, and there are {knots:,}. Use fewer, or a longer step."
        )
    if isinstance(plots, OutcomePlots) and model.process.is_dense:
        refuse_too_dense(int(plots.seen.sum()), "observations of all outcomes together")
    elif (isinstance(plots, JointPlots) or model.process.is_local or variation.adaptive or variation.steps) and (
        unknowns > limits[0] or unknowns * rows > limits[1]
    ):
        raise InputError(
            f"This {model.family.name} model has {unknowns:,} knot values and coefficients, for {rows:,} plots. "
            f"The limits are {limits[0]:,} of them, and {limits[1]:,} for their product with the plots. Use "
            f"fewer knots{', or a --separate logit for each class' if len(model.loading.classes) > 1 else ''}."
        )


def refuse_too_dense(count: int, of: str) -> None:
    if count > _DENSE_LIMIT:
        raise InputError(
            f"The full process takes at most {_DENSE_LIMIT:,} {of}, because its cost grows with their "
            f"cube, and there are {count:,}. Use the process 'nearest' or 'modified'."
        )


def refuse_too_linked(model: FrozenModel, sites: Array, seen: Array) -> None:
    process, rows = model.process, int(seen.sum())
    if not model.family.is_conjugate and rows > _LATENT_LIMIT:
        raise InputError(
            f"In the family {model.family.name!r}, the process 'nearest' takes at most {_LATENT_LIMIT:,} distinct "
            f"sites, because it is drawn at each, and there are {rows:,}. Use the modified process."
        )
    if process.taper is None:
        size = int(np.minimum(seen.sum(axis=1), process.neighbours or 0).sum())
        if rows * math.comb(size + 2, 2) > _ENTRY_LIMIT:
            raise InputError(
                f"{rows:,} observations with {size:,} neighbours each would not fit in memory. Use fewer --neighbours, "
                "or the modified process."
            )
        return
    points = sites[: model.space.axes].T[np.nonzero(seen)[1]]
    sample = points[:: math.ceil(rows / 2000)]
    within = KDTree(points).query_ball_point(sample, process.taper, return_length=True).mean()
    if rows * within / 2 > _TAPERED_PAIR_LIMIT:
        raise InputError(
            f"A taper of {process.taper:.4g} ties each of {rows:,} observations to about {within:,.0f} others, and the "
            f"limit is {_TAPERED_PAIR_LIMIT:,} pairs. Use a shorter --taper, or the process 'nearest'."
        )
