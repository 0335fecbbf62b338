"""A formula, parsed: `log(biomass) ~ scale(elev) * C(soil)`."""

from dataclasses import dataclass

import formulaic
from formulaic.errors import FormulaicError
from formulaic.parser.types import Factor

from ppdist.errors import InputError
from ppdist.model import expression
from ppdist.model.expression import Call, Category, Column, Expression
from ppdist.model.response import RESPONSES


@dataclass(frozen=True)
class Formula:
    text: str
    outcome: str  # the response's column
    transform: str  # a key of RESPONSES
    terms: tuple[tuple[str, ...], ...]  # each a product of factors; the intercept is the empty one
    factors: dict[str, Expression | Category]

    @property
    def covariates(self) -> list[str]:
        return list(dict.fromkeys(name for factor in self.factors.values() for name in expression.columns_of(factor)))


def parse_formula(text: str) -> Formula:
    if not isinstance(text, str):
        raise InputError(f"A formula is text, such as 'log(biomass) ~ elev + C(soil)', not {text!r}.")
    try:
        parsed = formulaic.Formula(text)
    except (FormulaicError, SyntaxError, IndexError) as error:
        reason = (str(error).splitlines() or ["bad syntax"])[0].rstrip(".")
        raise InputError(
            f"The formula {text!r} cannot be read: {reason}. Put a name with spaces or symbols in `backticks`."
        ) from None
    left, right = getattr(parsed, "lhs", None), getattr(parsed, "rhs", None)
    if not isinstance(left, formulaic.SimpleFormula) or not isinstance(right, formulaic.SimpleFormula):
        raise InputError(f"The formula {text!r} must have the form 'response ~ covariates', or 'response ~ 1'.")
    outcome, transform = _response(text, [factor for term in left for factor in term.factors])
    terms = [[factor for factor in term.factors if factor.expr != "1" or not _is_literal(factor)] for term in right]
    factors = {factor.expr: _parse_factor(factor) for term in terms for factor in term}
    formula = Formula(text, outcome, transform, tuple(tuple(f.expr for f in term) for term in terms), factors)
    if outcome in formula.covariates:
        raise InputError(f"The formula {text!r} has {outcome!r} on both sides.")
    return formula


def _is_literal(factor: Factor) -> bool:
    return factor.eval_method is Factor.EvalMethod.LITERAL


def _parse_factor(factor: Factor) -> Expression | Category:
    return Column(factor.expr) if factor.eval_method is Factor.EvalMethod.LOOKUP else expression.parse(factor.expr)


def _response(text: str, factors: list[Factor]) -> tuple[str, str]:
    match [_parse_factor(factor) for factor in factors]:
        case [Column(name)]:
            return name, "identity"
        case [Call(str(function), (Column(name),))] if function in RESPONSES:
            return name, function
    raise InputError(
        f"The left side of {text!r} must be one column, alone or inside log(), log1p() or sqrt(): "
        "those are the transforms that predictions are converted back from."
    )
