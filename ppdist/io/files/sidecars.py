"""Looking for the files that may lie beside a remote one, without taking a failure for an absence."""

import functools
from typing import Any
from urllib.parse import urlsplit

from ppdist.io.files.location import Location
from ppdist.io.files.retries import RefusedError


@functools.lru_cache(maxsize=4096)
def file_info(location: Location, epoch: str) -> dict[str, Any] | None:
    """What is known of a file, or None if it is absent. Within one `epoch`, such as a job, the answer is remembered."""
    return location.info()


@functools.lru_cache(maxsize=4096)
def find_sidecar(main: Location, sidecar: Location, epoch: str) -> Location | None:
    """The address at which a file that goes with `main` can be read, or None if there is no such file.

    The token in the URL of `main` may cover a whole folder, so it is tried first. It goes to no other host.
    """
    candidates = [sidecar]
    if main.query and urlsplit(main.url).netloc == urlsplit(sidecar.url).netloc:
        candidates.insert(0, Location(sidecar.url + main.query))
    refusals = []
    for candidate in candidates:
        try:
            if file_info(candidate, epoch) is not None:
                return candidate
        except RefusedError as refusal:
            refusals.append((candidate, refusal))
    # A bucket without listings refuses every name that it lacks, and a signature for one file refuses all others.
    for candidate, error in refusals:
        if not _hides_absence(candidate.beside("absent"), candidate.query, epoch):
            raise error
    # A token that has run out is also refused for every name, but then `main` is refused too.
    if main.query or refusals:
        _require_still_there(main)
    return None


@functools.lru_cache(maxsize=256)
def _hides_absence(neighbour: Location, query: str, epoch: str) -> bool:
    return Location(neighbour.url + query).hides_absence()


def _require_still_there(main: Location) -> None:
    if main.info() is None:
        raise FileNotFoundError(f"{main} is no longer there, or its token has run out.")
