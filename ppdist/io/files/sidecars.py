"""Looking for the files that may lie beside a remote one, without taking a failure for an absence."""

import functools
from typing import Any
from urllib.parse import urlsplit

from ppdist.io.files.location import Location
from ppdist.io.files.retries import RefusedError

# How many answers are remembered. This round number bounds the memory of a long-lived worker.
_CACHED_FILES = 4096
# Whether a server hides absences is asked once for each folder, so fewer of those answers are needed.
_CACHED_FOLDERS = 256


@functools.lru_cache(maxsize=_CACHED_FILES)
def file_info(location: Location, epoch: str) -> dict[str, Any] | None:
    """What is known of a file, or None if it is absent. Within one `epoch`, such as a job, the answer is remembered."""
    return location.info()


@functools.lru_cache(maxsize=_CACHED_FILES)
def find_sidecar(main: Location, sidecar: Location, epoch: str) -> Location | None:
    """The address at which a file that goes with `main` can be read, or None if there is no such file.

    The token in the URL of `main` may cover a whole folder, so it is tried first. It goes to no other host.
    The answer is remembered within one `epoch`, as for `file_info`.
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


@functools.lru_cache(maxsize=_CACHED_FOLDERS)
def _hides_absence(neighbour: Location, query: str, epoch: str) -> bool:
    """Whether the server refuses every name that it lacks in the folder of `neighbour`, when asked with `query`."""
    return Location(neighbour.url + query).hides_absence()


def _require_still_there(main: Location) -> None:
    if main.info() is None:
        raise FileNotFoundError(f"{main} is no longer there, or its token has run out.")
