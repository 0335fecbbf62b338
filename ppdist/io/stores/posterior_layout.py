"""What a posterior store holds: ArviZ's groups, and the model, knots and plots."""

import math
from collections.abc import Mapping
from dataclasses import replace
from typing import Any

import numpy as np

from ppdist.errors import InputError
from ppdist.io.files.fingerprint import digest
from ppdist.io.stores.store import Store
from ppdist.model.frozen import FrozenModel
from ppdist.model.methods import METHODS
from ppdist.model.training_data import PlotColumns
from ppdist.model.variables import Variable, unlabelled

KIND = "posterior"  # what the store calls itself, as against a map or totals
GROUPS = ("posterior", "sample_stats", "latent")  # the groups that hold draws
PLOTS = "constant_data"  # the group that holds the plots
KNOTS = "latent/knots"  # the array of the knots' coordinates
SUBMODELS = "submodels"  # the attribute that names the stores inside one of a two-part model
BYTE_LIMIT = 8 * 2**30  # for all draws together, because they are held in memory; a round number


def variables_of(model: FrozenModel, method: str, sites: int) -> list[Variable]:
    """The arrays of draws that a store of this model has. `sites` is the model's number of `drawn_sites`."""
    steps = model.variation.step_dimensions
    knot_dimensions = steps | model.loading.process_dimensions | model.knot_dimensions
    # A lone process at the sites has no dimension of layers, even if it is named as a varying intercept.
    site_layers = model.loading.class_dimensions if model.loading.simple else model.loading.process_dimensions
    part_dimensions = model.family.part_dimensions
    variables = [Variable("posterior", name, dimensions) for name, dimensions in model.parameters.items()]
    variables += [
        Variable("posterior", "beta", model.coefficient_dimensions),
        Variable("latent", "knot_values", knot_dimensions, "float32" if steps else "float64"),
        Variable("latent", "site_values", site_layers | unlabelled("site", sites), "float32"),
    ]
    variables += model.groups.variables
    statistics = METHODS[method].sample_stats
    variables += [Variable("sample_stats", name, part_dimensions, dtype) for name, dtype in statistics.items()]
    variables += model.variation.stored_variables(model)
    return [variable for variable in variables if all(variable.sizes)]


def refuse_too_many_draws(model: FrozenModel, sites: int, draws: int) -> None:
    """Refuse a fit whose draws, over all chains, would not fit within `BYTE_LIMIT`."""
    variables = variables_of(model, "mcmc", sites)
    size = draws * sum(math.prod(variable.sizes) * np.dtype(variable.dtype).itemsize for variable in variables)
    if size > BYTE_LIMIT:
        raise InputError(f"{draws:,} draws would take {size / 2**30:,.0f} GiB, and the limit is {BYTE_LIMIT >> 30}.")


def plots_digest(columns: PlotColumns) -> str:
    """The digest of the plots' values and labels. The names of their columns do not enter it."""
    return digest(list(columns.labels.values()), columns.values)


def fingerprint_of(inputs: Mapping[str, Any], draws: int) -> str:
    """The digest of a fit's inputs and its number of draws, by which a map knows its posterior."""
    return digest(inputs, draws)


def part_stores(store: Store, count: int) -> list[Store]:
    """A view of the store for each of the `count` parts in which a model is fitted, with records of its own."""
    return [replace(store, scope=f"parts/{number}/") for number in range(count)] if count > 1 else [store]


def checkpoints(store: Store, chain: int) -> list[int]:
    """The numbers of draws at which a chain has left a record, in order."""
    return sorted(int(name) for name in store.record_names(f"chains/{chain}") if name.isdecimal())


def last_checkpoint(store: Store, chain: int) -> int:
    """The number of a chain's draws that are safely stored."""
    return max(checkpoints(store, chain), default=0)
