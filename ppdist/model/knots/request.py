"""A knot design as users write it: `144`, `greedy:200` or `auto`."""

import numbers
import re
from dataclasses import dataclass
from typing import Any

from ppdist.errors import InputError, listing, suggestion, whole_number
from ppdist.model.knots.geometry import KNOT_LIMIT

DESIGNS = ("kmeans", "grid", "cover", "pairs", "infill", "greedy", "auto")
DEFAULT_KNOTS = 144  # the smallest of the designs that Banerjee et al. (2008) compare
_DEFAULT_TOLERANCE = 2e-4  # a round number; a smaller one gives more knots, and a slower fit


@dataclass(frozen=True)
class KnotRequest:
    """Which design is to place the knots, and how many."""

    design: str = "kmeans"
    count: int | None = None  # None leaves it to the default, or for "auto" to the tolerance
    tolerance: float = _DEFAULT_TOLERANCE  # for "auto": the least share of the process's variance that a knot must add

    @classmethod
    def of(cls, knots: Any) -> "KnotRequest | None":
        """Check and parse a user's `knots`. The result is None if that gives coordinates, or a file of them."""
        if knots is None:
            return cls()
        if isinstance(knots, numbers.Number):
            return cls(count=_checked_count(knots))
        match = re.fullmatch(r"([A-Za-z-]{2,})(?::([-+.\deE]+))?", knots.strip()) if isinstance(knots, str) else None
        if match is None:
            return None
        name, number = match.groups()
        design = name.lower().replace("-", "")
        if number is None:
            return cls(design) if design in DESIGNS else None
        if design not in DESIGNS:
            raise InputError(
                f"There is no knot design {name!r}. Choose from {listing(DESIGNS)}.{suggestion(design, DESIGNS)}"
            )
        if design == "auto":
            return cls(design, tolerance=_checked_tolerance(number))
        return cls(design, _checked_count(int(number) if number.isdigit() else number))


def _checked_count(value: Any) -> int:
    count = whole_number("knots", value, 1)
    if count > KNOT_LIMIT:
        raise InputError(f"{count} knots are more than the limit of {KNOT_LIMIT:,}.")
    return count


def _checked_tolerance(text: str) -> float:
    if not (re.fullmatch(r"\d*\.?\d+([eE]-\d+)?", text) and 0 < float(text) < 1):
        raise InputError(
            f"auto takes a tolerance between 0 and 1, such as auto:{_DEFAULT_TOLERANCE}. For a count, use greedy:N."
        )
    return float(text)
