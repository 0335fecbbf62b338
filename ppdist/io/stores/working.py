"""A store that only holds the records of a job in progress, so that the job can be resumed."""

from collections.abc import Callable, Iterator
from contextlib import contextmanager
from typing import Any

from ppdist.io.claim import Claim
from ppdist.io.files.location import Location
from ppdist.io.files.writable import require_writable
from ppdist.io.stores.store import Store

VALIDATION = "validation"  # the `kind` of a validation's
TASKS = "tasks"  # its folder of records, and the attribute that says how many there will be


@contextmanager
def working_on(
    location: Location | None, claim_of: Callable[[], Claim], facts: dict[str, Any]
) -> Iterator[Store | None]:
    """Start or resume the store, if there is to be one, and delete it when the block has come to its end."""
    if location is None:
        yield None
        return
    claim = claim_of()
    Store(location).inspect(claim)  # raises if something else is there
    require_writable(location, is_store=True)
    with Store(location).hold() as store:
        if store.inspect(claim) is None:
            store.start(claim, facts, lambda: None)
        yield store
        store.delete(claim.kind)
