"""Dividing plots into folds for cross-validation. Points are the plots' (axes, n) places in the embedding space."""

import numpy as np

from ppdist.axes.space import tangent_axes
from ppdist.core.jit import Array
from ppdist.errors import InputError, distance
from ppdist.model.frozen import FrozenModel

# A round number. More blocks would even out the folds' sizes, but leave held-out plots nearer to the fitted ones.
_BLOCKS_PER_FOLD = 5


def block_size(model: FrozenModel, folds: int, block: float | str | None) -> float | None:
    """The side of the square blocks that are held out, or None if single plots are.

    For "auto", the blocks of all folds fill the square inside the circle that holds the plots, whose area is 2 radius².
    That side is rounded to two digits.
    """
    if block is None:
        return None
    if block == "auto":
        side = model.extent.radius * (2 / _BLOCKS_PER_FOLD / folds) ** 0.5
        return float(f"{side:.2g}")
    return distance("block, if not 'auto' or 'map',", block)


def groups_of(model: FrozenModel, points: Array, block: float | None) -> Array:
    """Number the groups that are held out whole: the plots at one place, or in one square block."""
    if block is not None:
        if model.space.geographic:
            points = tangent_axes(model.extent) @ points
        points = np.floor((points - points.min(axis=1, keepdims=True)) / block)
    return np.unique(points, axis=1, return_inverse=True)[1].ravel()


def require_groups(groups: Array, folds: int, noun: str) -> None:
    """Refuse more folds than there are groups. `noun` says what those are."""
    count = int(groups.max()) + 1
    if count < folds:
        advice = ", or a smaller `block=`" if noun == "blocks" else ""
        raise InputError(f"The plots are in {count:,} {noun}, too few for {folds:,} folds. Use fewer folds{advice}.")


def dealt(groups: Array, folds: int, seed: int) -> Array:
    """Number each plot's fold. In random order, each group joins the fold that has the fewest plots so far."""
    group_sizes = np.bincount(groups)
    fold_of_group = np.empty(len(group_sizes), int)
    fold_sizes = np.zeros(folds)
    for group in np.random.default_rng(seed).permutation(len(group_sizes)):
        smallest = fold_sizes.argmin()
        fold_of_group[group] = smallest
        fold_sizes[smallest] += group_sizes[group]
    return fold_of_group[groups]
