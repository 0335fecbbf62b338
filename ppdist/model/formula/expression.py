"""The expressions inside a formula, such as `scale(log(elev))`, as small trees.

They are interpreted, and never run as Python, because a formula may come out of someone else's store.
"""

import ast
import contextlib
import functools
from collections.abc import Callable, Iterable, Iterator, Mapping, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np

from ppdist.core.jit import Array
from ppdist.errors import InputError, listing
from ppdist.model.formula import formulaic_api
from ppdist.model.formula.formulaic_api import STATEFUL

ELEMENTWISE: dict[str, Callable[..., Any]] = {
    name: getattr(np, name)
    for name in ("abs", "cos", "exp", "log", "log10", "log1p", "log2", "radians", "sin", "sqrt", "tan")
} | {"I": np.positive, "minimum": np.minimum, "maximum": np.maximum}
_FUNCTIONS = sorted(["C", *ELEMENTWISE, *STATEFUL], key=str.lower)

# For each basis, which of the arguments after its column are a df or a degree.
_SIZE_ARGUMENTS = {"bs": (0, 2), "cr": (0,), "poly": (0,)}
_BASIS_LIMIT = 100  # a round number, checked before a basis of that size is built

_COMPARISONS: dict[type, Callable[..., Any]] = {
    ast.Lt: np.less,
    ast.LtE: np.less_equal,
    ast.Gt: np.greater,
    ast.GtE: np.greater_equal,
    ast.Eq: np.equal,
    ast.NotEq: np.not_equal,
}
_OPERATORS: dict[type, Callable[..., Any]] = {
    ast.Add: np.add,
    ast.Sub: np.subtract,
    ast.Mult: np.multiply,
    ast.Div: np.divide,
    ast.Pow: np.power,
    ast.USub: np.negative,
    ast.UAdd: np.positive,
    **_COMPARISONS,
}

Learned = dict[str, dict[Any, Any]]  # the state that each stateful transform took from the plots


@dataclass(frozen=True)
class Column:
    name: str


@dataclass(frozen=True)
class Category:
    """`C(column)`, with the reference level if one is named."""

    name: str
    reference: str | float | None


@dataclass(frozen=True)
class Call:
    """A function or an operator, applied to expressions and numbers."""

    function: str | type  # a name, or the `ast` class of an operator
    operands: tuple["Expression | float", ...]
    arguments: tuple[Any, ...] = ()  # the constants that follow the operand of a stateful transform
    options: tuple[tuple[str, Any], ...] = ()  # the keyword arguments of a stateful transform


Expression = Column | Call
Factor = Expression | Category  # what a formula's terms are made of


def parse(text: str, aliases: Mapping[str, str], shown: str) -> Factor:
    """Parse one factor.

    `aliases` gives the column for each identifier that stands in for one. `shown` is the text as the user wrote it.
    """
    with _refusing_unknown_syntax(shown):
        tree = ast.parse(text.strip(), mode="eval").body
        factor = _category(tree, aliases) or _translate(tree, aliases)
        if isinstance(factor, float) or not columns_of(factor):
            raise ValueError
        return factor


def split_call(text: str, shown: str) -> tuple[list[str], dict[str, Any], dict[str, str]]:
    """Divide the arguments of a call such as `s(elev, k=8, by=soil)`.

    Returns the texts of the positional ones, the keyword arguments that are constants, and the texts of the others.
    """
    with _refusing_unknown_syntax(shown):
        match ast.parse(text.strip(), mode="eval").body:
            case ast.Call(ast.Name(), arguments, keywords):
                named = [each for each in keywords if any(isinstance(node, ast.Name) for node in ast.walk(each))]
                constants = _options([keyword for keyword in keywords if keyword not in named])
                texts = {keyword.arg or "_": ast.unparse(keyword.value) for keyword in named}
                return [ast.unparse(argument) for argument in arguments], dict(constants), texts
        raise ValueError


@contextlib.contextmanager
def _refusing_unknown_syntax(shown: str) -> Iterator[None]:
    """Turn any failure to parse into an error that says what a formula allows."""
    try:
        yield
    except InputError:
        raise
    except (SyntaxError, ValueError, TypeError, OverflowError, RecursionError, MemoryError):
        raise InputError(
            f"The formula cannot use {shown!r}. It allows columns, numbers, arithmetic (with ** for a power, not ^), "
            f"comparisons, and the functions {listing(_FUNCTIONS, most=len(_FUNCTIONS))}. "
            "A whole term may also be s(...), ridge(...), gp(...) or offset(...), but no part of an interaction."
        ) from None


def _function_name(node: ast.Call) -> str:
    return ast.unparse(node.func).removeprefix("np.")


def _all_arguments(node: ast.Call) -> list[ast.expr]:
    return [*node.args, *(keyword.value for keyword in node.keywords)]


def _options(keywords: Sequence[ast.keyword]) -> tuple[tuple[str, Any], ...]:
    """Keyword arguments as constants. One that is given with ** has the name "_"."""
    return tuple((keyword.arg or "_", ast.literal_eval(keyword.value)) for keyword in keywords)


def _category(node: ast.expr, aliases: Mapping[str, str]) -> Category | None:
    """The category that a call of `C` declares, or None for any other node."""
    if not isinstance(node, ast.Call) or _function_name(node) != "C":
        return None
    match _all_arguments(node):
        case [ast.Name(name)]:
            return Category(aliases.get(name, name), None)
        case [ast.Name(name), ast.Call() as coding] if _function_name(coding) in ("Treatment", "contr.treatment"):
            (reference,) = _all_arguments(coding)
            return Category(aliases.get(name, name), ast.literal_eval(reference))
    raise ValueError


def _translate(node: ast.expr, aliases: Mapping[str, str]) -> Expression | float:
    """Turn Python's syntax tree into an expression. Whatever is not listed here raises ValueError."""

    def operands(*nodes: ast.expr) -> tuple[Expression | float, ...]:
        return tuple(_translate(child, aliases) for child in nodes)

    match node:
        case ast.Name(name):
            return Column(aliases.get(name, name))
        case ast.Constant(int() | float() as number):
            return float(number)
        case ast.UnaryOp(operator, operand) if type(operator) in _OPERATORS:
            return Call(type(operator), operands(operand))
        case ast.BinOp(left, operator, right) | ast.Compare(left, [operator], [right]) if type(operator) in _OPERATORS:
            return Call(type(operator), operands(left, right))
        case ast.Call(_, children, []) if _function_name(node) in ELEMENTWISE:
            name = _function_name(node)
            if len(children) == ELEMENTWISE[name].nin:  # type: ignore[attr-defined]
                return Call(name, operands(*children))
        case ast.Call(_, [operand, *constants], keywords) if _function_name(node) in STATEFUL:
            name = _function_name(node)
            options = _options(keywords)
            arguments = tuple(map(ast.literal_eval, constants))
            _refuse_large_basis(name, arguments, options)
            if not any(option.startswith("_") for option, _ in options):  # those are formulaic's own
                return Call(name, operands(operand), arguments, options)
    raise ValueError


def _refuse_large_basis(name: str, arguments: Sequence[Any], options: Sequence[tuple[str, Any]]) -> None:
    if name not in _SIZE_ARGUMENTS:
        return
    sizes = [size for position, size in enumerate(arguments) if position in _SIZE_ARGUMENTS[name]]
    sizes += [size for option, size in options if option in ("df", "degree")]
    if any(isinstance(size, int | float) and size > _BASIS_LIMIT for size in sizes):
        raise InputError(f"The degree or df of {name}() is at most {_BASIS_LIMIT}.")


def columns_of(expression: Factor | float) -> list[str]:
    """The name of each column that an expression mentions, once for each mention."""
    if isinstance(expression, Call):
        return [name for operand in expression.operands for name in columns_of(operand)]
    return [expression.name] if isinstance(expression, Column | Category) else []


def distinct_columns(factors: Iterable[Factor]) -> list[str]:
    """The columns that these factors read, in the order of their first mentions."""
    return list(dict.fromkeys(name for factor in factors for name in columns_of(factor)))


def compared_columns(factors: Sequence[Factor]) -> set[str]:
    """The columns that the factors treat as classes: those tested for equality, and those that are only compared."""
    uses = [use for factor in factors for use in _uses(factor, None)]
    equated = {name for name, comparison in uses if comparison in (ast.Eq, ast.NotEq)}
    measured = {name for name, comparison in uses if comparison is None}
    return equated | ({name for name, _ in uses} - measured)


def _uses(expression: Factor | float, comparison: object) -> Iterator[tuple[str, object]]:
    """Each mention of a column, with the innermost comparison that it is an operand of, or None."""
    if isinstance(expression, Call):
        inner = expression.function if expression.function in _COMPARISONS else comparison
        for operand in expression.operands:
            yield from _uses(operand, inner)
    elif isinstance(expression, Column | Category):
        yield expression.name, comparison


def learns(expression: Expression | float) -> bool:
    """Whether the expression holds a transform that learns from the plots."""
    return isinstance(expression, Call) and (expression.function in STATEFUL or any(map(learns, expression.operands)))


def evaluate(expression: Expression | float, data: Mapping[str, Array], learned: Learned, key: str) -> Any:
    """The expression's values: an array, or a dictionary of them for a basis. NaN marks rows where it is not defined.

    A stateful transform keeps what it learns in `learned`, under `key` and its path in the tree, such as "key/0/1".
    """
    if not isinstance(expression, Call):
        return data[expression.name] if isinstance(expression, Column) else expression
    operands = [evaluate(operand, data, learned, f"{key}/{i}") for i, operand in enumerate(expression.operands)]
    if any(isinstance(operand, dict) for operand in operands):
        raise ValueError("a function that gives several columns must be the outermost one")
    function = expression.function
    defined = functools.reduce(np.logical_and, map(np.isfinite, operands))
    with np.errstate(all="ignore"):
        if not isinstance(function, str):
            return np.where(defined, _OPERATORS[function](*operands), np.nan)
        if function in ELEMENTWISE:
            return np.where(defined, ELEMENTWISE[function](*operands), np.nan)
        if not defined.any():
            return np.full(len(defined), np.nan)
        state = learned.setdefault(key, {})
        options = dict(expression.options)
        values = formulaic_api.transform(function, operands[0][defined], expression.arguments, options, state)
    return _scatter(values, defined)


def _scatter(values: Any, defined: Array) -> Any:
    """Put the values of the defined rows back among all rows, with NaN between them."""
    if isinstance(values, dict):
        return {name: _scatter(column, defined) for name, column in values.items()}
    column = np.full(len(defined), np.nan)
    column[defined] = values
    return column
