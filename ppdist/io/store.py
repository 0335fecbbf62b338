"""What both kinds of store share: a Zarr group that knows its inputs, its progress and whether it is complete.

A chunk's file cannot tell whether its work is done, so each finished piece leaves a JSON record under `progress/`.
The `complete` attribute is written last, in one write with the consolidated metadata.
"""

import json
from collections.abc import Callable, Mapping
from dataclasses import dataclass
from typing import Any

import zarr
from zarr.codecs import BloscCodec

import ppdist
from ppdist.errors import InputError
from ppdist.io.location import Location

FORMAT = 1
COMPRESSOR = BloscCodec(cname="zstd", clevel=1, shuffle="shuffle")
_ROOT = "zarr.json"


def require_known_format(location: Location, attributes: Mapping[str, Any]) -> None:
    if attributes["ppdist_format"] != FORMAT:
        raise InputError(
            f"{location} has format {attributes['ppdist_format']}, and this ppdist reads {FORMAT}. Upgrade ppdist."
        )


def refuse_other_inputs(location: Location, found: Mapping[str, Any], kind: str, inputs: Mapping[str, Any]) -> None:
    """Raise, unless what was `found` at the location is the same kind of result from the same inputs."""
    require_known_format(location, found)
    if found["kind"] != kind:
        cause = f"it holds a {found['kind']}"
    elif changed := [name for name in {**inputs, **found["inputs"]} if found["inputs"].get(name) != inputs.get(name)]:
        cause = f"it was made from other inputs (different {', '.join(changed)})"
    else:
        return
    raise InputError(f"{location} already exists, and {cause}. Choose another name, or use --overwrite to replace it.")


@dataclass(frozen=True)
class Store:
    location: Location

    def attributes(self) -> dict[str, Any] | None:
        """None where there is no ppdist store."""
        try:
            attributes = json.loads((self.location / _ROOT).read() or b"{}").get("attributes", {})
        except (ValueError, AttributeError):
            return None
        return attributes if "ppdist_format" in attributes else None

    def open(self, kind: str) -> dict[str, Any]:
        """The attributes of a complete store of this kind."""
        attributes = self.attributes()
        if attributes is None:
            cause = f"is not a ppdist {kind}" if self.location.exists() else "does not exist"
            raise InputError(f"{self.location} {cause}.")
        require_known_format(self.location, attributes)
        if attributes["kind"] != kind:
            raise InputError(f"{self.location} holds a {attributes['kind']}, not a {kind}.")
        if not attributes["complete"]:
            raise InputError(f"{self.location} is incomplete. To finish it, run the command that started it again.")
        return attributes

    def begin(
        self,
        kind: str,
        inputs: dict[str, Any],
        attributes: dict[str, Any],
        build: Callable[[], None],
        *,
        overwrite: bool,
    ) -> dict[str, Any]:
        """Take up the store that these inputs started, or else start one with `build`. Returns its attributes."""
        found = self.attributes()
        if found is None:
            # Not even --overwrite deletes what ppdist did not write: a slip could name a folder of data.
            if self.location.is_file() or any(not name.startswith(".") for name in self.location.names()):
                raise InputError(f"{self.location} already exists, and is not a ppdist store. Choose another name.")
        elif overwrite and found["kind"] != kind:
            raise InputError(
                f"{self.location} holds a {found['kind']}, which a {kind} never replaces. Choose another name."
            )
        elif not overwrite:
            refuse_other_inputs(self.location, found, kind, inputs)
            if found["complete"] or self.record("started") is not None:
                return found
        fresh = {"ppdist_format": FORMAT, "ppdist_version": ppdist.__version__, "kind": kind, "complete": False}
        # In this order, an interruption leaves a store that is either as it was or starts afresh.
        (self.location / "progress/started").remove()
        self.write_attributes(fresh | {"inputs": inputs} | attributes)
        for name in self.location.names():
            if name != _ROOT:
                (self.location / name).remove()
        self.group().create_group("progress")  # else Zarr warns of a stray folder
        build()
        self.put_record("started", {})
        return fresh | {"inputs": inputs} | attributes

    def write_attributes(self, attributes: Mapping[str, Any]) -> None:
        """This also drops the consolidated metadata, which would go stale."""
        root = {"zarr_format": 3, "node_type": "group", "attributes": attributes}
        (self.location / _ROOT).write(json.dumps(root, indent=1).encode())

    def finish(self, results: Mapping[str, Any], nodes: list[str]) -> None:
        """Mark the store complete, with the metadata of its `nodes` consolidated."""
        root = json.loads((self.location / _ROOT).read() or b"")
        root["attributes"] |= {**results, "complete": True}
        metadata = {node: json.loads((self.location / node / _ROOT).read() or b"") for node in sorted(nodes)}
        root["consolidated_metadata"] = {"kind": "inline", "must_understand": False, "metadata": metadata}
        (self.location / _ROOT).write(json.dumps(root, indent=1).encode())

    def zarr_store(self) -> Any:
        return zarr.storage.LocalStore(self.location.url) if self.location.is_local else self.location.url

    def group(self) -> zarr.Group:
        return zarr.open_group(self.zarr_store(), mode="r+", zarr_format=3, use_consolidated=False)

    def array(self, path: str) -> Any:
        return zarr.open_array(self.zarr_store(), path=path, mode="r+", zarr_format=3)

    def record(self, key: str) -> Any:
        content = (self.location / "progress" / key).read()
        return None if content is None else json.loads(content)

    def put_record(self, key: str, record: Any) -> None:
        (self.location / "progress" / key).write(json.dumps(record, allow_nan=False).encode())

    def record_names(self, folder: str) -> list[str]:
        return [name for name in (self.location / "progress" / folder).names() if not name.startswith(".")]
