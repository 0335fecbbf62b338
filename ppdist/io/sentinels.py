"""Numbers that stand for a missing value."""

from typing import TYPE_CHECKING

import numpy as np

from ppdist.core.jit import Array
from ppdist.errors import warn

if TYPE_CHECKING:
    from ppdist.io.tables import Table

_MISSING_CODES = (-999, -9999, -99999, -999999, -32768)


def without_codes(table: "Table", name: str, values: Array) -> Array:
    codes = np.isin(values, _MISSING_CODES) | (values < -1e38)
    for code in np.unique(values[codes]):
        if not (values[~codes] < code / 2).any():
            warn(f"{table.where(values == code)}: {name!r} is {code:g}, far below the rest. It counts as missing.")
            values = np.where(values == code, np.nan, values)
    return values
