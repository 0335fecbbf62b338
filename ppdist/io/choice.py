"""What `auto` tried and chose, as a fit's store keeps it."""

import math
from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from typing import Any, NamedTuple

import pandas as pd

from ppdist.errors import printable

ATTRIBUTE = "choice"
_KEYS = ("step", "candidate", "score", "se", "chosen", "remark")  # of a stored trial, in the order of `TrialRow`
_REMARK_WIDTH = 70  # characters that a printed table shows


class TrialRow(NamedTuple):
    step: str
    candidate: str
    score: float  # NaN if it could not be fitted
    se: float  # of its difference from the best score of its step
    chosen: bool
    remark: str


@dataclass(frozen=True, repr=False)
class Choice:
    """`options` are the arguments of `Model`, and any `method`, that give the same fit in place of `auto`."""

    options: dict[str, Any]
    rows: Sequence[TrialRow]
    score_name: str
    folds: str  # in words

    @property
    def trials(self) -> pd.DataFrame:
        """A row for each candidate, with its score and whether it was chosen at its step."""
        return pd.DataFrame(self.rows, columns=list(TrialRow._fields))

    @property
    def account(self) -> str:
        """What was tried, as lines of text."""
        width = max(len(row.candidate) for row in self.rows)
        lines = [f"Chosen by {self.score_name} (lower is better) on {self.folds}."]
        for row in self.rows:
            score = f"{row.score:10.5g} ± {row.se:<8.2g}" if math.isfinite(row.score) else ""
            remark = "; ".join(filter(None, ["chosen" * row.chosen, row.remark[:_REMARK_WIDTH]]))
            lines.append(printable(f"  {row.step:<10}{row.candidate:<{width}}{score:<22}{remark}".rstrip()))
        return "\n".join(lines)

    def __repr__(self) -> str:
        options = ", ".join(f"{name}={value!r}" for name, value in self.options.items())
        return f"{self.account}\nIn place of auto=True, these give the same fit: {options}"

    def encode(self) -> dict[str, Any]:
        """As JSON. The keys are part of the stored format."""
        trials = [
            {key: None if value != value else value for key, value in zip(_KEYS, row, strict=True)} for row in self.rows
        ]
        return {"options": self.options, "trials": trials, "score": self.score_name, "folds": self.folds}

    @classmethod
    def decode(cls, record: Mapping[str, Any]) -> "Choice":
        rows = [
            TrialRow._make(math.nan if trial[key] is None else trial[key] for key in _KEYS)
            for trial in record["trials"]
        ]
        return cls(record["options"], rows, record["score"], record["folds"])
