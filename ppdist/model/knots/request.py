"""A design as users write it: `144`, `greedy:200` or `auto`."""

import numbers
import re
from dataclasses import dataclass
from typing import Any

from ppdist.errors import InputError, listing, suggestion, whole_number
from ppdist.model.knots.geometry import KNOT_LIMIT

DESIGNS = ("kmeans", "grid", "cover", "pairs", "infill", "greedy", "auto")
_TOLERANCE = 2e-4


@dataclass(frozen=True)
class KnotRequest:
    design: str = "kmeans"
    count: int | None = None
    tolerance: float = _TOLERANCE  # for `auto`: the least share of the process's variance that a knot must add

    @classmethod
    def of(cls, knots: Any) -> "KnotRequest | None":
        """None if `knots` gives coordinates, or a file of them."""
        if knots is None or isinstance(knots, numbers.Number):
            return cls(count=None if knots is None else _count(knots))
        if not isinstance(knots, str) or not (
            match := re.fullmatch(r"([A-Za-z-]{2,})(?::([-+.\deE]+))?", knots.strip())
        ):
            return None
        design, number = match[1].lower().replace("-", ""), match[2]
        if design not in DESIGNS:
            if number is None:
                return None
            raise InputError(
                f"There is no knot design {match[1]!r}. Choose from {listing(DESIGNS)}.{suggestion(design, DESIGNS)}"
            )
        if number is None:
            return cls(design)
        if design != "auto":
            return cls(design, _count(int(number) if number.isdigit() else number))
        if not (re.fullmatch(r"\d*\.?\d+([eE]-\d+)?", number) and 0 < float(number) < 1):
            raise InputError(
                f"auto takes a tolerance between 0 and 1, such as auto:{_TOLERANCE}. For a count, use greedy:N."
            )
        return cls(design, tolerance=float(number))


def _count(value: Any) -> int:
    if (count := whole_number("knots", value, 1)) > KNOT_LIMIT:
        raise InputError(f"{count} knots are more than the limit of {KNOT_LIMIT:,}.")
    return count
