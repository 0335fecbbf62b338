"""How group effects and unequal noise are written, and what they refuse."""

import numpy as np
import pytest

import ppdist
from ppdist.model.formula.parsing import parse_formula
from tests.making import make_survey, prepared

PLOTS = make_survey(60).assign(plot=range(60), state="Wyoming")


@pytest.mark.parametrize(
    ("right", "fixed", "groups"),
    [
        ("(1 | a)", "1", ["(1 | a)"]),
        ("(e | a) + e", "e", ["(1 + e | a)"]),
        ("e + (0 + e | a) - 1", "e - 1", ["(0 + e | a)"]),
        ("e + (1 + log(e) || a)", "e", ["(1 | a)", "(0 + log(e) | a)"]),
        ("(1|a/b/c)+e", "e", ["(1 | a)", "(1 | a:b)", "(1 | a:b:c)"]),
        ("(1 | a) + (1 | `field | crew`:b)", "1", ["(1 | a)", "(1 | field | crew:b)"]),
        ("(e + `a | b`)", "e + `a | b`", []),
    ],
)
def test_brackets_are_read_as_lme4_reads_them(right, fixed, groups):
    formula = parse_formula(f"y ~ {right}")
    assert [group.text for group in formula.groups] == groups
    assert formula.written_terms == parse_formula(f"y ~ {fixed}").written_terms


def test_a_group_has_one_code_however_its_label_is_typed():
    (effect,) = prepared("height ~ (1 | county:crew)", PLOTS, process="none").model.designs[0].groups
    crews = np.array(["east", "east", "north", "west", "west"], object)
    as_numbers = effect.codes({"county": np.array([1.0, 2, 2, 2, 2]), "crew": crews})
    as_text = effect.codes({"county": np.array(["1", "2", "2.0", "2", "2.0"], object), "crew": crews})
    np.testing.assert_array_equal(as_numbers, as_text)
    assert [effect.groups[code] for code in as_text[:3]] == [("1", "east"), ("2", "east"), ("2", "north")]
    assert as_text[3] == as_text[4] < 0


@pytest.mark.parametrize(
    ("formula", "options", "change", "cause"),
    [
        ("height ~ (1 | state)", {}, {}, r"the one group 'Wyoming'.*Take \(1 \| state\) out"),
        ("height ~ (1 | plot)", {}, {}, "each plot is a group of its own"),
        ("height ~ (1 | district)", {}, {}, "no column 'district'"),
        ("height ~ 1 | county", {}, {}, "goes in brackets"),
        ("height ~ elev * (1 | county)", {}, {}, "a term of its own"),
        ("height ~ (1 | log(county))", {}, {}, "must be a column"),
        ("height ~ (1 | county) + (elev | county)", {}, {}, "'Intercept' has two effects"),
        ("height ~ (log(area) | county)", {}, {"area": 0}, "row 3.*not a finite number"),
        ("height ~ (1 | county)", {"process": "tapered"}, {}, "Use `process='nearest'`"),
        ("height ~ (1 | county)", {"time": "year", "dynamic": True}, {}, "cannot go with group effects"),
        ("height ~ 1", {"weights": "area"}, {"area": 0}, "row 3.*a weight must be above 0.*leave that cell empty"),
        ("height ~ 1", {"error_sd": "error"}, {"error": -1}, "row 3.*cannot be negative"),
        ("height ~ 1", {"weights": "height"}, {}, "is the response"),
        ("height ~ 1", {"weights": "size"}, {}, "no column 'size'"),
        ("height ~ 1", {"noise": "~ 1"}, {}, "takes covariates"),
        ("height ~ 1", {"noise": "~ (1 | county)"}, {}, "no offset or group effect"),
        ("stems ~ 1", {"family": "poisson", "weights": "area"}, {}, "no dispersion.*`exposure=`"),
        ("volume ~ 1", {"family": "gamma", "error_sd": "error"}, {}, "use `weights=`"),
        (["height ~ 1", "wild ~ 1"], {"weights": "area"}, {}, "goes with one formula"),
    ],
)
def test_bad_input_gets_its_row_and_a_remedy(formula, options, change, cause):
    plots = PLOTS.copy()
    for name, value in change.items():
        plots.loc[3, name] = value
    with pytest.raises(ppdist.InputError, match=cause):
        prepared(formula, plots, knots=4, **options)


def test_errors_in_the_wrong_units_are_pointed_out():
    with pytest.warns(ppdist.InputWarning, match="larger than the whole spread"):
        prepared("height ~ 1", PLOTS.assign(error=50), knots=4, error_sd="error")


def test_known_errors_are_carried_to_the_scale_of_a_transform():
    ready = prepared("log(volume) ~ 1", PLOTS.assign(error=PLOTS["volume"] / 100), knots=4, error_sd="error")
    np.testing.assert_allclose(ready.columns.outcomes(ready.model)[0].noise.error_variances, 0.01**2, rtol=1e-3)
