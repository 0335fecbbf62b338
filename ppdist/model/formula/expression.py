"""The expressions inside a formula, such as `scale(log(elev))`.

They are interpreted here and never run as Python, because a formula may come out of someone else's store.
"""

import ast
import functools
from collections.abc import Callable, Iterator, Mapping, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np
from formulaic.transforms import TRANSFORMS

from ppdist.core.jit import Array
from ppdist.errors import InputError, listing

ELEMENTWISE: dict[str, Callable[..., Any]] = {
    name: getattr(np, name)
    for name in ("abs", "cos", "exp", "log", "log10", "log1p", "log2", "radians", "sin", "sqrt", "tan")
} | {"I": np.positive, "minimum": np.minimum, "maximum": np.maximum}

# These learn from the plots, and are frozen afterwards.
_LEARNING: dict[str, Callable[..., Any]] = {
    "bs": functools.partial(TRANSFORMS["bs"], extrapolation="clip"),
    "center": TRANSFORMS["center"],
    "cr": functools.partial(TRANSFORMS["cr"], constraints="center"),
    "poly": TRANSFORMS["poly"],
    "scale": TRANSFORMS["scale"],
}
_BASES, _BASIS_LIMIT = ("bs", "cr", "poly"), 100
_FUNCTIONS = sorted(["C", *ELEMENTWISE, *_LEARNING], key=str.lower)

_OPERATORS: dict[type, Callable[..., Any]] = {
    ast.Add: np.add,
    ast.Sub: np.subtract,
    ast.Mult: np.multiply,
    ast.Div: np.divide,
    ast.Pow: np.power,
    ast.USub: np.negative,
    ast.UAdd: np.positive,
    ast.Lt: np.less,
    ast.LtE: np.less_equal,
    ast.Gt: np.greater,
    ast.GtE: np.greater_equal,
    ast.Eq: np.equal,
    ast.NotEq: np.not_equal,
}
_COMPARISONS = (ast.Lt, ast.LtE, ast.Gt, ast.GtE, ast.Eq, ast.NotEq)

Learned = dict[str, dict[Any, Any]]  # what each learning function took from the plots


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
    function: str | type  # a name, or the class of an operator
    operands: tuple["Expression | float", ...]
    settings: tuple[Any, ...] = ()  # the constant arguments of a learning function
    options: tuple[tuple[str, Any], ...] = ()


Expression = Column | Call


def parse(text: str, names: Mapping[str, str], shown: str) -> Expression | Category:
    """`names` gives the column for each identifier that stands in for one. `shown` is the text as it was written."""
    try:
        tree = ast.parse(text.strip(), mode="eval").body
        result = _category(tree, names) or _translate(tree, names)
        if isinstance(result, float) or not columns_of(result):
            raise ValueError
    except InputError:
        raise
    except (SyntaxError, ValueError, TypeError, OverflowError, RecursionError, MemoryError):
        raise InputError(
            f"The formula cannot use {shown!r}. It allows columns, numbers, arithmetic (with ** for a power, not ^), "
            f"comparisons, and the functions {listing(_FUNCTIONS, most=len(_FUNCTIONS))}. "
            "A whole term may be an offset(...)."
        ) from None
    return result


def _function_name(node: ast.Call) -> str:
    return ast.unparse(node.func).removeprefix("np.")


def _category(node: ast.expr, names: Mapping[str, str]) -> Category | None:
    if not isinstance(node, ast.Call) or _function_name(node) != "C":
        return None
    match [*node.args, *(keyword.value for keyword in node.keywords)]:
        case [ast.Name(name)]:
            return Category(names.get(name, name), None)
        case [ast.Name(name), ast.Call() as coding] if _function_name(coding) in ("Treatment", "contr.treatment"):
            (level,) = *coding.args, *(keyword.value for keyword in coding.keywords)
            return Category(names.get(name, name), ast.literal_eval(level))
    raise ValueError


def _translate(node: ast.expr, names: Mapping[str, str]) -> Expression | float:
    def operands(*nodes: ast.expr) -> tuple[Expression | float, ...]:
        return tuple(_translate(child, names) for child in nodes)

    match node:
        case ast.Name(name):
            return Column(names.get(name, name))
        case ast.Constant(int() | float() as number):
            return float(number)
        case ast.UnaryOp(operator, operand) if type(operator) in _OPERATORS:
            return Call(type(operator), operands(operand))
        case ast.BinOp(left, operator, right) | ast.Compare(left, [operator], [right]) if type(operator) in _OPERATORS:
            return Call(type(operator), operands(left, right))
        case ast.Call(_, arguments, []) if (name := _function_name(node)) in ELEMENTWISE:
            if len(arguments) == ELEMENTWISE[name].nin:  # type: ignore[attr-defined]
                return Call(name, operands(*arguments))
        case ast.Call(_, [first, *rest], keywords) if (name := _function_name(node)) in _LEARNING:
            options = tuple((keyword.arg or "_", ast.literal_eval(keyword.value)) for keyword in keywords)
            settings = tuple(map(ast.literal_eval, rest))
            sizes = [
                *settings[:1],
                *settings[2:3] * (name == "bs"),
                *(size for option, size in options if option in ("df", "degree")),
            ]
            if any(isinstance(size, int | float) and size > _BASIS_LIMIT for size in sizes) and name in _BASES:
                raise InputError(f"The degree or df of {name}() is at most {_BASIS_LIMIT}.")
            if not any(option.startswith("_") for option, _ in options):
                return Call(name, operands(first), settings, options)
    raise ValueError


def columns_of(expression: Expression | Category | float) -> list[str]:
    if isinstance(expression, Call):
        return [name for operand in expression.operands for name in columns_of(operand)]
    return [expression.name] if isinstance(expression, Column | Category) else []


def compared_columns(factors: Sequence[Expression | Category]) -> set[str]:
    """The columns that the factors treat as classes: those tested for equality, and those that are only compared."""
    uses = [use for factor in factors for use in _uses(factor, None)]
    equated = {name for name, comparison in uses if comparison in (ast.Eq, ast.NotEq)}
    measured = {name for name, comparison in uses if comparison is None}
    return equated | ({name for name, _ in uses} - measured)


def _uses(expression: Expression | Category | float, comparison: object) -> Iterator[tuple[str, object]]:
    """Each mention of a column, with the innermost comparison that it is an operand of, or None."""
    if isinstance(expression, Call):
        inner = expression.function if expression.function in _COMPARISONS else comparison
        for operand in expression.operands:
            yield from _uses(operand, inner)
    elif isinstance(expression, Column | Category):
        yield expression.name, comparison


def learns(expression: Expression | float) -> bool:
    return isinstance(expression, Call) and (expression.function in _LEARNING or any(map(learns, expression.operands)))


def evaluate(expression: Expression | float, data: Mapping[str, Array], learned: Learned, key: str) -> Any:
    """An array, or a dictionary of them for a basis. NaN marks rows where the value is not defined.

    A learning function keeps what it learns in `learned`, under `key` and its place in the expression.
    """
    if not isinstance(expression, Call):
        return data[expression.name] if isinstance(expression, Column) else expression
    operands = [evaluate(operand, data, learned, f"{key}/{i}") for i, operand in enumerate(expression.operands)]
    if any(isinstance(operand, dict) for operand in operands):
        raise ValueError("a function that gives several columns must be the outermost one")
    defined = functools.reduce(np.logical_and, map(np.isfinite, operands))
    with np.errstate(all="ignore"):
        if not isinstance(expression.function, str):
            return np.where(defined, _OPERATORS[expression.function](*operands), np.nan)
        if expression.function in ELEMENTWISE:
            return np.where(defined, ELEMENTWISE[expression.function](*operands), np.nan)
        if not defined.any():
            return np.full(len(defined), np.nan)
        state = learned.setdefault(key, {})
        function = _LEARNING[expression.function]
        result = function(operands[0][defined], *expression.settings, **dict(expression.options), _state=state)
    return _scatter(result, defined)


def _scatter(result: Any, defined: Array) -> Any:
    """Put what a formulaic transform gave for the defined rows back among all rows."""
    metadata = getattr(result, "__formulaic_metadata__", None)
    values = getattr(result, "__wrapped__", result)
    if not isinstance(values, dict) and np.ndim(values) == 2:
        values = dict(zip(getattr(metadata, "column_names", None) or range(values.shape[1]), values.T, strict=True))
    if isinstance(values, dict):
        return {name: _scatter(column, defined) for name, column in values.items()}
    column = np.full(len(defined), np.nan)
    column[defined] = values
    return column
