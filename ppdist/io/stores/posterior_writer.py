"""Writing a posterior store, a segment of a chain at a time."""

import itertools
import logging
from collections.abc import Mapping
from dataclasses import dataclass, replace
from functools import partial
from typing import Any

import numpy as np
import zarr

from ppdist.core.jit import Array
from ppdist.errors import InputError
from ppdist.inference.mcmc.chain import SEGMENT, ChainState, decode_chain_state
from ppdist.io.claim import Claim
from ppdist.io.stores.integrity import COMPRESSORS, EVERY_CHUNK, UNREADABLE, DamagedError, in_threads, noticing_damage
from ppdist.io.stores.model_codec import encode_model
from ppdist.io.stores.posterior_layout import (
    GROUPS,
    KNOTS,
    PLOTS,
    Variable,
    checkpoints,
    last_checkpoint,
    part_stores,
    variables_of,
)
from ppdist.io.stores.posterior_store import load_model, load_plots
from ppdist.io.stores.store import Store
from ppdist.model.frozen import FrozenModel
from ppdist.model.training_data import PlotColumns

_log = logging.getLogger("ppdist")


@dataclass(frozen=True)
class PosteriorWriter:
    """Each chunk holds one segment of one chain of one part, so no two tasks ever write the same chunk."""

    store: Store
    model: FrozenModel
    method: str
    chains: int
    draws: int
    sites: int = 0  # the number of distinct sites at which the process is drawn, if it is
    part: int | None = None  # the number of the part that it writes, if the model is fitted in parts

    @property
    def _variables(self) -> list[Variable]:
        return variables_of(self.model, self.method, self.sites)

    @property
    def _part_index(self) -> tuple[int, ...]:
        """The index that follows those of the chain and the draw in every array."""
        return () if self.part is None else (self.part,)

    @property
    def parts(self) -> list["PosteriorWriter"]:
        """A writer for each part of the model, with records of its own."""
        stores = part_stores(self.store, len(self.model.parts))
        if len(stores) == 1:
            return [self]
        return [replace(self, store=store, part=k) for k, store in enumerate(stores)]

    def begin(self, claim: Claim, facts: dict[str, Any], plots: PlotColumns | None) -> "PosteriorWriter | None":
        """Start or take up the store. Returns the writer to go on with, or None if nothing is left to do.

        Whatever has been damaged since an earlier run wrote it is made again.
        """
        attributes = {
            "model": encode_model(self.model),
            "method": self.method,
            "chains": self.chains,
            "draws": self.draws,
            "parts": len(self.model.parts),
        }
        stored = self.store.inspect(claim)
        if claim.is_met(stored):
            return None
        if stored is None or not self._has_sound_frame(stored):
            stored = self.store.start(claim, attributes | facts, lambda: self._build(plots))
        self.store.write_attributes(stored | {"draws": self.draws, "complete": False})
        # Knots and default priors may round differently on another machine; the stored ones count.
        with noticing_damage(self.store.location):
            writer = replace(self, model=load_model(self.store, stored))
        if plots is not None and not has_sound_plots(self.store, stored):
            self.store.write(lambda: put_plots(self.store, plots))
        for part, chain in itertools.product(writer.parts, range(self.chains)):
            part._roll_back(chain)
        self.store.write(writer._resize)
        return writer

    def _has_sound_frame(self, attributes: Mapping[str, Any]) -> bool:
        """Whether the knots and the arrays' metadata are whole. Without them, no stored draw can be used."""
        try:
            with noticing_damage(self.store.location):
                load_model(self.store, attributes)
            is_sound = all(map(self.store.has_node, [*GROUPS, *(variable.path for variable in self._variables)]))
        except DamagedError:
            is_sound = False
        if not is_sound:
            _log.info("The knots or metadata of %s are damaged, so the fit starts again.", self.store.location)
        return is_sound

    def _roll_back(self, chain: int) -> None:
        """Leave a chain at its last checkpoint that is wanted, can be read, and has only whole draws before it."""
        recorded = checkpoints(self.store, chain)
        if not recorded:
            return
        whole = min(in_threads(partial(self._whole_draws, chain, recorded[-1]), self._variables))
        if whole < recorded[-1]:
            _log.info("%s is damaged, so chain %d is drawn again from draw %d.", self.store.location, chain, whole)
        for drawn in reversed(recorded):
            key = f"chains/{chain}/{drawn}"
            # An unfinished run may have aimed further.
            if drawn <= min(whole, self.draws) and self.store.record(key) is not None:
                return
            self.store.drop_record(key)

    def _whole_draws(self, chain: int, drawn: int, variable: Variable) -> int:
        """How many of a chain's first `drawn` draws of a variable come before any damage.

        Corrupt chunks are deleted, because writing a part of a chunk would read the rest.
        """
        chunks = self.store.checked()
        array: Any = zarr.open_array(chunks, path=variable.path, mode="r", zarr_format=3)
        part = self._part_index
        whole = min(drawn, array.shape[1])
        for start in range(0, array.shape[1], SEGMENT):
            try:
                values = array[chain, start : start + SEGMENT, *part][: max(drawn - start, 0)]
                is_lost = chunks.has_lost_chunks(array, may_be_blank=True) or not np.isfinite(values).all()
            except InputError:
                raise
            except UNREADABLE:
                place = (chain, start // SEGMENT, *part, *[0] * (array.ndim - 2 - len(part)))
                self.store.write((self.store.location / variable.path / array.metadata.encode_chunk_key(place)).remove)
                is_lost = True
            if is_lost:
                whole = min(whole, start)
        return whole

    def with_knots(self, knots: Array) -> "PosteriorWriter":
        """Store these (2, m) knots in place of those that the fit began with, and return the writer for them."""
        self.store.write(lambda: self.store.array(KNOTS).set_basic_selection(..., knots.T))
        return replace(self, model=replace(self.model, knots=np.ascontiguousarray(knots)))

    def _resize(self) -> None:
        for variable in self._variables:
            array = self.store.array(variable.path)
            if array.shape[1] != self.draws:
                array.resize((self.chains, self.draws, *array.shape[2:]))

    def _build(self, plots: PlotColumns | None) -> None:
        """Create the groups and the empty arrays of a new store."""
        root = self.store.group()
        for group in GROUPS:
            root.create_group(group, attributes={"inference_library": "ppdist"})
        knots = self.model.knots.T.copy()
        root.create_array(
            KNOTS, data=knots, compressors=COMPRESSORS, config=EVERY_CHUNK, dimension_names=("knot", "axis")
        )
        if plots is not None:
            put_plots(self.store, plots)
        one_part = [1] * len(self.model.family.part_dimensions)
        for variable in self._variables:
            sizes = variable.sizes
            root.create_array(
                variable.path,
                shape=(self.chains, self.draws, *sizes),
                chunks=(1, SEGMENT, *one_part, *sizes[len(one_part) :]),
                dtype=variable.dtype,
                fill_value=np.nan if variable.dtype != "bool" else False,
                compressors=COMPRESSORS,
                dimension_names=("chain", "draw", *variable.dimensions),
            )

    def last_state(self, chain: int) -> ChainState | None:
        """The latest checkpoint of a chain, or None if it has no draws yet."""
        drawn = last_checkpoint(self.store, chain)
        return decode_chain_state(self.store.record(f"chains/{chain}/{drawn}")) if drawn else None

    def put_segment(self, chain: int, drawn: int, segment: Mapping[str, Array], checkpoint: Any) -> None:
        """Write the draws that bring a chain up to `drawn`, and only then the checkpoint that vouches for them."""
        part = self._part_index

        def write() -> None:
            for variable in self._variables:
                values = segment[variable.name]
                values = values.reshape(len(values), *variable.sizes[len(part) :])
                array = self.store.array(variable.path)
                array[chain, drawn - len(values) : drawn, *part] = values

        self.store.write(write)
        self.store.put_record(f"chains/{chain}/{drawn}", checkpoint)

    def finish(self, results: Mapping[str, Any]) -> None:
        """Label every dimension, add the `results` to the attributes, and mark the store as complete."""
        labels: dict[str, Any] = {"latent/axis": list(self.model.coords)}
        for variable in self._variables:
            labels |= {
                f"{variable.group}/{name}": values
                for name, values in variable.dimensions.items()
                if name not in ("knot", "site")
            }
        for group in GROUPS:
            labels |= {f"{group}/chain": range(self.chains), f"{group}/draw": range(self.draws)}
        self.store.write(lambda: self._label(labels))
        paths = [variable.path for variable in self._variables]
        if (self.store.location / PLOTS).exists():
            paths += [PLOTS, f"{PLOTS}/plots"]
        self.store.finish({**results, "finished_draws": self.draws}, [*GROUPS, KNOTS, *paths, *labels])

    def _label(self, labels: Mapping[str, Any]) -> None:
        """Write a coordinate array at each path: of integers for a range, and else of text."""
        root = self.store.group()
        for path, values in labels.items():
            dtype: Any = "int64" if isinstance(values, range) else str
            names = (path.partition("/")[2],)
            array = root.create_array(
                path,
                shape=len(values),
                dtype=dtype,
                compressors=COMPRESSORS,
                config=EVERY_CHUNK,
                dimension_names=names,
                overwrite=True,
            )
            array[:] = np.array(values, dtype=object if dtype is str else dtype)


def has_sound_plots(store: Store, attributes: Mapping[str, Any]) -> bool:
    try:
        with noticing_damage(store.location):
            load_plots(store, attributes)
    except DamagedError:
        return False
    return store.has_node(PLOTS)


def put_plots(store: Store, plots: PlotColumns) -> None:
    store.group().create_group(PLOTS, overwrite=True).create_array(
        "plots",
        data=plots.values,
        chunks=(2**16, len(plots.names)),
        dimension_names=("plot", "column"),
        fill_value=np.nan,
        compressors=COMPRESSORS,
        attributes={"columns": plots.names, "labels": plots.labels},
    )
