"""Writing a posterior store, a segment of a chain at a time."""

import itertools
from collections.abc import Mapping
from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from ppdist.core.jit import Array
from ppdist.inference.chain import SEGMENT, ChainState
from ppdist.io.claim import Claim
from ppdist.io.posterior_layout import GROUPS, PLOTS, Variable, last_checkpoint, part_stores, variables_of
from ppdist.io.posterior_store import load_model
from ppdist.io.store import COMPRESSOR, Store
from ppdist.model.frozen import FrozenModel
from ppdist.model.kept import PlotColumns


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
    def _variables(self) -> list[Variable]:
        return variables_of(self.model, self.method, self.sites)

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
        writer = replace(self, model=load_model(self.store, found))
        self.store.write(writer._resize)
        return writer

    def with_knots(self, knots: Array) -> "PosteriorWriter":
        """In place of those that the store began with."""
        self.store.write(lambda: self.store.array("latent/knots").set_basic_selection(..., knots.T))
        return replace(self, model=replace(self.model, knots=np.ascontiguousarray(knots)))

    def _resize(self) -> None:
        for variable in self._variables:
            array = self.store.array(variable.path)
            if array.shape[1] != self.draws:
                array.resize((self.chains, self.draws, *array.shape[2:]))

    def _build(self, plots: PlotColumns | None) -> None:
        root = self.store.group()
        for group in GROUPS:
            root.create_group(group, attributes={"inference_library": "ppdist"})
        root.create_array("latent/knots", data=self.model.knots.T.copy(), dimension_names=("knot", "axis"))
        if plots is not None:
            root.create_array(
                f"{PLOTS}/plots",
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
                if name not in ("knot", "site")
            }
        for group in GROUPS:
            labels |= {f"{group}/chain": range(self.chains), f"{group}/draw": range(self.draws)}
        self.store.write(lambda: self._label(labels))
        paths = [variable.path for variable in self._variables]
        paths += [PLOTS, f"{PLOTS}/plots"] if (self.store.location / PLOTS).exists() else []
        self.store.finish({**results, "finished_draws": self.draws}, [*GROUPS, "latent/knots", *paths, *labels])

    def _label(self, labels: Mapping[str, Any]) -> None:
        root = self.store.group()
        for path, values in labels.items():
            dtype: Any = "int64" if isinstance(values, range) else str
            names = (path.partition("/")[2],)
            array = root.create_array(path, shape=len(values), dtype=dtype, dimension_names=names, overwrite=True)
            array[:] = np.array(values, dtype=object if dtype is str else dtype)
