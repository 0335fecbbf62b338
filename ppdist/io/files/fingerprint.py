"""Short digests by which a store recognises the inputs that made it."""

import hashlib
import json
from typing import Any

import numpy as np


def digest(*parts: object) -> str:
    """Of arrays, bytes and JSON values."""
    summary = hashlib.sha256()
    for part in parts:
        if isinstance(part, np.ndarray):
            part = part.tolist() if part.dtype == object else np.ascontiguousarray(part, dtype="<f8").tobytes()
        content = part if isinstance(part, bytes) else json.dumps(part, sort_keys=True, default=str).encode()
        summary.update(hashlib.sha256(content).digest())
    return summary.hexdigest()[:24]


def settings(record: Any) -> Any:
    """Without the entries that are off or empty, so that a new option leaves the digests of earlier stores alone."""
    if not isinstance(record, dict):
        return record
    entries = ((name, settings(value)) for name, value in record.items())
    return {name: value for name, value in entries if value is not False and value not in (None, [], (), {})}
