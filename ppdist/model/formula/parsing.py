"""A formula, parsed: `log(biomass) ~ scale(elev) * C(soil)`."""

import keyword
import re
from collections.abc import Iterable
from dataclasses import dataclass

import formulaic
from formulaic.errors import FormulaicError
from formulaic.parser.types import Factor

from ppdist.errors import InputError, listing
from ppdist.model.formula import expression
from ppdist.model.formula.expression import Call, Category, Column, Expression
from ppdist.model.formula.transforms import RESPONSES

_TEXT_LIMIT, _EXPANSION_LIMIT = 5000, 20_000
_KEYWORDS = set(keyword.kwlist) - {"True", "False", "None"}


@dataclass(frozen=True)
class Formula:
    text: str
    outcome: str  # the response's column
    transform: str  # a key of RESPONSES
    terms: tuple[tuple[str, ...], ...]  # each a product of factors; the intercept is the empty one
    factors: dict[str, Expression | Category]
    offsets: dict[str, Expression]  # terms whose coefficient is 1

    @property
    def covariates(self) -> list[str]:
        return _columns(self.factors.values())

    @property
    def bare_columns(self) -> list[str]:
        """The covariates that appear only under their own names, and so may be either numbers or categories."""
        wrapped = _columns(factor for factor in self.factors.values() if not isinstance(factor, Column))
        return [name for name in self.covariates if name not in wrapped]

    @property
    def offset_columns(self) -> list[str]:
        return _columns(self.offsets.values())

    def with_exposure(self, column: str) -> "Formula":
        return parse_formula(f"{self.text} + offset(log({_quoted(column)}))")


def _columns(factors: Iterable[Expression | Category]) -> list[str]:
    return list(dict.fromkeys(name for factor in factors for name in expression.columns_of(factor)))


class _Names:
    """Inside a function, formulaic needs Python identifiers. Other names get stand-ins while it parses."""

    def __init__(self, text: str) -> None:
        self._stem = "_" * (len(text) + 1)
        self.columns: dict[str, str] = {}
        self.text = re.sub(
            r"""`([^`]*)`|'[^']*'|"[^"]*"|(?<![\w.])([^\W\d][\w.]*+)(?!\s*(?:\(|=(?!=)))""", self._hide, text
        )

    def _hide(self, match: re.Match[str]) -> str:
        name = match[1] if match[1] is not None else match[2]
        if name is None or (match[2] and name.isascii() and "." not in name and name not in _KEYWORDS):
            return match[0]
        alias = next((key for key, known in self.columns.items() if known == name), f"{self._stem}{len(self.columns)}_")
        self.columns[alias] = name
        return alias

    def shown(self, factor: Factor) -> str:
        if factor.expr in self.columns:
            return self.columns[factor.expr]
        return re.sub(rf"{self._stem}\d+_", lambda alias: _quoted(self.columns[alias[0]]), factor.expr)

    def parse(self, factor: Factor) -> Expression | Category:
        if factor.eval_method is Factor.EvalMethod.LOOKUP:
            return Column(self.shown(factor))
        return expression.parse(factor.expr, self.columns, self.shown(factor))

    def offset(self, term: list[Factor]) -> Expression | None:
        """What is inside a term that is one `offset(...)`."""
        if len(term) != 1 or not term[0].expr.startswith("offset("):
            return None
        inside = expression.parse(term[0].expr.removeprefix("offset"), self.columns, self.shown(term[0]))
        if isinstance(inside, Category):
            raise InputError(f"{self.shown(term[0])} needs numbers, not a category.")
        return inside


def _quoted(name: str) -> str:
    return name if re.fullmatch(r"[^\W\d][\w.]*", name) else f"`{name}`"


def parse_formula(text: str) -> Formula:
    if not isinstance(text, str) or not text.strip():
        raise InputError(f"A formula is text, such as 'log(biomass) ~ elev + C(soil)', not {text!r}.")
    if len(text) > _TEXT_LIMIT:
        raise InputError(f"The formula has {len(text):,} characters, and the limit is {_TEXT_LIMIT:,}.")
    names = _Names(text)
    if _expansion(names.text) > _EXPANSION_LIMIT:
        raise InputError(f"{text!r:.80} multiplies out to more than the limit of {_EXPANSION_LIMIT:,} terms.")
    try:
        parsed = formulaic.Formula(names.text.replace("\N{NO-BREAK SPACE}", " "))  # as pasted from a document
    except (FormulaicError, SyntaxError, IndexError, RecursionError):
        raise InputError(
            f"The formula {text!r} cannot be read. Check its brackets and operators, and put a name with spaces or "
            "symbols in `backticks`."
        ) from None
    left, right = getattr(parsed, "lhs", None), getattr(parsed, "rhs", None)
    if not isinstance(left, formulaic.SimpleFormula) or not isinstance(right, formulaic.SimpleFormula):
        raise InputError(f"The formula {text!r} must have the form 'response ~ covariates', or 'response ~ 1'.")
    _refuse_idle_power(text, names.text)
    _refuse_habits(text, names.text)
    outcome, transform = _response(text, [names.parse(factor) for term in left for factor in term.factors])
    terms = [[factor for factor in term.factors if factor.expr != "1"] for term in right]
    offsets = {names.shown(term[0]): inside for term in terms if (inside := names.offset(term))}
    terms = [term for term in terms if not names.offset(term)]
    factors = {names.shown(factor): names.parse(factor) for term in terms for factor in term}
    formula = Formula(
        text, outcome, transform, tuple(tuple(map(names.shown, term)) for term in terms), factors, offsets
    )
    if outcome in formula.covariates + formula.offset_columns:
        raise InputError(f"The formula {text!r} has {outcome!r} on both sides.")
    return formula


def parse_arithmetic(text: str) -> Expression:
    """An expression on its own, with no function that learns from the plots."""
    names = _Names(text)
    try:
        found = expression.parse(names.text, names.columns, text)
    except InputError:
        found = None
    if found is None or isinstance(found, Category) or expression.learns(found):
        raise InputError(
            f"{text!r} cannot be computed from the outcomes. It may have their names, numbers, arithmetic (with ** for "
            f"a power), comparisons, and the functions {listing(expression.ELEMENTWISE, most=20)}. Put a name with "
            "spaces or symbols in `backticks`."
        )
    return found


def _expansion(plain: str) -> float:
    """A bound on the terms that formulaic would make, before any are merged. That could take for ever."""
    tokens, levels = re.findall(r"\w[\w.]*\s*\(|\*\*|\w[\w.]*|\S", plain), [[0.0, 1.0, 1.0, False]]
    for token, after in zip(tokens, [*tokens[1:], ""], strict=True):
        level = levels[-1]  # of brackets: the sum and the product so far, the last operand, and whether it is a call
        if token[-1] in "({":
            levels.append([0.0, 1.0, 1.0, token != "(" or level[3]])
        elif token in ")}" and len(levels) > 1:
            levels.pop()
            levels[-1][2] = 1.0 if level[3] else level[0] + level[1] * level[2]
        elif token in ("**", "^"):
            level[2] = min(level[2], 1e9) ** min(power := float(after) if after.isdecimal() else 30, 30) + power
        elif token in "*:/%":
            level[1:3] = level[1] * (level[2] + (token == "*")), 1.0
        elif token in "+-~|":
            level[:3] = level[0] + level[1] * level[2], 1.0, 1.0
    return levels[0][0] + levels[0][1] * levels[0][2]


def _refuse_habits(text: str, plain: str) -> None:
    """Forms that other packages take, or that formulaic would take in another sense."""
    habits = {
        r"^\s*cbind\(": "put only the successes on the left, and name the column of their --trials",
        r"^\s*C\(": "put the column alone on the left, and use --family multinomial",
        r"-\s*offset\(": "the minus would drop the offset. Put it inside, as in + offset(-log(area))",
        r"[:*/]\s*offset\(|offset\(\s*[-+.\d\s]*\)": "an offset must be a term of its own, with a column inside",
    }
    for pattern, advice in habits.items():
        if re.search(pattern, plain):
            raise InputError(f"In {text!r}, {advice}.")


def _refuse_idle_power(text: str, plain: str) -> None:
    """Between terms, `elev^2` means `elev` crossed with itself, which is just `elev`."""
    for _ in range(len(plain)):  # innermost first: a call counts as one name, and a bracketed sum as none
        plain = re.sub(r"(\w?)\([^()]*\)|\{[^{}]*\}", lambda match: "#" if match[1] == "" else "f", plain, count=1)
    if re.search(r"\w\s*(\^|\*\*)", plain):
        raise InputError(f"In {text!r}, the power would do nothing. For a square, write I(elev**2) or poly(elev, 2).")


def _response(text: str, factors: list[Expression | Category]) -> tuple[str, str]:
    match factors:
        case [Column(name)]:
            return name, "identity"
        case [Call(str(function), (Column(name),))] if function in RESPONSES:
            return name, function
    raise InputError(
        f"The left side of {text!r} must be one column. A Gaussian one may be inside log(), log1p() or sqrt(): "
        "those are the transforms that predictions are converted back from."
    )
