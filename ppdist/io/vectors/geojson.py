"""A check on GDAL's readers of GeoJSON, which skip a malformed feature without a word."""

import json
import re
from pathlib import Path

from ppdist.errors import InputError

_START_OF_VALUE = re.compile(r"[^\s\x1e]")  # a sequence may have a record separator before each feature


def require_all_features(path: Path, label: str, count: int) -> None:
    """Refuse a GeoJSON file, or a sequence of its features, that holds more than the `count` that were read."""
    content = path.read_bytes()
    if content.count(b'"geometry"') <= count:
        return  # each feature has this key, so a sound file is seldom parsed twice
    try:
        present = _count_features(content.decode("utf-8-sig", "replace"))
    except json.JSONDecodeError as error:
        raise InputError(f"{label}, line {error.lineno}, is not valid JSON: {error.msg}. Correct it.") from None
    if present > count:
        raise InputError(
            f"{label}: only {count:,} of its {present:,} features can be read. Each needs exactly "
            '"type": "Feature", and in a sequence a line of its own that ends in a line feed.'
        )


def _count_features(text: str) -> int:
    """Count the features in a text of one or more JSON values, each a feature or a collection of them."""
    decoder = json.JSONDecoder(strict=False)
    count = 0
    start = _START_OF_VALUE.search(text)
    while start:
        value, end = decoder.raw_decode(text, start.start())
        features = value.get("features") if isinstance(value, dict) else None
        count += len(features) if isinstance(features, list) else 1
        start = _START_OF_VALUE.search(text, end)
    return count
