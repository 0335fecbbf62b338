"""Checks on a formula's text, for what formulaic would misread or take for ever to expand.

Each takes the `text` as the user wrote it, for its message, and the `aliased` text, in which no name holds a symbol.
"""

import re
from dataclasses import dataclass

from ppdist.errors import InputError

_EXPANSION_LIMIT = 20_000  # terms before any are merged; a round number, 20 times the limit on coefficients
# These two keep the bound on the expansion within a float: (10⁹)³⁰ = 10²⁷⁰.
_LARGEST_BASE = 1e9
_LARGEST_POWER = 30

# Forms that other packages take, or that formulaic would take in another sense, with what to write instead.
_HABITS = {
    r"^\s*cbind\(": "put only the successes on the left, and name the column of their trials with `trials=`",
    r"^\s*C\(": "put the column alone on the left, and use `family='multinomial'`",
    r"-\s*offset\(": "the minus would drop the offset. Put it inside, as in + offset(-log(area))",
    r"[:*/]\s*offset\(|offset\(\s*[-+.\d\s]*\)": "an offset must be a term of its own, with a column inside",
}


def refuse_habits(text: str, aliased: str) -> None:
    for pattern, advice in _HABITS.items():
        if re.search(pattern, aliased):
            raise InputError(f"In {text!r}, {advice}.")


def refuse_idle_power(text: str, aliased: str) -> None:
    """Refuse `elev^2` between terms, where it means `elev` crossed with itself, which is just `elev`."""
    collapsed = aliased
    brackets = 1
    while brackets:  # innermost first: a call counts as one name, and a bracketed sum as none
        collapsed, brackets = re.subn(
            r"(\w?)\([^()]*\)|\{[^{}]*\}", lambda match: "#" if match[1] == "" else "f", collapsed, count=1
        )
    if re.search(r"\w\s*(\^|\*\*)", collapsed):
        raise InputError(f"In {text!r}, the power would do nothing. For a square, write I(elev**2) or poly(elev, 2).")


def refuse_explosion(text: str, aliased: str) -> None:
    """Refuse a formula that multiplies out to too many terms, before formulaic starts on it."""
    if _expansion(aliased) > _EXPANSION_LIMIT:
        raise InputError(f"{text!r:.80} multiplies out to more than the limit of {_EXPANSION_LIMIT:,} terms.")


@dataclass
class _Bracket:
    """The numbers of terms in what has been read of one pair of brackets."""

    is_call: bool  # whether it is inside a function, whose result is one factor
    summed: float = 0.0  # in the products that are complete
    product: float = 1.0  # in the current product, without its last operand
    operand: float = 1.0  # in that last operand

    @property
    def total(self) -> float:
        return self.summed + self.product * self.operand


def _expansion(aliased: str) -> float:
    """A bound on the number of terms that formulaic would make, before any are merged."""
    tokens = re.findall(r"\w[\w.]*\s*\(|\*\*|\w[\w.]*|\S", aliased)
    brackets = [_Bracket(is_call=False)]
    for token, following in zip(tokens, [*tokens[1:], ""], strict=True):
        current = brackets[-1]
        if token[-1] in "({":
            brackets.append(_Bracket(is_call=token != "(" or current.is_call))
        elif token in ")}" and len(brackets) > 1:
            brackets.pop()
            brackets[-1].operand = 1.0 if current.is_call else current.total
        elif token in ("**", "^"):
            power = float(following) if following.isdecimal() else _LARGEST_POWER
            current.operand = min(current.operand, _LARGEST_BASE) ** min(power, _LARGEST_POWER) + power
        elif token in "*:/%":
            current.product *= current.operand + 1 if token == "*" else current.operand
            current.operand = 1.0
        elif token in "+-~|":
            brackets[-1] = _Bracket(current.is_call, summed=current.total)
    return brackets[0].total
