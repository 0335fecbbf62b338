"""Evaluating a formula's numeric factors, and carrying what their transforms learned to JSON and back."""

import json
from collections.abc import Collection, Mapping
from typing import Any

import numpy as np

from ppdist.core.jit import Array
from ppdist.errors import InputError
from ppdist.model.formula.expression import Expression, Learned, columns_of, evaluate
from ppdist.model.formula.formulaic_api import TRANSFORM_ERRORS


def evaluate_numbers(
    factor: Expression, text: str, data: Mapping[str, Array], learned: Learned, *, categories: Collection[str]
) -> Any:
    """`expression.evaluate`, with errors that name the factor by its `text`. It may read none of the `categories`."""
    for name in columns_of(factor):
        if name in categories:
            raise InputError(f"{text} needs numbers, but {name!r} is a category.")
    try:
        return evaluate(factor, data, learned, text)
    except TRANSFORM_ERRORS as error:
        raise InputError(f"{text} cannot be computed: {error}") from None


def learned_to_json(learned: Learned) -> Any:
    """The transforms' state as plain JSON values, in which an array is {"array": [...]}."""
    return json.loads(json.dumps(learned, default=lambda array: {"array": array.tolist()}))


def learned_from_json(value: Any) -> Any:
    """Restore what JSON lacks: arrays, and the whole-number keys under which `poly` keeps its state."""
    if not isinstance(value, dict):
        return value
    if list(value) == ["array"]:
        return np.array(value["array"])
    return {int(key) if key.isdecimal() else key: learned_from_json(item) for key, item in value.items()}
