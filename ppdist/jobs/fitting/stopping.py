"""Chains that stop at an effective sample size. They are lengthened in rounds, each of which leaves a complete fit."""

import math

import pandas as pd

from ppdist.inference.diagnostics import RHAT_LIMIT
from ppdist.inference.mcmc.chain import SEGMENT

# By how much a round lengthens the chains. These are round numbers.
_MARGIN = 1.1  # over what the effective draws so far suggest
_LEAST_GROWTH = 1.3
_MOST_GROWTH = 4.0  # since the estimate from a short chain is rough


def draws_needed(summary: pd.DataFrame, draws: int, ess: int, most: int) -> int:
    """The length of each chain for the next round. It is their present length if they suffice or may grow no more."""
    found = summary["ess_bulk"].min()
    if found >= ess and summary["rhat"].max() <= RHAT_LIMIT:
        return draws
    growth = min(max(_MARGIN * ess / found, _LEAST_GROWTH), _MOST_GROWTH) if found > 0 else _MOST_GROWTH
    return min(math.ceil(draws * growth / SEGMENT) * SEGMENT, most)


def notes_on_shortfall(summary: pd.DataFrame, draws: int, ess: int) -> list[str]:
    found = summary["ess_bulk"].min()
    if found >= ess:
        return []
    return [
        f"The chains stopped at their limit of {draws:,} draws, with {found:.0f} effective ones where `ess={ess}` was "
        "asked for. Run it again with more `draws=`."
    ]
