"""The shapes that `auto` may give to a formula's covariates.

A covariate is *open* if the formula has it as a plain main effect, and the model names it nowhere else. All other terms
stay as the user wrote them.
"""

import re
from collections.abc import Collection, Sequence
from dataclasses import dataclass

from ppdist.model.formula import summands
from ppdist.model.formula.parsing import parse_right_side
from ppdist.model.formula.summands import Summand

_PLAIN = re.compile(r"(`[^`]*`|[^\W\d][\w.]*)|C\((`[^`]*`|[^\W\d][\w.]*)\)")


@dataclass(frozen=True)
class Shape:
    """With none of these, the open covariates stay linear and unpenalised."""

    ridge: bool = False
    curves: tuple[str, ...] = ()  # the covariates that also get s()
    gp: bool = False
    gp_knots: int | None = None

    @property
    def label(self) -> str:
        parts = ["ridge"] * self.ridge + [f"s({name})" for name in self.curves] + ["gp"] * self.gp
        return " + ".join(parts) or "linear"


@dataclass(frozen=True)
class OpenSide:
    """A formula's right side, divided into what is kept and what is open."""

    text: str
    kept: list[Summand]
    open: dict[str, str]  # the text of each open covariate, by its column

    @classmethod
    def of(cls, right_side: str, named_elsewhere: Collection[str]) -> "OpenSide":
        parts = summands.split(right_side)
        columns = {part: _column(part) for part in parts}
        others = [part.text for part in parts if columns[part] is None and not part.text.isdecimal()]
        settled = {*named_elsewhere, *parse_right_side("formula", " + ".join(others) or "1", "..").columns}
        own = {name: part.text for part, name in columns.items() if name is not None and name not in settled}
        return cls(right_side.strip(), [part for part in parts if columns[part] not in own], own)

    def shaped(self, shape: Shape) -> str:
        if shape == Shape() or not self.open:
            return self.text
        # A curve holds a slope of its own, so slopes are needed only if some covariate has no curve.
        slopes = [] if set(self.open) <= set(shape.curves) else list(self.open.values())
        texts = [_call("ridge", slopes)] if shape.ridge and slopes else slopes
        texts += [_call("s", [self.open[name]]) for name in shape.curves if name in self.open]
        if shape.gp:
            texts.append(_call("gp", [*self.open.values(), *[f"k={shape.gp_knots}"] * bool(shape.gp_knots)]))
        return summands.joined([*self.kept, *map(Summand, texts)])


def _column(summand: Summand) -> str | None:
    match = None if summand.is_removed else _PLAIN.fullmatch(summand.text)
    return match and (match[1] or match[2]).strip("`")


def _call(function: str, arguments: Sequence[str]) -> str:
    return f"{function}({', '.join(arguments)})"
