"""Short digests by which a store recognises the inputs that made it."""

import hashlib
import json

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
