"""The posterior store: ArviZ's groups, and the model and knots that mapping needs."""

import functools
import itertools
from collections.abc import Mapping
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
import xarray as xr

from ppdist.core.jit import Array
from ppdist.errors import InputError
from ppdist.inference.chain import SEGMENT, ChainState
from ppdist.io.claim import Claim
from ppdist.io.fingerprint import digest
from ppdist.io.store import COMPRESSOR, Store
from ppdist.model.frozen import Dimensions, FrozenModel
from ppdist.model.kept import KeptPlots
from ppdist.prediction.draws import Draws

KIND = "posterior"
_GROUPS = ("posterior", "sample_stats", "latent")
_PLOTS = "constant_data"
_KEPT = {
    "coordinates": ("plot", "axis"),
    "region": ("plot",),
    "response": ("plot", "outcome"),
    "design": ("plot", "coefficient"),
}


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


def _kept_names(model: FrozenModel) -> list[str]:
    gaussian = model.family.gaussian
    lacking = {
        "region": not model.kernel.regions,
        "response": not gaussian,
        "design": not (gaussian and model.coefficient_names),
    }
    return [name for name in _KEPT if model.process.is_local and not lacking.get(name)]


def drawn_sites(model: FrozenModel, kept: KeptPlots | None) -> int:
    """The number of plots at which the process itself is drawn."""
    return len(kept.coordinates) if kept is not None and model.process.is_local and not model.family.gaussian else 0


def _load_plots(store: Store, model: FrozenModel) -> KeptPlots | None:
    arrays = {name: store.read(f"{_PLOTS}/{name}") for name in _kept_names(model)}
    for name, values in arrays.items():  # a response is missing for some outcomes, but never for all
        if np.isnan(values).all(axis=1).any() if name == "response" else np.isnan(values).any():
            raise ValueError(f"parts of {_PLOTS}/{name} are missing.")
    return KeptPlots(**arrays) if arrays else None


def part_stores(store: Store, count: int) -> list[Store]:
    """Each part of a model that is fitted in several keeps its own records."""
    return [replace(store, scope=f"parts/{number}/") for number in range(count)] if count > 1 else [store]


def _load_model(store: Store, attributes: Mapping[str, Any]) -> FrozenModel:
    return FrozenModel.from_record(attributes["model"], np.transpose(store.read("latent/knots")))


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

    def begin(self, claim: Claim, facts: dict[str, Any], kept: KeptPlots | None = None) -> "PosteriorWriter | None":
        """Start or take up the store. Returns the writer to go on with, or None if nothing is left to do."""
        attributes = {
            "model": self.model.to_record(),
            "method": self.method,
            "chains": self.chains,
            "draws": self.draws,
            "parts": len(self.model.parts),
        }
        found = self.store.begin(claim, attributes | facts, lambda: self._build(kept))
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

    def _build(self, kept: KeptPlots | None) -> None:
        root = self.store.group()
        for group in _GROUPS:
            root.create_group(group, attributes={"inference_library": "ppdist"})
        root.create_array("latent/knots", data=self.model.knots.T.copy(), dimension_names=("knot", "axis"))
        for name in _kept_names(self.model):
            values = np.ascontiguousarray(getattr(kept, name), dtype=np.float64)
            root.create_array(
                f"{_PLOTS}/{name}", data=values, dimension_names=_KEPT[name], fill_value=np.nan, compressors=COMPRESSOR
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
        paths += [_PLOTS, *(f"{_PLOTS}/{name}" for name in kept)] if (kept := _kept_names(self.model)) else []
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
    plots: KeptPlots | None

    @classmethod
    def open(cls, store: Store) -> "StoredFit":
        attributes = store.open(KIND)
        try:
            model = _load_model(store, attributes)
            plots = _load_plots(store, model)
            groups = store.location.attempt(
                lambda: {name: xr.open_zarr(store.zarr_store(), group=name, chunks=None).load() for name in _GROUPS}
            )
            lost = [
                v.path
                for v in _variables(model, attributes["method"], drawn_sites(model, plots))
                if not np.isfinite(groups[v.group][v.name]).all()
            ]
        except InputError:
            raise
        except (KeyError, ValueError, RuntimeError, FileNotFoundError) as error:
            raise InputError(f"{store.location} is damaged: {error}") from None
        if lost or not np.isfinite(model.knots).all():
            raise InputError(f"{store.location} is damaged: parts of {', '.join(lost) or 'the knots'} are missing.")
        return cls(store, attributes, model, groups, plots)

    @property
    def fingerprint(self) -> str:
        return fingerprint_of(self.attributes["inputs"], self.attributes["draws"])

    @functools.cached_property
    def draws(self) -> Draws:
        variables = _variables(self.model, self.attributes["method"], drawn_sites(self.model, self.plots))
        return Draws.of(
            self.model, {v.name: np.concatenate(self.groups[v.group][v.name].to_numpy()) for v in variables}, self.plots
        )
