"""Waiting out the passing faults of remote storage, and reporting the lasting ones without their secrets."""

import errno
import logging
import re
import time
from collections.abc import Callable
from typing import TypeVar

from ppdist.errors import InputError

PATIENCE_SECONDS = 120.0
_NETWORK_LIBRARIES = ("botocore", "aiobotocore", "aiohttp", "urllib3", "requests", "gcsfs", "azure")
_ANSWERS = (FileNotFoundError, FileExistsError, IsADirectoryError, NotADirectoryError)
_Result = TypeVar("_Result")


class StorageError(OSError):
    """The storage failed, through no fault of the input."""


def redact(text: str) -> str:
    """Without the passwords and queries of URLs, either of which may be a secret."""
    return re.sub(r"(://[^\s?'\"]*)\?[^\s'\"]*", r"\1", re.sub(r"(?<=://)[^/\s]*@", "", text))


def patiently(action: Callable[[], _Result], place: str) -> _Result:
    """Repeat an action, which must be safe to repeat, until it works or patience runs out."""
    deadline, pause = time.monotonic() + PATIENCE_SECONDS, 0.5
    while True:
        try:
            return action()
        except (*_ANSWERS, StorageError):
            raise
        except Exception as error:
            if not isinstance(error, OSError) and not type(error).__module__.startswith(_NETWORK_LIBRARIES):
                raise
            reason = redact(str(error)).rstrip(".") or type(error).__name__
            if isinstance(error, PermissionError) or "Credential" in type(error).__name__:
                raise InputError(
                    f"Access to {place} was refused: {reason}. Each machine needs credentials of its own."
                ) from None
            if getattr(error, "errno", None) == errno.EINVAL or type(error).__name__ == "ParamValidationError":
                raise InputError(f"{place} cannot be used: {reason}.") from None
            if time.monotonic() + pause > deadline:
                raise StorageError(
                    f"{place} keeps failing: {reason}. Finished work is kept: run the same command again."
                ) from None
            logging.getLogger("ppdist").info("%s failed (%s). Trying again.", place, reason)
        time.sleep(pause)
        pause = min(2 * pause, 10.0)
