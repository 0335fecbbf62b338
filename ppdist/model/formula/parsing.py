"""Parsing a formula, such as `log(biomass) ~ scale(elev) * C(soil)`, into its response, terms, groups and offsets."""

import re
from dataclasses import dataclass, replace
from fractions import Fraction
from typing import Any

from ppdist.errors import InputError, listing
from ppdist.model.formula import expression, formulaic_api, pitfalls
from ppdist.model.formula.aliases import Aliased, quoted
from ppdist.model.formula.dot import DOT
from ppdist.model.formula.expression import Call, Category, Column, Expression, Factor, distinct_columns
from ppdist.model.formula.formulaic_api import Side, Token
from ppdist.model.formula.groups import Bracket, WrittenGroup, without_groups
from ppdist.model.formula.responses import Transform
from ppdist.model.formula.transforms import RESPONSES, WITH_A_NUMBER, transform_of
from ppdist.model.terms.registry import TERM_KINDS
from ppdist.model.terms.term import FIXED_EFFECTS, WrittenTerm

_TEXT_LIMIT = 30_000  # characters; a round number that bounds the time of parsing


@dataclass(frozen=True)
class Formula:
    """A parsed formula. It knows no plots; a `Design` adds what they decide."""

    text: str
    outcome: str  # the response's column
    transform: str  # the transform of the response, as `transform_of` names it
    written_terms: tuple[WrittenTerm, ...]  # the fixed effects, and then each call of another kind of term
    offsets: dict[str, Expression]  # what is inside each offset(...), under the text of the whole
    groups: tuple[WrittenGroup, ...] = ()

    @property
    def response_transform(self) -> Transform:
        return transform_of(self.transform)

    @property
    def transform_function(self) -> str:
        """The name of the transform, without any number that it takes."""
        return self.transform.partition(" ")[0]

    @property
    def left_side(self) -> str:
        return self.text[: -len(self.right_side) - 1].strip()

    @property
    def right_side(self) -> str:
        """The text after the tilde."""
        return re.sub(r"^(`[^`]*`|[^`~])*~", "", self.text)

    @property
    def terms(self) -> tuple[tuple[str, ...], ...]:
        """The summands of the right side without its offsets, each as the texts that it multiplies.

        The intercept multiplies none, and a group effect or a call of another kind of term is its one text.
        """
        fixed_effects, *calls = self.written_terms
        texts = [call.text for call in calls] + [group.text for group in self.groups]
        return fixed_effects.products + tuple((text,) for text in texts)

    @property
    def factors(self) -> dict[str, Factor]:
        """The factors of all terms, each under its text."""
        terms = (*self.written_terms, *(group.slopes for group in self.groups))
        return {text: factor for term in terms for text, factor in term.factors.items()}

    @property
    def covariates(self) -> list[str]:
        """The columns that the terms read."""
        return distinct_columns(self.factors.values())

    @property
    def bare_columns(self) -> list[str]:
        """The covariates that appear only under their own names, and so may be either numbers or categories."""
        wrapped = distinct_columns(factor for factor in self.factors.values() if not isinstance(factor, Column))
        return [name for name in self.covariates if name not in wrapped]

    @property
    def offset_columns(self) -> list[str]:
        return distinct_columns(self.offsets.values())

    @property
    def group_columns(self) -> list[str]:
        """The columns whose labels name groups."""
        return list(dict.fromkeys(name for group in self.groups for name in group.columns))

    @property
    def columns(self) -> list[str]:
        """All columns that a plot needs for this formula: the response, covariates, offsets and groups."""
        return [self.outcome, *self.covariates, *self.offset_columns, *self.group_columns]

    def with_exposure(self, column: str) -> "Formula":
        """The formula with the log of this column as a further offset."""
        return parse_formula(f"{self.text} + offset(log({quoted(column)}))")


def parse_formula(text: str) -> Formula:
    if not isinstance(text, str) or not text.strip():
        raise InputError(f"A formula is text, such as 'log(biomass) ~ elev + C(soil)', not {text!r}.")
    if len(text) > _TEXT_LIMIT:
        raise InputError(f"The formula has {len(text):,} characters, and the limit is {_TEXT_LIMIT:,}.")
    aliased = Aliased(text)
    pitfalls.refuse_explosion(text, aliased.text)
    ungrouped, brackets = without_groups(text, aliased.text)
    left, right = _sides(text, ungrouped)
    pitfalls.refuse_idle_power(text, aliased.text)
    pitfalls.refuse_habits(text, aliased.text)
    outcome, transform = _response(text, [token for product in left for token in product], aliased)
    terms, offsets = _right_side(right, aliased)
    groups = tuple(group for bracket in brackets for group in _groups(text, bracket, aliased))
    formula = Formula(text, outcome, transform, terms, offsets, groups)
    if DOT in (outcome, *formula.offset_columns, *formula.group_columns):
        raise InputError(f"In {text!r}, the dot can stand only for covariates.")
    if outcome in formula.columns[1:]:
        raise InputError(f"The formula {text!r} has {outcome!r} on both sides.")
    return formula


def parse_right_side(option: str, text: Any, outcome: str) -> Formula:
    """Parse an option such as '~ elev', as a formula for this outcome. The tilde may be left out."""
    if not isinstance(text, str) or not text.strip(" ~") or "~" in Aliased(text).text.lstrip()[1:]:
        raise InputError(f"`{option}=` must be the right side of a formula, such as '~ elev', not {text!r}.")
    return parse_formula(f"{quoted(outcome)} ~ {text.strip().removeprefix('~').strip()}")


def parse_arithmetic(text: str) -> Expression:
    """Parse an expression that stands on its own, with no category and no function that learns from the plots."""
    aliased = Aliased(text)
    try:
        parsed = expression.parse(aliased.text, aliased.columns, text)
    except InputError:
        parsed = None
    if parsed is None or isinstance(parsed, Category) or expression.learns(parsed):
        raise InputError(
            f"{text!r} cannot be computed from the outcomes. It may have their names, numbers, arithmetic (with ** for "
            f"a power), comparisons, and the functions {listing(expression.ELEMENTWISE, most=20)}. Put a name with "
            "spaces or symbols in `backticks`."
        )
    return parsed


def _sides(text: str, aliased: str) -> tuple[Side, Side]:
    try:
        sides = formulaic_api.parse(aliased.replace("\N{NO-BREAK SPACE}", " "))  # as pasted from a document
    except formulaic_api.PARSE_ERRORS:
        raise InputError(
            f"The formula {text!r} cannot be read. Check its brackets and operators, and put a name with spaces or "
            "symbols in `backticks`."
        ) from None
    if sides is None:
        raise InputError(
            f"The formula {text!r} must have the form 'response ~ covariates', or 'response ~ 1'."
            + (" A group effect goes in brackets, as in (1 | county)." if "|" in aliased else "")
        )
    return sides


def _response(text: str, tokens: list[Token], aliased: Aliased) -> tuple[str, str]:
    """The response's column and the name of its transform."""
    call = re.fullmatch(r"(\w+)\((\w+)(?:,(?:\s*\w+=)?(.+))?\)", tokens[0].text) if len(tokens) == 1 else None
    if call and call[1] in WITH_A_NUMBER:
        return aliased.shown(call[2]), f"{call[1]} {_transform_number(text, call[1], call[3])!r}"
    match [_factor(token, aliased) for token in tokens]:
        case [Column(name)]:
            return name, "identity"
        case [Call(str(function), (Column(name),))] if function in RESPONSES:
            return name, function
    raise InputError(
        f"The left side of {text!r} must be one column. A Gaussian one may be inside log(), log1p(), sqrt(), logit() "
        "or power(..., 0.25): those are the transforms that predictions are converted back from."
    )


def _transform_number(text: str, function: str, written: str | None) -> float:
    """The number that follows the column in a transform, which may be a fraction such as 1/3."""
    _, default, (low, high) = WITH_A_NUMBER[function]
    try:
        number = default if written is None else float(Fraction("".join(written.split())))
    except (ValueError, ArithmeticError):
        number = None
    if number is None or not low <= number <= high:
        wanted = f"a number from {low:g} to {high:g}" if default is None else "the greatest possible value, such as 100"
        raise InputError(f"In {text!r}, {function}() takes the column, and then {wanted}.")
    return number


def _groups(text: str, bracket: Bracket, aliased: Aliased) -> list[WrittenGroup]:
    """The effects that one bracket stands for. Coefficients that are not to be correlated get one each."""
    (slopes, *calls), offsets = _right_side(_sides(text, f"_ ~ {bracket.slopes}")[1], aliased)
    if calls or offsets:
        raise InputError(f"In {text!r}, a group effect takes only an intercept and covariates before its bar.")
    apart = [
        replace(slopes, products=(product,), factors={name: slopes.factors[name] for name in product})
        for product in slopes.products
    ]
    return [
        WrittenGroup(tuple(map(aliased.shown, columns)), term)
        for columns in bracket.groupings
        for term in ([slopes] if bracket.is_correlated else apart)
    ]


def _right_side(side: Side, aliased: Aliased) -> tuple[tuple[WrittenTerm, ...], dict[str, Expression]]:
    """Route each summand to the offsets, to the kind of term that it calls, or else to the fixed effects."""
    offsets = {}
    calls = []
    products = []
    for summand in side:
        product = [token for token in summand if token.text != "1"]
        function = _function_of(product)
        if function == "offset":
            offsets[aliased.shown(product[0].text)] = _offset(product[0], aliased)
        elif function is not None and function in TERM_KINDS:
            calls.append(_call(function, product[0], aliased))
        else:
            products.append(product)
    return (_fixed_effects(products, aliased), *calls), offsets


def _function_of(product: list[Token]) -> str | None:
    """The name of the function, if the product is one call and nothing else."""
    match = re.match(r"(\w+)\(", product[0].text) if len(product) == 1 else None
    return match[1] if match else None


def _factor(token: Token, aliased: Aliased) -> Factor:
    shown = aliased.shown(token.text)
    return Column(shown) if token.is_name else expression.parse(token.text, aliased.columns, shown)


def _offset(token: Token, aliased: Aliased) -> Expression:
    shown = aliased.shown(token.text)
    inside = expression.parse(token.text.removeprefix("offset"), aliased.columns, shown)
    if isinstance(inside, Category):
        raise InputError(f"{shown} needs numbers, not a category.")
    return inside


def _call(kind: str, token: Token, aliased: Aliased) -> WrittenTerm:
    shown = aliased.shown(token.text)
    arguments, options, keywords = expression.split_call(token.text, shown)
    texts = [*arguments, *keywords.values()]
    written = WrittenTerm(
        kind,
        shown,
        factors={aliased.shown(text): expression.parse(text, aliased.columns, shown) for text in texts},
        options=options,
        keyword_factors={keyword: aliased.shown(text) for keyword, text in keywords.items()},
        positional_factors=tuple(dict.fromkeys(map(aliased.shown, arguments))),
    )
    TERM_KINDS[kind].check(written)
    return written


def _fixed_effects(products: Side, aliased: Aliased) -> WrittenTerm:
    factors = {aliased.shown(token.text): _factor(token, aliased) for product in products for token in product}
    texts = tuple(tuple(aliased.shown(token.text) for token in product) for product in products)
    return WrittenTerm(FIXED_EFFECTS, "", factors, products=texts)
