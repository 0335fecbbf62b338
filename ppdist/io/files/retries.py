"""Retrying after the transient faults of remote storage, and reporting permanent ones without their secrets."""

import errno
import re
import ssl
import time
from collections.abc import Callable
from http import HTTPStatus
from typing import TypeVar

from ppdist.errors import InputError
from ppdist.progress import log

# How long a failing request is repeated. This round number trades outlasting a short outage against a late error.
RETRY_SECONDS = 120.0
# The pause between attempts doubles from the first of these round numbers to the second.
_FIRST_PAUSE_SECONDS = 0.5
_LONGEST_PAUSE_SECONDS = 10.0
# The packages whose exceptions mean a fault of the storage or the network, though they may be no `OSError`.
_NETWORK_LIBRARIES = ("botocore", "aiobotocore", "aiohttp", "urllib3", "requests", "gcsfs", "azure")
# Errors that answer a request, by saying what is or is not there. They are no fault of the storage.
_ANSWERS = (FileNotFoundError, FileExistsError, IsADirectoryError, NotADirectoryError)
# A full disk, a quota that is used up, and a limit on the size of a file.
_NO_SPACE = (errno.ENOSPC, errno.EDQUOT, errno.EFBIG)
# The HTTP statuses from 400 to 499 that a later attempt may not meet.
_TRANSIENT_CLIENT_ERRORS = (HTTPStatus.REQUEST_TIMEOUT, HTTPStatus.TOO_EARLY, HTTPStatus.TOO_MANY_REQUESTS)
_Result = TypeVar("_Result")


class StorageError(OSError):
    """The storage failed, through no fault of the input."""


class RefusedError(InputError):
    """A server turned a request down, and would do so again. That does not say whether the file exists."""


def redact(text: str) -> str:
    """The text without the user names, passwords and queries of its URLs, any of which may be a secret."""
    without_logins = re.sub(r"(?<=://)[^/\s]*@", "", text)
    return re.sub(r"(://[^\s?'\"]*)\?[^\s'\"]*", r"\1", without_logins)


def is_out_of_space(error: BaseException) -> bool:
    """Whether a write failed because its disk, quota or server is full."""
    return getattr(error, "errno", None) in _NO_SPACE or _http_status(error) == HTTPStatus.INSUFFICIENT_STORAGE


def no_space(place: str, reason: str) -> StorageError:
    """The error to raise when there is no space to write at `place`."""
    return StorageError(
        f"There is no space to write {place}: {reason}. Free some, and run the same command again. "
        "A fit or a map keeps its finished work."
    )


def with_retries(action: Callable[[], _Result], place: str) -> _Result:
    """Repeat an action, which must be safe to repeat, until it works or `RETRY_SECONDS` have passed.

    Only faults that may be transient are retried. `place` names the storage in messages.
    """
    deadline = time.monotonic() + RETRY_SECONDS
    pause = _FIRST_PAUSE_SECONDS
    while True:
        try:
            return action()
        except Exception as raised:
            error = _true_fault(raised)
            if isinstance(error, (*_ANSWERS, StorageError)) or not _is_storage_fault(error):
                raise
            permanent = _permanent_fault(error, place)
            if permanent is not None:
                raise permanent from None
            if time.monotonic() + pause > deadline:
                raise StorageError(
                    f"{place} keeps failing: {_reason(error)}. Finished work is kept: run the same command again."
                ) from None
            log.info("%s failed (%s). Trying again.", place, _reason(error))
        time.sleep(pause)
        pause = min(2 * pause, _LONGEST_PAUSE_SECONDS)


def _true_fault(error: BaseException) -> BaseException:
    """The error itself, or the network fault that it disguises.

    fsspec reports every failure to describe a file behind HTTP as a missing file, with the real fault as its cause.
    """
    cause = error.__cause__
    if cause is None or not isinstance(error, FileNotFoundError):
        return error
    is_network_fault = isinstance(cause, TimeoutError | ConnectionError) or _is_from_aiohttp(cause)
    return cause if is_network_fault else error


def _is_from_aiohttp(error: BaseException) -> bool:
    """Whether aiohttp raised an error. That package is optional, so its classes cannot be named here."""
    return type(error).__module__.startswith("aiohttp")


def _is_storage_fault(error: BaseException) -> bool:
    return isinstance(error, OSError) or type(error).__module__.startswith(_NETWORK_LIBRARIES)


def _http_status(error: BaseException) -> int | None:
    return getattr(error, "status", None) if _is_from_aiohttp(error) else None


def _reason(error: BaseException) -> str:
    """What went wrong, as a phrase that holds no secret."""
    status = _http_status(error)
    if status:
        return f"HTTP {status} {getattr(error, 'message', '')}".strip()
    return redact(str(error)).rstrip(".") or type(error).__name__


def _permanent_fault(error: BaseException, place: str) -> Exception | None:
    """The error to report for a fault that waiting cannot mend, or None for one that may pass."""
    reason = _reason(error)
    status = _http_status(error) or 0
    if status in (HTTPStatus.NOT_FOUND, HTTPStatus.GONE):
        return FileNotFoundError(place)
    if is_out_of_space(error):
        return no_space(place, reason)
    if status in (HTTPStatus.UNAUTHORIZED, HTTPStatus.FORBIDDEN):
        return RefusedError(f"Access to {place} was refused: {reason}. Check the address, and that its token is valid.")
    if (400 <= status < 500 and status not in _TRANSIENT_CLIENT_ERRORS) or status == HTTPStatus.NOT_IMPLEMENTED:
        return RefusedError(f"The server of {place} refused the request: {reason}.")
    if isinstance(error, ssl.SSLCertVerificationError):
        return InputError(f"{place} cannot be used: {reason}.")
    if isinstance(error, PermissionError) or "Credential" in type(error).__name__:
        return RefusedError(f"Access to {place} was refused: {reason}. Each machine needs credentials of its own.")
    is_malformed = type(error).__name__.startswith(("ParamValidationError", "InvalidURL", "InvalidUrl"))
    if is_malformed or getattr(error, "errno", None) == errno.EINVAL:
        return InputError(f"{place} cannot be used: {reason}.")
    return None
