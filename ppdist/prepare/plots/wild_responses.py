"""A warning for the few responses that lie so far from all others that they are likely to be slips or codes."""

import numpy as np

from ppdist.core.jit import Array
from ppdist.errors import warn
from ppdist.io.tables.table import Table
from ppdist.model.families.family import Family
from ppdist.model.formula.parsing import Formula
from ppdist.model.observed import Observed

_MOST_WILD = 0.02  # a round share of the plots; more than that are a second kind of plot, and no slip
_FEWEST_PLOTS = 20  # a round number; among fewer, wide gaps are too common to mean anything
# The gap between a wild value and the rest is more than this many times the whole range of the rest. A lognormal
# sample of 200 with an SD of 1 on the log scale has such a gap about once in 200 times.
_GAP = 4.0


def warn_of_wild_responses(formula: Formula, family: Family, outcome: Observed, table: Table, measured: Array) -> None:
    """Name the rows of wild responses. They are judged on the model's scale, so a long tail under a log is no fault."""
    values = family.stabilised(outcome)
    if values is None or len(values) < _FEWEST_PLOTS:
        return
    wild = _beyond_a_gap(values) | _beyond_a_gap(-values)
    if wild.any():
        value = measured[wild][0]
        rest = measured[~wild]
        warn(
            f"{table.where(wild)}: {formula.outcome!r} is {value:.10g}, while the rest run from {rest.min():.6g} to "
            f"{rest.max():.6g}. It is used as it stands. If it is a slip, correct it. If it marks a missing value, "
            f"give `nodata={{{formula.outcome!r}: {value:.10g}}}`."
        )


def _beyond_a_gap(values: Array) -> Array:
    """Flag the highest values, if a wide gap parts them from the rest."""
    ordered = np.sort(values)
    few = max(int(_MOST_WILD * len(values)), 1)
    for last in range(len(values) - few - 1, len(values) - 1):
        spread = ordered[last] - ordered[few]
        if spread > 0 and ordered[last + 1] - ordered[last] > _GAP * spread:
            return np.asarray(values > ordered[last])
    return np.zeros(len(values), dtype=bool)
