"""What both kinds of store share: a Zarr group that knows its inputs, its progress and whether it is complete.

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

_ROOT = "zarr.json"
_Result = TypeVar("_Result")


@dataclass(frozen=True)
class Store:
    location: Location
    held: lease.Lease | None = None  # without it, the store is only read
    scope: str = ""  # a folder for the records of one part of the work

    def attributes(self) -> dict[str, Any] | None:
        """None where there is no ppdist store."""
        try:
            attributes = json.loads((self.location / _ROOT).read() or b"{}").get("attributes", {})
        except (json.JSONDecodeError, UnicodeDecodeError, AttributeError):
            return None
        return attributes if "ppdist_format" in attributes else None

    def why_not(self, kind: str) -> str:
        """The end of a sentence that says why no store of this kind was found here."""
        root = (self.location / _ROOT).read()
        if root is not None and _parsed(root) is None:
            return f"is damaged: its {_ROOT} cannot be read"
        return f"is not a ppdist {kind}" if root is not None or self.location.exists() else "does not exist"

    def open(self, kind: str) -> dict[str, Any]:
        """The attributes of a complete store of this kind."""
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
        found = self.attributes()
        # Not even --overwrite deletes what ppdist did not write: a slip could name a folder of data.
        if found is None and (self.location.is_file() or not all(map(_is_ours, self.location.names()))):
            found = self.attributes()  # another job may have started it just now
            if found is None:
                raise InputError(f"{self.location} already exists, and {self.why_not('store')}. Choose another name.")
        return found if found is not None and claim.keeps(self.location, found) else None

    @contextmanager
    def hold(self) -> Iterator["Store"]:
        """This store, to write to, for as long as no other job may."""
        with lease.hold(self.location) as held:
            yield Store(self.location, held)

    def write(self, action: Callable[[], _Result]) -> _Result:
        """Make a change that is safe to repeat, each time first making sure that the store is still this job's."""
        held = self.held
        assert held is not None

        def checked() -> _Result:
            held.require()
            return action()

        return self.location.attempt(checked)

    def start(self, claim: Claim, attributes: dict[str, Any], build: Callable[[], None]) -> dict[str, Any]:
        """Empty the store, and make its arrays with `build`. Returns its attributes."""

        def start() -> None:
            self._empty(claim.kind)
            self.group().create_group("progress")  # else Zarr warns of a stray folder
            build()

        self.write(start)
        attributes = _header(claim.kind) | {"inputs": claim.inputs} | attributes
        self.write_attributes(attributes)
        return attributes

    def _empty(self, kind: str) -> None:
        """A store with no inputs is nobody's, so an interruption from here on leaves nothing that could be trusted."""
        self.write_attributes(_header(kind))
        for name in self.location.names():
            # Beside its root a store has only folders, so a file there is the user's.
            if name != lease.FOLDER and (_is_ours(name) or not (name[0] == "." or (self.location / name).is_file())):
                (self.location / name).remove()

    def delete(self, kind: str) -> None:
        self._empty(kind)
        (self.location / _ROOT).remove()

    def discard(self, claim: Claim) -> None:
        """Delete what the claim's job has left here. Anything else stays."""
        if not self.location.exists():
            return
        found = self.attributes()
        # A deletion that was cut short leaves a store with no inputs, and then only the lease's folder.
        if found is None and set(self.location.names()) - {lease.FOLDER}:
            return
        if (found or {}).get("inputs") in (None, claim.inputs):
            with self.hold() as held:
                held.delete(claim.kind)

    def write_attributes(self, attributes: Mapping[str, Any], **more: Any) -> None:
        """This also drops the consolidated metadata, which would go stale."""
        root = {"zarr_format": 3, "node_type": "group", "attributes": attributes, **more}
        self.write(lambda: (self.location / _ROOT).write(json.dumps(root, indent=1).encode()))

    def finish(self, results: Mapping[str, Any], nodes: list[str]) -> None:
        """Mark the store complete, with the metadata of its `nodes` consolidated."""
        # Zarr reads nested nodes only if they are in order.
        metadata = {node: json.loads((self.location / node / _ROOT).read() or b"") for node in sorted(nodes)}
        self.write_attributes(
            {**(self.attributes() or {}), **results, "complete": True},
            consolidated_metadata={"kind": "inline", "must_understand": False, "metadata": metadata},
        )

    def zarr_store(self) -> Any:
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
        return zarr.open_group(self.zarr_store(), mode="r+", zarr_format=3, use_consolidated=False)

    def array(self, path: str) -> Any:
        return _held_array(self, path) if self.held else self._open_array(path, "r")

    def _open_array(self, path: str, mode: Any) -> Any:
        array = self.location.attempt(lambda: zarr.open_array(self.zarr_store(), path=path, mode=mode, zarr_format=3))
        # A chunk of NaN is left out, which keeps sparse maps small. Any other fill value could be data.
        if np.isnan(array.fill_value):
            return array
        return zarr.Array(zarr.AsyncArray(array.metadata, array.store_path, EVERY_CHUNK))

    def read(self, path: str) -> Any:
        return self.location.attempt(lambda: self.array(path)[...])

    def _record_file(self, key: str) -> Location:
        return self.location / "progress" / (self.scope + key)

    def record(self, key: str) -> Any:
        """What a finished piece of work left. None if it left nothing readable, so that the work is done again."""
        return _parsed(self._record_file(key).read() or b"")

    def put_record(self, key: str, record: Any) -> None:
        self.write(lambda: (self._record_file(key)).write(json.dumps(record, allow_nan=False).encode()))

    def drop_record(self, key: str) -> None:
        self.write((self._record_file(key)).remove)

    def record_names(self, folder: str) -> list[str]:
        return [name for name in (self._record_file(folder)).names() if not name.startswith(".")]


@functools.lru_cache(maxsize=64)
def _held_array(store: Store, path: str) -> Any:
    """While one job holds a store, nobody else changes an array's metadata. So it is fetched just once."""
    return store._open_array(path, "r+")


def _parsed(content: bytes) -> Any:
    try:
        return json.loads(content)
    except ValueError:
        return None


def _is_ours(name: str) -> bool:
    """Whether an entry of a folder is one that a job leaves there even before its store exists."""
    return name == lease.FOLDER or name.startswith(SCRATCH_PREFIX) or (name[0] == "." and name.endswith(".partial"))


def _header(kind: str) -> dict[str, Any]:
    return {"ppdist_format": FORMAT, "ppdist_version": ppdist.__version__, "kind": kind, "complete": False}
