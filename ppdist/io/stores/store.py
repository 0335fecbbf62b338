"""What fits and maps are stored in: a Zarr group that knows its inputs, its progress and whether it is complete.

A chunk's file cannot tell whether its work is done, so each finished piece leaves a JSON record under `progress/`.
The `complete` attribute is written last, in one write with the consolidated metadata.
"""

import functools
import json
from collections.abc import Callable, Iterator, Mapping
from contextlib import contextmanager
from dataclasses import dataclass
from typing import Any, TypeVar

import numpy as np
import zarr

import ppdist
from ppdist.errors import InputError
from ppdist.io.claim import FORMAT, Claim, require_known_format
from ppdist.io.files.location import SCRATCH_PREFIX, Location
from ppdist.io.files.zarr_access import reading_store, writing_store
from ppdist.io.stores import lease
from ppdist.io.stores.integrity import EVERY_CHUNK, UNREADABLE, CheckedChunks

# The file that holds the metadata of a Zarr group or array.
_METADATA = "zarr.json"
# The folder of the records of finished work.
_PROGRESS = "progress"
# How many open arrays a process keeps. This round number bounds the memory of a worker that outlives its jobs.
_CACHED_ARRAYS = 64
_Result = TypeVar("_Result")


@dataclass(frozen=True)
class Store:
    """The store at a location, which need not exist yet. It can be sent to workers, and is written only when held."""

    location: Location
    held: lease.Lease | None = None  # the job's lease, from `hold`; without one, the store is only read
    scope: str = ""  # a subfolder of `progress/`, ending in a slash, for the records of one part of the work

    def attributes(self) -> dict[str, Any] | None:
        """The attributes of the root group, or None if there is no ppdist store here."""
        try:
            metadata = json.loads((self.location / _METADATA).read() or b"{}")
            attributes = metadata.get("attributes", {})
        except (json.JSONDecodeError, UnicodeDecodeError, AttributeError):
            return None
        return attributes if "ppdist_format" in attributes else None

    def why_not(self, kind: str) -> str:
        """The end of a sentence that says why no store of this kind was found here."""
        metadata = (self.location / _METADATA).read()
        if metadata is None and not self.location.exists():
            return "does not exist"
        if metadata is not None and _json_or_none(metadata) is None:
            return f"is damaged: its {_METADATA} cannot be read"
        return f"is not a ppdist {kind}"

    def open(self, kind: str) -> dict[str, Any]:
        """The attributes of the complete store of this kind that is here. Raises if there is none."""
        attributes = self.attributes()
        if attributes is None:
            raise InputError(f"{self.location} {self.why_not(kind)}.")
        require_known_format(self.location, attributes)
        if attributes["kind"] != kind:
            raise InputError(f"{self.location} holds a {attributes['kind']}, not a {kind}.")
        if not attributes["complete"]:
            raise InputError(f"{self.location} is incomplete. To finish it, run the command that started it again.")
        return attributes

    def inspect(self, claim: Claim) -> dict[str, Any] | None:
        """The attributes of a store to go on with, or None to start afresh. Raises if neither may be done."""
        attributes = self.attributes()
        # Not even --overwrite deletes what ppdist did not write: a slip could name a folder of data.
        if attributes is None and self._is_occupied():
            attributes = self.attributes()  # another job may have started the store just now
            if attributes is None:
                raise InputError(f"{self.location} already exists, and {self.why_not('store')}. Choose another name.")
        if attributes is None or not claim.keeps(self.location, attributes):
            return None
        return attributes

    def _is_occupied(self) -> bool:
        """Whether the location is a file, or a folder with anything in it but a job's working files."""
        return self.location.is_file() or not all(map(_is_working_file, self.location.names()))

    @contextmanager
    def hold(self) -> Iterator["Store"]:
        """Take the lease for the length of the block, and give a `Store` that may be written to."""
        with lease.hold(self.location) as held:
            yield Store(self.location, held)

    def inside(self, name: str) -> "Store":
        """The store of this name within this one. It is written under the same lease."""
        return Store(self.location / name, self.held)

    def write(self, action: Callable[[], _Result]) -> _Result:
        """Make a change that is safe to repeat, each time first making sure that the store is still this job's."""
        held = self.held
        assert held is not None

        def act_if_held() -> _Result:
            held.require()
            return action()

        return self.location.attempt(act_if_held)

    def start(self, claim: Claim, attributes: dict[str, Any], build: Callable[[], None]) -> dict[str, Any]:
        """Empty the store, and make its arrays with `build`. Returns all its attributes, the given ones included."""

        def empty_and_build() -> None:
            self._empty(claim.kind)
            self.group().create_group(_PROGRESS)  # else Zarr warns of a stray folder
            build()

        self.write(empty_and_build)
        attributes = _header(claim.kind) | {"inputs": claim.inputs} | attributes
        self.write_attributes(attributes)
        return attributes

    def _empty(self, kind: str) -> None:
        """Remove the store's arrays and records.

        The record of its inputs goes first, so that no job resumes what an interruption leaves behind.
        """
        self.write_attributes(_header(kind))
        for name in self.location.names():
            if self._is_removable(name):
                (self.location / name).remove()

    def _is_removable(self, name: str) -> bool:
        """Whether an entry of the store's folder goes when the store is emptied."""
        if name == lease.FOLDER:
            return False
        if _is_working_file(name):
            return True
        # Beside its metadata a store has only visible folders, so any other entry is the user's.
        return not name.startswith(".") and not (self.location / name).is_file()

    def delete(self, kind: str) -> None:
        """Delete a store that is held. Its folder goes when the lease is released, unless a user's file is in it."""
        self._empty(kind)
        (self.location / _METADATA).remove()

    def discard(self, claim: Claim) -> None:
        """Delete what the claim's job has left here. Anything else stays."""
        if not self.location.exists():
            return
        attributes = self.attributes()
        # A deletion that was cut short leaves a store with no inputs, and then only the lease's folder.
        if attributes is None and set(self.location.names()) - {lease.FOLDER}:
            return
        inputs = (attributes or {}).get("inputs")
        if inputs is None or not claim.changed_inputs(inputs):
            with self.hold() as held:
                held.delete(claim.kind)

    def write_attributes(self, attributes: Mapping[str, Any], **other_metadata: Any) -> None:
        """Replace the root group's metadata in one write. Any consolidated metadata, which would go stale, is lost."""
        metadata = {"zarr_format": 3, "node_type": "group", "attributes": attributes, **other_metadata}
        content = json.dumps(metadata, indent=1).encode()
        self.write(lambda: (self.location / _METADATA).write(content))

    def finish(self, results: Mapping[str, Any], nodes: list[str]) -> None:
        """Add `results` to the attributes, consolidate the metadata of the `nodes`, and mark the store complete."""
        # Zarr reads nested nodes only if they are in order.
        metadata = {node: json.loads((self.location / node / _METADATA).read() or b"") for node in sorted(nodes)}
        self.write_attributes(
            {**(self.attributes() or {}), **results, "complete": True},
            consolidated_metadata={"kind": "inline", "must_understand": False, "metadata": metadata},
        )

    def zarr_store(self) -> Any:
        """The object through which Zarr reaches this store. It is for writing if the store is held."""
        return writing_store(self.location) if self.held else reading_store(self.location)

    def checked(self) -> CheckedChunks:
        """A Zarr store for reading, which refuses chunks that were cut short and notes those that are absent."""
        return CheckedChunks(reading_store(self.location))

    def has_node(self, path: str) -> bool:
        """Whether an array or a group is here, with metadata that Zarr can read."""
        try:
            zarr.open(self.checked(), path=path, mode="r", zarr_format=3)
        except InputError:
            raise
        except UNREADABLE:
            return False
        return True

    def group(self) -> zarr.Group:
        """The root group of a store that is held, in which to create arrays."""
        return zarr.open_group(self.zarr_store(), mode="r+", zarr_format=3, use_consolidated=False)

    def array(self, path: str) -> Any:
        """The Zarr array at a path in the store. It can be written to if the store is held."""
        return _held_array(self, path) if self.held else self._open_array(path, "r")

    def _open_array(self, path: str, mode: Any) -> Any:
        array = self.location.attempt(lambda: zarr.open_array(self.zarr_store(), path=path, mode=mode, zarr_format=3))
        # A chunk of NaN is left out, which keeps sparse maps small. Any other fill value could be data.
        if np.isnan(array.fill_value):
            return array
        return zarr.Array(zarr.AsyncArray(array.metadata, array.store_path, EVERY_CHUNK))

    def read(self, path: str) -> Any:
        """All the values of the array at a path in the store."""
        return self.location.attempt(lambda: self.array(path)[...])

    def _record_file(self, key: str) -> Location:
        return self.location / _PROGRESS / (self.scope + key)

    def record(self, key: str) -> Any:
        """The record of a finished piece of work. None if it is absent or garbled, so that the work is done again."""
        return _json_or_none(self._record_file(key).read() or b"")

    def put_record(self, key: str, record: Any) -> None:
        """Record a finished piece of work as JSON. Whatever the record vouches for must be written first."""
        content = json.dumps(record, allow_nan=False).encode()
        self.write(lambda: self._record_file(key).write(content))

    def drop_record(self, key: str) -> None:
        self.write(self._record_file(key).remove)

    def record_names(self, folder: str) -> list[str]:
        """The names of the records in a folder, without the hidden drafts of writes that are under way."""
        return [name for name in self._record_file(folder).names() if not name.startswith(".")]


def working_store(output: Location) -> Location:
    """Where the tiles of a GeoTIFF, or the sums of a table of totals, gather until all are done."""
    return output.extended(".partial.zarr")


@functools.lru_cache(maxsize=_CACHED_ARRAYS)
def _held_array(store: Store, path: str) -> Any:
    """An array opened for writing. Its metadata is fetched once, since no other job changes a store that is held."""
    return store._open_array(path, "r+")


def _json_or_none(content: bytes) -> Any:
    try:
        return json.loads(content)
    except ValueError:
        return None


def _is_working_file(name: str) -> bool:
    """Whether an entry of a folder is one that a job leaves there even before its store exists."""
    is_draft = name.startswith(".") and name.endswith(".partial")
    return is_draft or name == lease.FOLDER or name.startswith(SCRATCH_PREFIX)


def _header(kind: str) -> dict[str, Any]:
    """The attributes with which every store starts."""
    return {"ppdist_format": FORMAT, "ppdist_version": ppdist.__version__, "kind": kind, "complete": False}
