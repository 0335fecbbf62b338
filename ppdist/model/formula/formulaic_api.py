"""All that ppdist uses of formulaic, which no other module imports.

Some of it lies outside formulaic's top-level interface: the classes of its parser, the `_state` argument of its
stateful transforms, and the proxy in which those wrap their results. The layout of that state is also stored with every
fit. `tests/model/test_formulaic_api.py` checks each of these, and so says what to mend when formulaic changes.
"""

import functools
from collections.abc import Callable, Mapping, Sequence
from typing import Any, NamedTuple

import formulaic
import numpy as np
import pandas as pd
from formulaic.errors import FormulaicError
from formulaic.parser.types import Factor, Term
from formulaic.transforms import TRANSFORMS

from ppdist.core.jit import Array

PARSE_ERRORS = (FormulaicError, SyntaxError, IndexError, RecursionError)  # what bad text makes `parse` raise
TRANSFORM_ERRORS = (FormulaicError, ValueError, TypeError, IndexError)  # what bad arguments make `transform` raise

# The transforms that learn from the plots, and are frozen afterwards.
STATEFUL: dict[str, Callable[..., Any]] = {
    "bs": functools.partial(TRANSFORMS["bs"], extrapolation="clip"),
    "center": TRANSFORMS["center"],
    "cr": functools.partial(TRANSFORMS["cr"], constraints="center"),
    "poly": TRANSFORMS["poly"],
    "scale": TRANSFORMS["scale"],
}


class Token(NamedTuple):
    """The text of one factor, such as `elev` or `log(elev)`. The intercept's is "1"."""

    text: str
    is_name: bool  # whether it is a bare name, and not a call or a number


Side = list[list[Token]]  # one side of a formula, multiplied out to a sum of products


def parse(text: str) -> tuple[Side, Side] | None:
    """The left and right sides of a formula, or None if it does not have just those two. Nothing is evaluated."""
    parsed = formulaic.Formula(text)
    left = getattr(parsed, "lhs", None)
    right = getattr(parsed, "rhs", None)
    if not isinstance(left, formulaic.SimpleFormula) or not isinstance(right, formulaic.SimpleFormula):
        return None
    return _tokens(left), _tokens(right)


def _tokens(side: Any) -> Side:
    lookup = Factor.EvalMethod.LOOKUP
    return [[Token(factor.expr, factor.eval_method is lookup) for factor in term.factors] for term in side]


def model_matrix(products: Sequence[Sequence[str]], values: Mapping[str, Any], rows: int) -> tuple[Array, list[str]]:
    """The (rows, columns) matrix of these products of factors, and the names of its columns.

    `values` holds each factor as an array, a dictionary of arrays or a categorical series. Formulaic only looks them
    up, and so evaluates no text. The empty product is the intercept.
    """
    intercept = [Factor("1", eval_method="literal")]
    terms = [Term([Factor(text, eval_method="lookup") for text in product] or intercept) for product in products]
    no_columns = pd.DataFrame(index=pd.RangeIndex(rows))
    with np.errstate(all="ignore"):
        built = formulaic.SimpleFormula(terms).get_model_matrix(
            no_columns, context=values, output="numpy", na_action="ignore"
        )
    return np.array(built, dtype=np.float64), list(built.model_spec.column_names)


def transform(
    name: str, values: Array, arguments: Sequence[Any], options: Mapping[str, Any], state: dict[Any, Any]
) -> Any:
    """Apply one of the `STATEFUL` transforms, which gives an array, or for a basis a dictionary of named arrays.

    An empty `state` is filled from these values. One that is filled is used as it stands.
    """
    return _unwrapped(STATEFUL[name](values, *arguments, **options, _state=state))


def _unwrapped(result: Any) -> Any:
    metadata = getattr(result, "__formulaic_metadata__", None)
    values = getattr(result, "__wrapped__", result)
    if isinstance(values, dict):
        return {name: _unwrapped(column) for name, column in values.items()}
    if np.ndim(values) == 2:
        names = getattr(metadata, "column_names", None) or range(values.shape[1])
        return dict(zip(names, values.T, strict=True))
    return values
