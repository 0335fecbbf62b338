"""What a posterior store holds: ArviZ's groups, and the model, knots and plots."""

import math
from collections.abc import Mapping
from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from ppdist.errors import InputError
from ppdist.io.files.fingerprint import digest
from ppdist.io.stores.store import Store
from ppdist.model.frozen import Dimensions, FrozenModel
from ppdist.model.training_data import PlotColumns, TrainingData

KIND = "posterior"
GROUPS = ("posterior", "sample_stats", "latent")
PLOTS = "constant_data"
KNOTS = "latent/knots"
BYTE_LIMIT = 8 * 2**30  # of the draws, which are held in memory


@dataclass(frozen=True)
class Variable:
    group: str
    name: str
    dimensions: Dimensions  # after chain and draw
    dtype: str = "float64"

    @property
    def path(self) -> str:
        return f"{self.group}/{self.name}"

    @property
    def sizes(self) -> list[int]:
        return [len(labels) for labels in self.dimensions.values()]


def variables_of(model: FrozenModel, method: str, sites: int) -> list[Variable]:
    """`sites` counts those at which the process is drawn."""
    knots, parts = (
        {"knot": ("",) * model.knots.shape[1]},
        model.class_dimensions if model.family.is_fitted_in_parts else {},
    )
    variation, steps = model.variation, {}
    if model.clock and variation.steps:
        steps = {"time": tuple(model.clock.labels(variation.steps.start(range(variation.steps.count))))}
    variables = [
        *(Variable("posterior", name, dimensions) for name, dimensions in model.parameters.items()),
        Variable("posterior", "beta", model.coefficient_dimensions),
        Variable("latent", "knot_values", steps | model.layer_dimensions | knots, "float32" if steps else "float64"),
        Variable("latent", "site_values", {"site": ("",) * sites}, "float32"),
        Variable("sample_stats", "lp", parts),
        *([Variable("sample_stats", "accepted", parts, "bool")] if method == "mcmc" else []),
    ]
    if variation.evolution.names:
        variables.append(Variable("posterior", "beta_by_step", steps | model.coefficient_dimensions))
    if variation.moves_knots:
        variables.append(Variable("latent", "knot_draws", knots | {"axis": model.coords}))
    if variation.local_covariance:
        variables.append(Variable("latent", "entry_values", {"entry": model.loading.entries} | knots))
    return [variable for variable in variables if all(variable.sizes)]


def drawn_sites(model: FrozenModel, kept: TrainingData | None) -> int:
    """The number of plots at which the process itself is drawn."""
    return len(kept.coordinates) if kept is not None and model.process.is_local and not model.family.is_conjugate else 0


def refuse_too_many_draws(model: FrozenModel, sites: int, draws: int) -> None:
    size = draws * sum(math.prod(v.sizes) * np.dtype(v.dtype).itemsize for v in variables_of(model, "mcmc", sites))
    if size > BYTE_LIMIT:
        raise InputError(f"{draws:,} draws would take {size / 2**30:,.0f} GiB, and the limit is {BYTE_LIMIT >> 30}.")


def plots_digest(columns: PlotColumns) -> str:
    return digest(list(columns.labels.values()), columns.values)


def part_stores(store: Store, count: int) -> list[Store]:
    """Each part of a model that is fitted in several keeps its own records."""
    return [replace(store, scope=f"parts/{number}/") for number in range(count)] if count > 1 else [store]


def fingerprint_of(inputs: Mapping[str, Any], draws: int) -> str:
    """By which a map knows its posterior."""
    return digest(inputs, draws)


def checkpoints(store: Store, chain: int) -> list[int]:
    """The numbers of draws at which a chain has left a record, in order."""
    return sorted(int(name) for name in store.record_names(f"chains/{chain}") if name.isdecimal())


def last_checkpoint(store: Store, chain: int) -> int:
    """The number of a chain's draws that are safely stored."""
    return max(checkpoints(store, chain), default=0)
