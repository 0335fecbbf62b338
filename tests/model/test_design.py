"""Design matrices against formulaic's own, and the formulas that are refused."""

import json

import formulaic
import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

import ppdist
from ppdist.io.stores import model_codec
from ppdist.model.formula.parsing import parse_formula
from ppdist.model.terms.design import Design
from tests.making import make_plots

FRAME = make_plots(60).assign(**{"leaf area": np.linspace(1, 5, 60), "kind": ["oak", "fir", "ash"] * 20})
DATA = {name: column.to_numpy(dtype=object if name == "kind" else float) for name, column in FRAME.items()}
RIGHT_SIDES = [
    "1",
    "elev * C(soil)",
    "0 + kind + kind:elev",
    "scale(log(elev)) + center(`leaf area`):C(soil)",
    "poly(elev, 3) * kind",
    "bs(elev, df=5) + I(elev > 500)",
    "cr(elev, df=3, constraints='center') + np.sqrt(`leaf area`)",
    "C(kind, contr.treatment('fir')) + {elev / x} + I(-elev**2)",
    "(elev + x + y)**2",
]


def learn(right_side):
    return Design.learn(parse_formula(f"height ~ {right_side}"), DATA, len(FRAME))


@pytest.mark.parametrize("right_side", RIGHT_SIDES)
def test_matrix_and_names_are_formulaics(right_side):
    design = learn(right_side)
    expected = formulaic.model_matrix(right_side, FRAME)
    assert design.coefficients == list(expected.columns)
    np.testing.assert_allclose(design.matrix(DATA, len(FRAME)), expected.to_numpy(dtype=float), atol=1e-12)


@given(st.sampled_from(RIGHT_SIDES), st.lists(st.integers(0, 59), max_size=6))
def test_any_rows_get_their_values_after_a_trip_through_json(right_side, rows):
    design = learn(right_side)
    stored = model_codec._decode_design(json.loads(json.dumps(model_codec._encode_design(design))))
    found = stored.matrix({name: column[rows] for name, column in DATA.items()}, len(rows))
    np.testing.assert_allclose(found, design.matrix(DATA, len(FRAME))[rows], atol=1e-12)


def test_a_level_has_one_spelling_and_an_unseen_one_is_not_the_reference():
    design = learn("C(soil)")
    for codes in (np.array([2.0, 1.0, 7.0]), np.array(["2", "1.0", "7"], dtype=object)):
        np.testing.assert_array_equal(design.matrix({"soil": codes}, 3), [[1, 1, 0], [1, 0, 0], [np.nan] * 3])


@pytest.mark.parametrize("right_side", ["log(elev)", "poly(log(elev), 2)", "I(log(elev) > 6)", "bs(sqrt(elev), df=4)"])
def test_undefined_values_spoil_only_their_own_rows(right_side):
    design = learn(right_side)
    assert np.isfinite(design.matrix({"elev": np.array([-1.0, 1e4])}, 2)).all(axis=1).tolist() == [False, True]
    assert not np.isfinite(design.matrix({"elev": np.array([-1.0])}, 1)).all()


@pytest.mark.parametrize(
    ("formula", "cause"),
    [
        ("height ~ open('marker', 'w')", "cannot use"),
        ("height ~ I(elev[0])", "cannot use"),
        ("height ~ I(elev^2)", "for a power"),
        ("height ~ elev + elev^2", "power would do nothing"),
        ("height ~ log(elev)**2", "power would do nothing"),
        ("height ~ np.load(elev)", "cannot use"),
        ("height ~ scale(elev, _state={})", "cannot use"),
        ("height ~ log(elev, elev)", "cannot use"),
        ("height + elev", "must have the form"),
        ("height ~ elev | soil", "must have the form"),
        ("height ~ (elev", "cannot be read"),
        (" ", "A formula is text, such as"),
        ("exp(height) ~ elev", "left side"),
        ("log(height + 1) ~ elev", "left side"),
        ("height ~ log(height)", "both sides"),
    ],
)
def test_bad_formulas_are_refused_when_the_model_is_built(formula, cause):
    with pytest.raises(ppdist.InputError, match=cause):
        ppdist.Model(formula)


@pytest.mark.parametrize("name", ["class", "lambda", "elev.m", "µ", "a+b", "höhe"])
def test_any_column_name_works_inside_a_function(name):
    spellings = [f"`{name}`"] if "+" in name else [f"`{name}`", name]
    for written in spellings:
        formula = parse_formula(f"height ~ log({written}) + {written} + I({written} == 1)")
        design = Design.learn(formula, {name: np.array([1.0, 2])}, 2)
        np.testing.assert_allclose(design.matrix({name: np.array([np.e])}, 1), [[1, 1, np.e, 0]])


def test_codes_that_differ_only_as_text_stay_apart():
    formula = parse_formula("height ~ C(kind)")
    design = Design.learn(formula, {"kind": np.array(["1.1", "1.10", "02", "TRUE"], dtype=object)}, 4)
    assert design.levels["kind"] == ["TRUE", "1.1", "1.10", "02"]
    found = design.matrix({"kind": np.array(["1.10", 2.0, True], dtype=object)}, 3)
    np.testing.assert_array_equal(found, [[1, 0, 1, 0], [1, 0, 0, 1], [1, 0, 0, 0]])
