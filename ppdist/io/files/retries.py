"""Waiting out the passing faults of remote storage, and reporting the lasting ones without their secrets."""

import errno
import logging
import re
import ssl
import time
from collections.abc import Callable
from http import HTTPStatus
from typing import TypeVar

from ppdist.errors import InputError

RETRY_SECONDS = 120.0
_NETWORK_LIBRARIES = ("botocore", "aiobotocore", "aiohttp", "urllib3", "requests", "gcsfs", "azure")
_ANSWERS = (FileNotFoundError, FileExistsError, IsADirectoryError, NotADirectoryError)
# A full disk, a quota that is used up, and a limit on the size of a file.
_NO_SPACE = (errno.ENOSPC, errno.EDQUOT, errno.EFBIG)
_PASSING_CLIENT_ERRORS = (HTTPStatus.REQUEST_TIMEOUT, HTTPStatus.TOO_EARLY, HTTPStatus.TOO_MANY_REQUESTS)
_Result = TypeVar("_Result")


class StorageError(OSError):
    """The storage failed, through no fault of the input."""


class RefusedError(InputError):
    """A server turned a request down, and would do so again. That does not say whether the file exists."""


def redact(text: str) -> str:
    """Without the passwords and queries of URLs, either of which may be a secret."""
    return re.sub(r"(://[^\s?'\"]*)\?[^\s'\"]*", r"\1", re.sub(r"(?<=://)[^/\s]*@", "", text))


def is_out_of_space(error: BaseException) -> bool:
    """Whether a write failed because its disk, quota or server is full."""
    return getattr(error, "errno", None) in _NO_SPACE or _http_status(error) == HTTPStatus.INSUFFICIENT_STORAGE


def no_space(place: str, reason: str) -> StorageError:
    return StorageError(
        f"There is no space to write {place}: {reason}. Free some, and run the same command again. "
        "A fit or a map keeps its finished work."
    )


def with_retries(action: Callable[[], _Result], place: str) -> _Result:
    """Repeat an action, which must be safe to repeat, until it works or patience runs out."""
    deadline = time.monotonic() + RETRY_SECONDS
    pause = 0.5
    while True:
        try:
            return action()
        except Exception as raised:
            error = _true_fault(raised)
            if isinstance(error, (*_ANSWERS, StorageError)) or not _is_storage_fault(error):
                raise
            if (lasting := _lasting_fault(error, place)) is not None:
                raise lasting from None
            if time.monotonic() + pause > deadline:
                raise StorageError(
                    f"{place} keeps failing: {_reason(error)}. Finished work is kept: run the same command again."
                ) from None
            logging.getLogger("ppdist").info("%s failed (%s). Trying again.", place, _reason(error))
        time.sleep(pause)
        pause = min(2 * pause, 10.0)


def _true_fault(error: BaseException) -> BaseException:
    """fsspec reports every failure to describe a file behind HTTP as a missing file, with the real one as its cause."""
    cause = error.__cause__
    is_disguised = isinstance(cause, TimeoutError | ConnectionError) or type(cause).__module__.startswith("aiohttp")
    return cause if cause is not None and isinstance(error, FileNotFoundError) and is_disguised else error


def _is_storage_fault(error: BaseException) -> bool:
    return isinstance(error, OSError) or type(error).__module__.startswith(_NETWORK_LIBRARIES)


def _http_status(error: BaseException) -> int | None:
    return getattr(error, "status", None) if type(error).__module__.startswith("aiohttp") else None


def _reason(error: BaseException) -> str:
    if status := _http_status(error):
        return f"HTTP {status} {getattr(error, 'message', '')}".strip()
    return redact(str(error)).rstrip(".") or type(error).__name__


def _lasting_fault(error: BaseException, place: str) -> Exception | None:
    """The error to report for a fault that waiting cannot mend, or None for one that may pass."""
    reason = _reason(error)
    status = _http_status(error) or 0
    if status in (HTTPStatus.NOT_FOUND, HTTPStatus.GONE):
        return FileNotFoundError(place)
    if is_out_of_space(error):
        return no_space(place, reason)
    if status in (HTTPStatus.UNAUTHORIZED, HTTPStatus.FORBIDDEN):
        return RefusedError(f"Access to {place} was refused: {reason}. Check the address, and that its token is valid.")
    if (400 <= status < 500 and status not in _PASSING_CLIENT_ERRORS) or status == HTTPStatus.NOT_IMPLEMENTED:
        return RefusedError(f"The server of {place} refused the request: {reason}.")
    if isinstance(error, ssl.SSLCertVerificationError):
        return InputError(f"{place} cannot be used: {reason}.")
    if isinstance(error, PermissionError) or "Credential" in type(error).__name__:
        return RefusedError(f"Access to {place} was refused: {reason}. Each machine needs credentials of its own.")
    is_malformed = type(error).__name__.startswith(("ParamValidationError", "InvalidURL", "InvalidUrl"))
    if is_malformed or getattr(error, "errno", None) == errno.EINVAL:
        return InputError(f"{place} cannot be used: {reason}.")
    return None
