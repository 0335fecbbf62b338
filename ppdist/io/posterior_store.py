"""Opening a complete posterior store, which may be damaged or someone else's."""

import functools
from collections.abc import Iterator, Mapping
from contextlib import contextmanager
from dataclasses import dataclass
from typing import Any

import numpy as np
import xarray as xr
import zarr

from ppdist.core.jit import Array
from ppdist.errors import InputError
from ppdist.io.posterior_layout import (
    BYTE_LIMIT,
    GROUPS,
    KIND,
    PLOTS,
    drawn_sites,
    fingerprint_of,
    plots_digest,
    variables_of,
)
from ppdist.io.store import Store
from ppdist.model.frozen import FrozenModel
from ppdist.model.kept import KeptPlots, PlotColumns
from ppdist.prediction.draws import Draws


@dataclass(frozen=True)
class StoredFit:
    """A complete posterior store."""

    store: Store
    attributes: dict[str, Any]
    model: FrozenModel
    groups: dict[str, xr.Dataset]  # in memory, so that replacing the store does not change them
    plots: KeptPlots | None  # of a local process

    @classmethod
    def open(cls, store: Store) -> "StoredFit":
        attributes = store.open(KIND)
        with _undamaged(store):
            model = load_model(store, attributes)
            plots = KeptPlots.of(model, _load_plots(store, attributes)) if model.process.is_local else None
            groups = store.location.attempt(lambda: {name: _load_group(store, name) for name in GROUPS})
            variables = variables_of(model, attributes["method"], drawn_sites(model, plots))
            lost = [v.path for v in variables if not np.isfinite(groups[v.group][v.name]).all()]
        if lost or not np.isfinite(model.knots).all():
            raise InputError(f"{store.location} is damaged: parts of {', '.join(lost) or 'the knots'} are missing.")
        return cls(store, attributes, model, groups, plots)

    @property
    def fingerprint(self) -> str:
        return fingerprint_of(self.attributes["inputs"], self.attributes["draws"])

    @property
    def confidential(self) -> bool:
        return bool(self.attributes["inputs"]["confidential"])

    @functools.cached_property
    def columns(self) -> PlotColumns:
        """Read when first needed, because a map does without them."""
        if self.confidential:
            raise InputError(f"{self.store.location} keeps no plots, and this needs them. Fit without --confidential.")
        with _undamaged(self.store):
            return _load_plots(self.store, self.attributes)

    @functools.cached_property
    def draws(self) -> Draws:
        variables = variables_of(self.model, self.attributes["method"], drawn_sites(self.model, self.plots))
        stored = {v.name: self.groups[v.group][v.name].to_numpy().reshape(-1, *v.sizes) for v in variables}
        return Draws.of(self.model, stored, self.plots)


def load_model(store: Store, attributes: Mapping[str, Any]) -> FrozenModel:
    return FrozenModel.from_record(attributes["model"], _read_small(store, "latent/knots").T)


def _load_plots(store: Store, attributes: Mapping[str, Any]) -> PlotColumns:
    array = store.array(f"{PLOTS}/plots")
    columns = PlotColumns(array.attrs["columns"], array.attrs["labels"], _read_small(store, f"{PLOTS}/plots"))
    if plots_digest(columns) != attributes["inputs"]["plots"]:
        raise ValueError(f"parts of {PLOTS}/plots are missing, or it was replaced since it was opened.")
    return columns


def _read_small(store: Store, path: str) -> Array:
    _require_small(store.array(path).nbytes)
    return np.asarray(store.read(path))


def _require_small(size: int) -> None:
    if size > BYTE_LIMIT:
        raise ValueError(f"it claims to hold more than the limit of {BYTE_LIMIT >> 30} GiB.")


def _load_group(store: Store, name: str) -> xr.Dataset:
    group: Any = zarr.open_group(store.zarr_store(), mode="r", zarr_format=3)[name]
    _require_small(sum(array.nbytes for _, array in group.arrays()))
    return xr.open_zarr(store.zarr_store(), group=name, chunks=None, zarr_format=3).load()


@contextmanager
def _undamaged(store: Store) -> Iterator[None]:
    try:
        yield
    except InputError:
        raise
    except (KeyError, IndexError, TypeError, AttributeError, ValueError, RuntimeError, FileNotFoundError) as error:
        raise InputError(f"{store.location} is damaged: {error}") from None
