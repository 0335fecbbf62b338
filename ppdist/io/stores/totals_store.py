"""The working store of totals, which holds a record for each finished tile, and is deleted when all are done."""

from dataclasses import replace

from ppdist.io.stores.store import Store

KIND = "total"  # its `kind` attribute
RECORDS = "tiles"  # the folder of the records, within that of a slice


def of_slice(store: Store, number: int) -> Store:
    """The part of the store for one of the times, or for a change."""
    return replace(store, scope=f"{number}/")


def finished_count(store: Store, slices: int) -> int:
    """How many tiles have a record, in all slices together."""
    return sum(len(of_slice(store, number).record_names(RECORDS)) for number in range(slices))
