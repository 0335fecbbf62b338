"""Finding out before the work whether its result can be written."""

import os
import tempfile
import uuid
from contextlib import suppress
from pathlib import Path

from ppdist.errors import InputError
from ppdist.io.files.file_systems import S3_SCHEMES, scheme_of
from ppdist.io.files.location import Location
from ppdist.io.files.retries import RefusedError, is_out_of_space, no_space

# The size of a trial file is a whole block, since a full file system may still keep a shorter file in its inode.
_PROBE_BYTES = 4096


def require_writable(output: Location, *, is_store: bool = False, scratch: bool = False) -> None:
    """Raise unless a file, or with `is_store` a store, can be written at `output`. What is there stays as it is.

    With `scratch`, a remote output is first made in the system's temporary folder, which must be writable too.
    """
    if output.is_local:
        _try_folder(Path(output.url), output)
        return
    if scheme_of(output.url) in S3_SCHEMES:
        _try_upload(output, is_store)
    else:
        _try_file(output, is_store)
    if scratch:
        _try_folder(output.scratch_folder, output)


def _try_folder(path: Path, output: Location) -> None:
    """Write a nameless file in the nearest folder that exists, from `path` upwards."""
    try:
        folder = path if path.is_dir() else next(parent for parent in path.parents if parent.exists())
        if not folder.is_dir():
            raise InputError(f"{output} cannot be written, because {folder} is not a folder. Choose another name.")
        with tempfile.TemporaryFile(dir=folder, buffering=0) as file:
            file.write(bytes(_PROBE_BYTES))
            os.fsync(file.fileno())  # NFS reports a full disk only then
    except OSError as error:
        if is_out_of_space(error):
            place = repr(output) if output.is_local else f"{output} in {path}"
            raise no_space(place, str(error.strerror)) from None
        raise InputError(f"{output} cannot be written: {error.strerror}. Choose another place for it.") from None


def _try_upload(output: Location, is_store: bool) -> None:
    """Start an upload to the very key and cancel it, which needs no right to delete and leaves no version behind."""
    path = output.path
    # The right to write a store may be granted only for the keys inside it.
    bucket, key, _ = output.file_system.split_path(f"{path}/zarr.json" if is_store else path)

    def call(method: str, **options: str) -> dict[str, str]:
        reply = output.attempt(lambda: output.file_system.call_s3(method, Bucket=bucket, Key=key, **options))
        return dict(reply)

    try:
        upload = call("create_multipart_upload")
    except FileNotFoundError as error:
        raise InputError(f"{output} cannot be written: {error}.") from None
    with suppress(RefusedError, FileNotFoundError):
        call("abort_multipart_upload", UploadId=upload["UploadId"])


def _try_file(output: Location, is_store: bool) -> None:
    """Write and delete a hidden file: inside a store, or beside a single file."""
    name = f".{uuid.uuid4().hex}.partial"
    probe = output / name if is_store else output.extended(name)
    try:
        probe.write(b"")
    except InputError as error:
        raise InputError(str(error).replace(repr(probe), repr(output))) from None
    with suppress(RefusedError, NotImplementedError):
        probe.remove()
