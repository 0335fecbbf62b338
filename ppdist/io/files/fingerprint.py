"""Short digests by which a store recognises the inputs that made it. They are part of the stored format."""

import hashlib
import json
from typing import Any

import numpy as np

# The length of a digest in hexadecimal digits. With 96 bits, two inputs will not agree by accident.
_DIGITS = 24


def digest(*parts: object) -> str:
    """The start of a SHA-256 digest of a sequence of arrays, bytes and JSON values.

    A numeric array counts by its values as 64-bit floats in C order, whatever its type and its shape.
    """
    combined = hashlib.sha256()
    for part in parts:
        combined.update(hashlib.sha256(_as_bytes(part)).digest())
    return combined.hexdigest()[:_DIGITS]


def _as_bytes(part: object) -> bytes:
    if isinstance(part, np.ndarray):
        part = part.tolist() if part.dtype == object else np.ascontiguousarray(part, dtype="<f8").tobytes()
    if isinstance(part, bytes):
        return part
    return json.dumps(part, sort_keys=True, default=str).encode()


def settings(record: Any) -> Any:
    """A nested dictionary of options, without the entries that are False, None or an empty collection.

    Digesting this form lets a new option that is off by default leave the digests of earlier stores alone.
    """
    if not isinstance(record, dict):
        return record
    entries = ((name, settings(value)) for name, value in record.items())
    return {name: value for name, value in entries if value is not False and value not in (None, [], (), {})}
