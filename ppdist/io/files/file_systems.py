"""The fsspec file system behind a URL, with anonymous access to S3 for a process that has no credentials."""

import os
from collections.abc import Callable
from typing import Any, TypeVar

import fsspec

from ppdist.errors import InputError
from ppdist.io.files.retries import redact

S3_SCHEMES = ("s3", "s3a")
HTTP_SCHEMES = ("http", "https")
# What to tell a user who lacks the package that serves a scheme.
_INSTALLATION_ADVICE = {
    **dict.fromkeys(S3_SCHEMES, "Install ppdist with its s3 extra"),
    **dict.fromkeys(HTTP_SCHEMES, "Install aiohttp"),
}
_Result = TypeVar("_Result")

# The AWS settings under which this process has looked for credentials and found none. The search can take seconds.
_without_credentials: set[int] = set()


def scheme_of(url: str) -> str:
    """The part of a URL before `://`. For a local path, that is the whole path."""
    return url.partition("://")[0]


def _aws_settings() -> int:
    """A hash of the environment's `AWS_` variables, which changes when the user sets credentials."""
    return hash(frozenset((name, os.environ[name]) for name in os.environ if name.startswith("AWS_")))


def storage_options(url: str) -> dict[str, Any]:
    """The options with which fsspec is to open a URL."""
    # Other machines write to the same stores, so a remembered listing would be wrong.
    options = {"use_listings_cache": False}
    if scheme_of(url) in S3_SCHEMES and _without_credentials and _aws_settings() in _without_credentials:
        options["anon"] = True
    return options


def file_system(url: str) -> tuple[Any, str]:
    """The file system that serves a URL, and the path within it."""
    scheme = scheme_of(url)
    if "::" not in scheme and scheme not in {*fsspec.available_protocols(), *fsspec.registry}:
        raise InputError(
            f"{redact(url)} cannot be opened: the scheme {scheme!r} is not supported. Give a path, or a URL that "
            "starts with s3://, https:// or another scheme that fsspec knows."
        )
    try:
        return fsspec.core.url_to_fs(url, **storage_options(url))
    except ImportError as error:
        advice = _INSTALLATION_ADVICE.get(scheme, str(error).rstrip("."))
        raise InputError(
            f"{redact(url)} cannot be opened: the package for the scheme {scheme!r} is not installed. {advice}."
        ) from None
    except (ValueError, TypeError) as error:
        raise InputError(f"{redact(url)} cannot be opened: {redact(str(error)).rstrip('.')}.") from None


def anonymously_if_need_be(action: Callable[[], _Result], url: str) -> _Result:
    """Do an action on a URL. If it finds no credentials for S3, do it again without any, as public buckets allow."""
    try:
        return action()
    except Exception as error:
        if type(error).__name__ != "NoCredentialsError" or scheme_of(url) not in S3_SCHEMES:
            raise
    _without_credentials.add(_aws_settings())
    # The file system remembers that it found none, and would overlook credentials that are set later.
    fsspec.get_filesystem_class("s3").clear_instance_cache()
    return action()
