"""Warnings about a map's rasters, which workers leave in its store so that they outlast an interruption."""

from collections.abc import Iterable

from ppdist.io.files.fingerprint import digest
from ppdist.io.stores.store import Store

_FOLDER = "warnings"


def put_warnings(store: Store, messages: Iterable[str]) -> None:
    """Record each message under its digest, so that one which many tiles give is there once."""
    for message in messages:
        store.put_record(f"{_FOLDER}/{digest(message)}", message)


def stored_warnings(store: Store) -> list[str]:
    """Every distinct warning that a tile has given, in alphabetical order."""
    return sorted(store.record(f"{_FOLDER}/{name}") for name in store.record_names(_FOLDER))
