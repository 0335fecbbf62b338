"""Dividing plots into folds for cross-validation, and the models that are fitted without each fold."""

import numpy as np

from ppdist.axes.space import tangent_axes
from ppdist.core.jit import Array
from ppdist.errors import InputError, distance
from ppdist.io.model_arguments import model_arguments
from ppdist.io.stores.posterior_store import StoredFit
from ppdist.model.frozen import FrozenModel
from ppdist.model.priors.distributions import stem
from ppdist.model.spec import MODEL_OPTIONS, Model
from ppdist.model.two_part import PREFIXES
from ppdist.options.declaration import Topic

# A round number. More blocks would even out the folds' sizes, but leave held-out plots nearer to the fitted ones.
_BLOCKS_PER_FOLD = 5
# The options that keep their meaning in a model without a spatial process.
_NON_SPATIAL_OPTIONS = (*(option.name for option in MODEL_OPTIONS if option.topic is Topic.RESPONSE), "nugget")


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
    return distance("block, if not 'auto',", block)


def assign(model: FrozenModel, points: Array, folds: int, block: float | None, seed: int) -> Array:
    """Number each plot's fold, given the plots' embedded places as (axes, n).

    Plots at one place, or in one square block, form a group that stays together. In random order, each group joins the
    fold that has the fewest plots so far.
    """
    if block is not None:
        if model.space.geographic:
            points = tangent_axes(model.extent) @ points
        points = np.floor((points - points.min(axis=1, keepdims=True)) / block)
    _, group_of_plot, group_sizes = np.unique(points, axis=1, return_inverse=True, return_counts=True)
    groups = len(group_sizes)
    if groups < folds:
        noun = "places" if block is None else "blocks"
        advice = "" if block is None else ", or a smaller `block=`"
        raise InputError(f"The plots are in {groups:,} {noun}, too few for {folds:,} folds. Use fewer folds{advice}.")
    fold_of_group = np.empty(groups, int)
    fold_sizes = np.zeros(folds)
    for group in np.random.default_rng(seed).permutation(groups):
        smallest = fold_sizes.argmin()
        fold_of_group[group] = smallest
        fold_sizes[smallest] += group_sizes[group]
    return fold_of_group[group_of_plot.ravel()]


def model_for_refit(fit: StoredFit, *, spatial: bool) -> Model:
    """The fit's model, for fitting to other plots. If not `spatial`, it is the same regression without the process."""
    arguments = model_arguments(fit)
    if spatial and fit.model.process.spatial:
        return Model(**arguments)
    parameters = {
        PREFIXES[part] + name for part, model in fit.model.submodels.items() for name in _non_spatial_parameters(model)
    }
    priors = {name: text for name, text in arguments["priors"].items() if stem(name) in parameters}
    return Model(process="none", priors=priors, **{name: arguments[name] for name in _NON_SPATIAL_OPTIONS})


def _non_spatial_parameters(model: FrozenModel) -> list[str]:
    return ["beta", "Psi", *model.own_parameters.positions, *model.groups.dimensions, *model.penalties.dimensions]
