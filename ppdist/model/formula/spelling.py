"""Labels that are spelt alike.

Labels that look the same on a screen are one label. Those that differ visibly, as in case or punctuation, may be a slip
or may be meant, like the genotypes Aa and aa. The user is told of those.
"""

import functools
import re
import unicodedata
from collections.abc import Callable

import numpy as np
import pandas as pd

from ppdist.core.jit import Array
from ppdist.errors import warn

DIFFERENCE = "only in case, accents, spacing or punctuation"
_LONGEST_CODE = 3  # a label of so few letters is taken for a code, in which an accent is no slip, as with Å beside A
_ACCENTS = re.compile("[\u0300-\u036f]")


@functools.lru_cache(maxsize=4096)
def appearance(label: str) -> str:
    """The label in one Unicode form, without invisible characters, and with single spaces between its words."""
    visible = "".join(character for character in label if unicodedata.category(character) != "Cf")
    return " ".join(unicodedata.normalize("NFC", visible).split())


@functools.lru_cache(maxsize=4096)
def outline(label: str) -> str:
    """The label without case, accents, spacing or punctuation.

    Punctuation that carries meaning stays: a sign, as in "-1" or "A-", and a mark before a digit, as in "1.10" or ".5".
    """
    if label == "NA":
        return label  # a code, as for Namibia, of which "N/A" is no spelling
    text = unicodedata.normalize("NFKD", appearance(label)).casefold()
    if sum(map(str.isalpha, text)) > _LONGEST_CODE:
        text = _ACCENTS.sub("", text)
    spaced = "".join(" " if unicodedata.category(character).startswith("P") else character for character in text)
    words = re.sub(r"(?<=\d) +(?=\d)", ".", spaced).replace(" ", "")
    if not words:
        return text
    prefix = text[0] if re.match(r"-|\.\d", text) else ""
    suffix = "-" if text.endswith("-") else ""
    return prefix + words + suffix


def unified(labels: Array) -> Array:
    """The labels, with those that look the same given their commonest spelling. None stays None."""
    counts = pd.Series(labels, dtype=object).value_counts()
    commonest: dict[str, str] = {}
    spellings = {label: commonest.setdefault(appearance(label), label) for label in counts.index}
    if len(commonest) == len(spellings):
        return labels
    return np.array([spellings.get(label) for label in labels], dtype=object)


def warn_of_lookalikes(labels: Array, column: str, kind: str, where: Callable[[Array], str]) -> None:
    """Warn once if any labels of a column differ only in their spelling.

    `kind` is what the labels are, such as "levels". `where` names the place of flagged rows, for the message.
    """
    commonest: dict[str, str] = {}
    pairs = []
    for label in pd.Series(labels, dtype=object).value_counts().index:
        usual = commonest.setdefault(outline(str(label)), label)
        if usual != label:
            pairs.append((label, usual))
    if not pairs:
        return
    rare, usual = pairs[0]
    others = "".join(f" So do {first!r} and {second!r}." for first, second in pairs[1:4])
    warn(
        f"{where(labels == rare)}: in {column!r}, {rare!r} and {usual!r} differ {DIFFERENCE}, but count as two "
        f"{kind}.{others} If they are one, spell them alike."
    )
