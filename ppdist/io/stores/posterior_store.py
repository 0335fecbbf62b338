"""Opening a complete posterior store, which may be damaged or someone else's."""

import functools
from collections.abc import Mapping
from dataclasses import dataclass, field
from typing import Any

import numpy as np
import xarray as xr
import zarr

from ppdist.core.jit import Array
from ppdist.errors import InputError
from ppdist.io.stores.integrity import damaged, noticing_damage
from ppdist.io.stores.model_codec import decode_model
from ppdist.io.stores.posterior_layout import (
    BYTE_LIMIT,
    GROUPS,
    KIND,
    KNOTS,
    PLOTS,
    SUBMODELS,
    fingerprint_of,
    plots_digest,
    variables_of,
)
from ppdist.io.stores.store import Store
from ppdist.model.frozen import FrozenModel
from ppdist.model.methods import METHODS, Method
from ppdist.model.sampling import Sampling
from ppdist.model.training_data import PlotColumns, TrainingData, drawn_sites, linked_plots
from ppdist.model.two_part import POSITIVE, PREFIXES, PRESENCE, TwoPartModel
from ppdist.model.variables import Variable
from ppdist.prediction.applicability import Applicability
from ppdist.prediction.at_plots.part import Part
from ppdist.prediction.draws import Draws

_DRAWS_FOR_IMPORTANCE = 200  # a round number


@dataclass(frozen=True)
class StoredFit:
    """A complete posterior store, opened and checked."""

    store: Store
    attributes: dict[str, Any]  # those of the store's root group
    model: FrozenModel
    groups: dict[str, xr.Dataset]  # the draws, held in memory so that replacing the store does not change them
    plots: TrainingData | None  # the training data, if the process is local
    inner: dict[str, "StoredFit"] = field(default_factory=dict)  # of a two-part model, the fit of each part

    @classmethod
    def open(cls, store: Store) -> "StoredFit":
        """Load the model and all draws, and raise if any part of them is missing."""
        attributes = store.open(KIND)
        if SUBMODELS in attributes:
            return cls._of_two_parts(store, attributes)
        with noticing_damage(store.location):
            model = load_model(store, attributes)
            plots = linked_plots(model, lambda: load_plots(store, attributes))
            groups = {name: _load_group(store, name) for name in GROUPS}
            variables = variables_of(model, attributes["method"], drawn_sites(plots))
            lost = [variable.path for variable in variables if not np.isfinite(_values(groups, variable)).all()]
        if lost:
            raise damaged(store.location, f"parts of {', '.join(lost)} are missing")
        return cls(store, attributes, model, groups, plots)

    @classmethod
    def _of_two_parts(cls, store: Store, attributes: dict[str, Any]) -> "StoredFit":
        """The parts' parameters are joined in one group, with a prefix on all that is the first part's."""
        lacking = [name for name in (PRESENCE, POSITIVE) if not (store.inside(name).attributes() or {}).get("complete")]
        if lacking:
            raise damaged(store.location, f"its part {lacking[0]!r} is missing")
        inner = {name: cls.open(store.inside(name)) for name in (PRESENCE, POSITIVE)}
        of_presence = inner[PRESENCE].groups["posterior"]
        names = {name: f"{PREFIXES[PRESENCE]}{name}" for name in of_presence.variables if name not in ("chain", "draw")}
        posterior = inner[POSITIVE].groups["posterior"].merge(of_presence.rename(names), compat="equals", join="exact")
        model = TwoPartModel.of(inner[PRESENCE].model, inner[POSITIVE].model)
        return cls(store, attributes, model, {"posterior": posterior, "latent": xr.Dataset()}, None, inner)

    @property
    def submodels(self) -> dict[str, "StoredFit"]:
        """The fit of each of the model's `submodels`."""
        return self.inner or {"": self}

    @property
    def method(self) -> Method:
        """The method by which it was fitted."""
        return METHODS[self.attributes["method"]]

    @property
    def sampling(self) -> Sampling:
        """How the survey chose the plots, as far as the fit was told."""
        return Sampling.stored_in(self.attributes)

    @property
    def description(self) -> list[str]:
        """The formulas, any lines on the family and on what varies, and a line on the plots, process and draws."""
        model = self.model
        chains = self.attributes["chains"]
        draws = self.attributes["draws"]
        plots = f"{self.attributes['plots']:,} plots"
        if self.attributes["dropped_rows"]:
            plots += f" ({self.attributes['dropped_rows']:,} rows dropped)"
        facts = [
            plots,
            model.process.description,
            model.kernel.description,
            f"{model.knots.shape[1]:,} knots",
            self.method.draws_phrase.format(chains=chains, draws=draws, total=chains * draws),
        ]
        variation = model.variation.description(model.kernel)
        first_part = model.response_arguments.get("zeros_formula")
        lines = [
            *model.formulas,
            model.family.description,
            first_part and f"presence {first_part}",
            model.noise.description,
            *(
                f"{name} {term.description}".strip()
                for name, part in model.submodels.items()
                for design in part.designs
                for term in design.terms
                if term.description
            ),
            variation,
            self.sampling.columns and f"sampled with {self.sampling.description}",
            ", ".join(filter(None, facts)),
        ]
        return [line for line in lines if line]

    @property
    def knot_draws(self) -> Array | None:
        """Each draw's knots, as (draws, m, 2) in the CRS, if they move."""
        return self.model.variation.knot_draws(self.groups["latent"])

    @property
    def fingerprint(self) -> str:
        """The digest by which a map knows this posterior."""
        return fingerprint_of(self.attributes["inputs"], self.attributes["draws"])

    @property
    def confidential(self) -> bool:
        """Whether the store was written without the plots."""
        return bool(self.attributes["inputs"]["confidential"])

    @functools.cached_property
    def columns(self) -> PlotColumns:
        """The plots. They are read when first needed, because a map does without them."""
        if self.confidential:
            raise InputError(
                f"{self.store.location} keeps no plots, and this needs them. Fit without `confidential=True`."
            )
        with noticing_damage(self.store.location):
            return load_plots(self.store, self.attributes)

    @functools.cached_property
    def held_out_together(self) -> Array:
        """Number the plots that a fold takes whole: those of one cluster, or else those at one place."""
        if self.sampling.cluster is not None:
            return self.sampling.labelled_clusters(self.columns.data, len(self.columns.values))
        return np.unique(self.columns.places(self.model), axis=1, return_inverse=True)[1].ravel()

    @functools.cached_property
    def applicability(self) -> Applicability:
        """Where the covariates resemble the plots'. The model must have some."""
        draws = self.draws.thin(min(len(self.draws), _DRAWS_FOR_IMPORTANCE))
        return Applicability.of(Part.all_of(self.model, draws, self.columns, seed=0), self.held_out_together)

    def require_plots(self) -> None:
        """Raise if the store keeps plots and they are damaged. Opening it checks everything else."""
        if not self.confidential:
            with noticing_damage(self.store.location):
                for fit in (self, *self.inner.values()):
                    load_plots(fit.store, fit.attributes)

    @functools.cached_property
    def draws(self) -> Draws:
        """The draws of all chains, one chain after another, as predictions take them."""
        if self.inner:
            return Draws.of_submodels({name: fit.draws for name, fit in self.inner.items()})
        variables = variables_of(self.model, self.attributes["method"], drawn_sites(self.plots))
        stored = {variable.name: _values(self.groups, variable).reshape(-1, *variable.sizes) for variable in variables}
        return Draws.of(self.model, stored, self.plots)


def load_model(store: Store, attributes: Mapping[str, Any]) -> FrozenModel:
    """The stored model with its knots. Call it inside `noticing_damage`, which explains its errors."""
    chunks = store.checked()
    array = zarr.open_array(chunks, path=KNOTS, mode="r", zarr_format=3)
    model = decode_model(attributes["model"], _read_small(array).T)
    # Lost knots read as zeros. Only a lone knot, among plots around the origin, can truly be all zeros.
    may_be_blank = model.knots.shape[1] == 1 and not model.extent.gap(model.space.embed(model.knots)).any()
    if chunks.has_lost_chunks(array, may_be_blank=may_be_blank) or not np.isfinite(model.knots).all():
        raise ValueError("parts of the knots are missing")
    return model


def load_plots(store: Store, attributes: Mapping[str, Any]) -> PlotColumns:
    """The stored plots. Call it inside `noticing_damage`, which explains its errors."""
    array: Any = zarr.open_array(store.checked(), path=f"{PLOTS}/plots", mode="r", zarr_format=3)
    columns = PlotColumns(array.attrs["columns"], array.attrs["labels"], _read_small(array))
    if plots_digest(columns) != attributes["inputs"]["plots"]:
        raise ValueError(f"parts of {PLOTS}/plots are missing, or it was replaced since it was opened.")
    return columns


def _values(groups: Mapping[str, xr.Dataset], variable: Variable) -> Array:
    return groups[variable.group][variable.name].to_numpy()


def _read_small(array: Any) -> Array:
    """Read a Zarr array, unless its metadata claim a size that no store of ppdist has."""
    _require_small(array.nbytes)
    return np.asarray(array[...])


def _require_small(size: int) -> None:
    if size > BYTE_LIMIT:
        raise ValueError(f"it claims to hold more than the limit of {BYTE_LIMIT >> 30} GiB.")


def _load_group(store: Store, name: str) -> xr.Dataset:
    """Read a group into memory, and raise ValueError if it has lost chunks."""
    chunks = store.checked()
    group: Any = zarr.open_group(chunks, mode="r", zarr_format=3)[name]
    arrays = [array for _, array in group.arrays()]
    _require_small(sum(array.nbytes for array in arrays))
    dataset = xr.open_zarr(chunks, group=name, chunks=None, zarr_format=3).load()
    lost = [array.path for array in arrays if chunks.has_lost_chunks(array, may_be_blank=_may_be_blank(array))]
    if lost:
        raise ValueError(f"parts of {', '.join(sorted(lost))} are missing")
    return dataset


def _may_be_blank(array: Any) -> bool:
    """Whether a chunk could truly hold only fill values: no accepted move, a lone chain's number, or a lone knot."""
    return bool(array.dtype == bool or (array.basename == "chain" and array.size == 1) or array.path == KNOTS)
