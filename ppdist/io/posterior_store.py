"""The posterior store: ArviZ's groups, and the model and knots that mapping needs."""

import functools
import itertools
import math
from collections.abc import Iterator, Mapping
from contextlib import contextmanager
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
import xarray as xr
import zarr

from ppdist.core.jit import Array
from ppdist.errors import InputError
from ppdist.inference.chain import SEGMENT, ChainState
from ppdist.io.claim import Claim
from ppdist.io.fingerprint import digest
from ppdist.io.store import COMPRESSOR, Store
from ppdist.model.frozen import Dimensions, FrozenModel
from ppdist.model.kept import KeptPlots, PlotColumns
from ppdist.prediction.draws import Draws

KIND = "posterior"
_GROUPS = ("posterior", "sample_stats", "latent")
_PLOTS = "constant_data"
_BYTE_LIMIT = 8 * 2**30  # of the draws, which are held in memory


@dataclass(frozen=True)
class _Variable:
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


def _variables(model: FrozenModel, method: str, sites: int) -> list[_Variable]:
    """`sites` counts those at which the process is drawn."""
    knots, parts = {"knot": ("",) * model.knots.shape[1]}, model.class_dimensions if model.family.separate else {}
    variables = [
        *(_Variable("posterior", name, dimensions) for name, dimensions in model.parameters.items()),
        _Variable("posterior", "beta", model.coefficient_dimensions),
        _Variable("latent", "knot_values", model.layer_dimensions | knots),
        _Variable("latent", "site_values", {"plot": ("",) * sites}, "float32"),
        _Variable("sample_stats", "lp", parts),
        *([_Variable("sample_stats", "accepted", parts, "bool")] if method == "mcmc" else []),
    ]
    return [variable for variable in variables if all(variable.sizes)]


def drawn_sites(model: FrozenModel, kept: KeptPlots | None) -> int:
    """The number of plots at which the process itself is drawn."""
    return len(kept.coordinates) if kept is not None and model.process.is_local and not model.family.gaussian else 0


def refuse_too_many_draws(model: FrozenModel, sites: int, draws: int) -> None:
    size = draws * sum(math.prod(v.sizes) * np.dtype(v.dtype).itemsize for v in _variables(model, "mcmc", sites))
    if size > _BYTE_LIMIT:
        raise InputError(f"{draws:,} draws would take {size / 2**30:,.0f} GiB, and the limit is {_BYTE_LIMIT >> 30}.")


def plots_digest(columns: PlotColumns) -> str:
    return digest(list(columns.labels.values()), columns.values)


def _load_plots(store: Store, attributes: Mapping[str, Any]) -> PlotColumns:
    array = store.array(f"{_PLOTS}/plots")
    columns = PlotColumns(array.attrs["columns"], array.attrs["labels"], _read_small(store, f"{_PLOTS}/plots"))
    if plots_digest(columns) != attributes["inputs"]["plots"]:
        raise ValueError(f"parts of {_PLOTS}/plots are missing, or it was replaced since it was opened.")
    return columns


def _read_small(store: Store, path: str) -> Array:
    _require_small(store.array(path).nbytes)
    return np.asarray(store.read(path))


def _require_small(size: int) -> None:
    if size > _BYTE_LIMIT:
        raise ValueError(f"it claims to hold more than the limit of {_BYTE_LIMIT >> 30} GiB.")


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


def part_stores(store: Store, count: int) -> list[Store]:
    """Each part of a model that is fitted in several keeps its own records."""
    return [replace(store, scope=f"parts/{number}/") for number in range(count)] if count > 1 else [store]


def _load_model(store: Store, attributes: Mapping[str, Any]) -> FrozenModel:
    return FrozenModel.from_record(attributes["model"], _read_small(store, "latent/knots").T)


def fingerprint_of(inputs: Mapping[str, Any], draws: int) -> str:
    """By which a map knows its posterior."""
    return digest(inputs, draws)


def last_checkpoint(store: Store, chain: int) -> int:
    """The number of a chain's draws that are safely stored."""
    return max(map(int, store.record_names(f"chains/{chain}")), default=0)


@dataclass(frozen=True)
class PosteriorWriter:
    """Each chunk holds one segment of one chain of one part, so no two tasks ever write the same chunk."""

    store: Store
    model: FrozenModel
    method: str
    chains: int
    draws: int
    sites: int = 0  # at which the process is drawn
    part: int | None = None  # the class that it writes, if those are fitted separately

    @property
    def _variables(self) -> list[_Variable]:
        return _variables(self.model, self.method, self.sites)

    @property
    def parts(self) -> list["PosteriorWriter"]:
        stores = part_stores(self.store, len(self.model.parts))
        return [replace(self, store=each, part=k) for k, each in enumerate(stores)] if len(stores) > 1 else [self]

    def begin(self, claim: Claim, facts: dict[str, Any], plots: PlotColumns | None) -> "PosteriorWriter | None":
        """Start or take up the store. Returns the writer to go on with, or None if nothing is left to do."""
        attributes = {
            "model": self.model.to_record(),
            "method": self.method,
            "chains": self.chains,
            "draws": self.draws,
            "parts": len(self.model.parts),
        }
        found = self.store.begin(claim, attributes | facts, lambda: self._build(plots))
        if claim.is_met(found):
            return None
        # An unfinished run may have aimed further.
        for part, chain in itertools.product(self.parts, range(self.chains)):
            for drawn in part.store.record_names(f"chains/{chain}"):
                if int(drawn) > self.draws:
                    part.store.drop_record(f"chains/{chain}/{drawn}")
        self.store.write_attributes(found | {"draws": self.draws, "complete": False})
        # Knots and default priors may round differently on another machine; the stored ones count.
        writer = replace(self, model=_load_model(self.store, found))
        self.store.write(writer._resize)
        return writer

    def _resize(self) -> None:
        for variable in self._variables:
            array = self.store.array(variable.path)
            if array.shape[1] != self.draws:
                array.resize((self.chains, self.draws, *array.shape[2:]))

    def _build(self, plots: PlotColumns | None) -> None:
        root = self.store.group()
        for group in _GROUPS:
            root.create_group(group, attributes={"inference_library": "ppdist"})
        root.create_array("latent/knots", data=self.model.knots.T.copy(), dimension_names=("knot", "axis"))
        if plots is not None:
            root.create_array(
                f"{_PLOTS}/plots",
                data=plots.values,
                chunks=(2**16, len(plots.names)),
                dimension_names=("plot", "column"),
                fill_value=np.nan,
                compressors=COMPRESSOR,
                attributes={"columns": plots.names, "labels": plots.labels},
            )
        for variable in self._variables:
            sizes = variable.sizes
            root.create_array(
                variable.path,
                shape=(self.chains, self.draws, *sizes),
                chunks=(1, SEGMENT, *([1, *sizes[1:]] if self.model.family.separate else sizes)),
                dtype=variable.dtype,
                fill_value=np.nan if variable.dtype != "bool" else False,
                compressors=COMPRESSOR,
                dimension_names=("chain", "draw", *variable.dimensions),
            )

    def last_state(self, chain: int) -> ChainState | None:
        drawn = last_checkpoint(self.store, chain)
        return ChainState.from_record(self.store.record(f"chains/{chain}/{drawn}")) if drawn else None

    def put_segment(self, chain: int, drawn: int, segment: Mapping[str, Array], checkpoint: Any) -> None:
        """Write the draws that bring a chain up to `drawn`, and only then the checkpoint that vouches for them."""

        def write() -> None:
            for variable in self._variables:
                values, part = segment[variable.name], () if self.part is None else (self.part,)
                values = values.reshape(len(values), *variable.sizes[len(part) :])
                self.store.array(variable.path)[chain, drawn - len(values) : drawn, *part] = values

        self.store.write(write)
        self.store.put_record(f"chains/{chain}/{drawn}", checkpoint)

    def finish(self, results: Mapping[str, Any]) -> None:
        labels: dict[str, Any] = {"latent/axis": list(self.model.coords)}
        for variable in self._variables:
            labels |= {
                f"{variable.group}/{name}": each
                for name, each in variable.dimensions.items()
                if name not in ("knot", "plot")
            }
        for group in _GROUPS:
            labels |= {f"{group}/chain": range(self.chains), f"{group}/draw": range(self.draws)}
        self.store.write(lambda: self._label(labels))
        paths = [variable.path for variable in self._variables]
        paths += [_PLOTS, f"{_PLOTS}/plots"] if (self.store.location / _PLOTS).exists() else []
        self.store.finish({**results, "finished_draws": self.draws}, [*_GROUPS, "latent/knots", *paths, *labels])

    def _label(self, labels: Mapping[str, Any]) -> None:
        root = self.store.group()
        for path, values in labels.items():
            dtype: Any = "int64" if isinstance(values, range) else str
            names = (path.partition("/")[2],)
            array = root.create_array(path, shape=len(values), dtype=dtype, dimension_names=names, overwrite=True)
            array[:] = np.array(values, dtype=object if dtype is str else dtype)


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
            model = _load_model(store, attributes)
            plots = KeptPlots.of(model, _load_plots(store, attributes)) if model.process.is_local else None
            groups = store.location.attempt(lambda: {name: _load_group(store, name) for name in _GROUPS})
            variables = _variables(model, attributes["method"], drawn_sites(model, plots))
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
        variables = _variables(self.model, self.attributes["method"], drawn_sites(self.model, self.plots))
        return Draws.of(
            self.model, {v.name: np.concatenate(self.groups[v.group][v.name].to_numpy()) for v in variables}, self.plots
        )
