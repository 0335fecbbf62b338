"""What ppdist relies on in formulaic. If one of these fails after an upgrade, mend model/formula/formulaic_api.py."""

import re
from pathlib import Path

import numpy as np
import pandas as pd
import pytest

import ppdist
from ppdist.model.formula import formulaic_api
from ppdist.model.formula.evaluation import learned_from_json, learned_to_json
from ppdist.model.formula.formulaic_api import Token

VALUES = np.array([1.0, 2.0, 4.0, 7.0, 11.0, 17.0])
# Each transform's arguments, the names of its columns, and its state at VALUES as a store of format 1 holds it.
TRANSFORMS = {
    "bs": (
        (4,),
        [1, 2, 3, 4],
        {"lower_bound": 1.0, "upper_bound": 17.0, "knots": [1.0, 1.0, 1.0, 1.0, 5.5, 17.0, 17.0, 17.0, 17.0]},
    ),
    "center": ((), None, {"ddof": 1, "center": 7.0, "scale": None}),
    "cr": (
        (2,),
        [1, 2],
        {
            "lower_bound": 1.0,
            "upper_bound": 17.0,
            "constraints": {"array": [[0.247640454, 0.525021976, 0.227337569]]},
            "cyclic": False,
            "knots": [1.0, 5.5, 17.0],
        },
    ),
    "poly": (
        (2,),
        ["1", "2"],
        {"alpha": {"0": 7.0, "1": 10.741935484}, "norms2": {"1": 186.0, "0": 6.0, "2": 3887.612903226}},
    ),
    "scale": ((), None, {"ddof": 1, "center": 7.0, "scale": 6.099180273}),
}


def test_no_other_module_imports_formulaic():
    importing = re.compile(r"^\s*(from|import) formulaic\b", re.MULTILINE)
    sources = Path(ppdist.__file__).parent.rglob("*.py")
    assert [path.name for path in sources if importing.search(path.read_text("utf-8"))] == ["formulaic_api.py"]


def test_the_parser_gives_products_of_names_and_calls():
    name = Token("a", is_name=True)
    call = Token("log(b)", is_name=False)
    expected = [[Token("y", is_name=True)]], [[Token("1", is_name=False)], [name], [call], [name, call]]
    assert formulaic_api.parse("y ~ a * log(b)") == expected, "formulaic's Term or Factor has changed"
    assert formulaic_api.parse("a + b") is None
    assert formulaic_api.parse("y ~ a | b") is None


def test_factors_are_looked_up_and_their_text_is_not_evaluated():
    values = {"1 / 0": VALUES[:2], "kind": pd.Series(pd.Categorical(["a", "b"])), "basis": {1: VALUES[2:4]}}
    matrix, names = formulaic_api.model_matrix([(), ("1 / 0",), ("kind",), ("basis",)], values, 2)
    assert names == ["Intercept", "1 / 0", "kind[T.b]", "basis[1]"], "stores hold these names of coefficients"
    assert matrix.tolist() == [[1, 1, 0, 4], [1, 2, 1, 7]]


@pytest.mark.parametrize("name", formulaic_api.STATEFUL)
def test_a_transform_fills_its_state_and_obeys_a_stored_one(name):
    arguments, columns, stored = TRANSFORMS[name]
    state = {}
    learning = formulaic_api.transform(name, VALUES, arguments, {}, state)
    assert set(state) == set(stored), "formulaic fills `_state` otherwise, and stores hold it"
    assert (list(learning) if type(learning) is dict else None) == columns, "formulaic wraps its results otherwise"
    for frozen_state in (stored, learned_to_json(state)):
        frozen = formulaic_api.transform(name, VALUES[1:3], arguments, {}, learned_from_json(frozen_state))
        np.testing.assert_allclose(
            as_matrix(frozen), as_matrix(learning)[1:3], atol=1e-7, err_msg="formulaic reads `_state` otherwise"
        )


def as_matrix(result):
    return np.column_stack(list(result.values()) if isinstance(result, dict) else [result])
