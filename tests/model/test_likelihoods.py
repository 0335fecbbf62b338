"""The families against SciPy's distributions, and what they refuse."""

import numpy as np
import pandas as pd
import pytest
from hypothesis import given
from hypothesis import strategies as st
from scipy.optimize import linprog

import ppdist
from ppdist.model.families.binomial import LogitLikelihood
from ppdist.model.families.multinomial import MultinomialLikelihood
from ppdist.model.families.poisson import PoissonLikelihood
from ppdist.prepare.plots.separation import refuse_separation
from tests import oracles
from tests.making import FAMILIES, make_counts, prepared


@pytest.mark.parametrize("blurred", [False, True])
@pytest.mark.parametrize("name", [*FAMILIES, "presence"])
def test_value_slope_and_curvature(name, blurred):
    plots = make_counts(40)
    rng = np.random.default_rng(0)
    formula, options = FAMILIES.get(name, ("present ~ elev", {"family": "binomial", "link": "probit"}))
    ready = prepared(formula, plots, knots=3, **options)
    shape = ready.parts[0].offset.shape
    mean = rng.normal(0, 1, shape)
    variance = rng.uniform(0, 0.5, shape) * blurred
    direction = rng.normal(0, 1, shape)
    density = oracles.scipy_density(ready.model.family, plots, formula.split()[0], dispersion=0.4)
    below, at, above = (oracles.blurred(density, mean + h * direction, variance, 40).sum() for h in (-1e-3, 0, 1e-3))
    found = ready.parts[0].likelihood(mean, variance if blurred else None, np.array([0.4]))
    bends = np.einsum("ijn,in,jn->ij", found.curvature, direction, direction)
    assert found.value == pytest.approx(at, abs=2e-4)
    assert np.sum(found.slope * direction) == pytest.approx((above - below) / 2e-3, abs=2e-3)
    assert bends.sum() == pytest.approx((2 * at - above - below) / 1e-6, rel=3e-3)


@given(st.integers(0, 10**6), st.sampled_from(["binomial", "poisson", "multinomial"]), st.sampled_from([10, 25, 500]))
def test_separation_is_that_of_the_whole_linear_programme(seed, family, rows):
    rng = np.random.default_rng(seed)
    design = np.column_stack([np.ones(rows), rng.normal(0, 1, rows), np.arange(rows) < 3])
    noisy = rng.choice([1, 60]) * design[:, 1] + rng.logistic(size=rows)
    likelihood = {
        "binomial": LogitLikelihood(1.0 * (noisy > 0), np.ones(rows)),
        "poisson": PoissonLikelihood(1.0 * (noisy > 0), np.ones(rows)),
        "multinomial": MultinomialLikelihood(np.digitize(noisy, [-1, 1]), 2),
    }[family]
    count = 1 + (family == "multinomial")
    (plots, winners, losers) = likelihood.separation_constraints().T
    margins = np.hstack([design[plots] * (1.0 * (winners == k) - (losers == k))[:, None] for k in range(1, count + 1)])
    separated = linprog(-margins.sum(axis=0), -margins, np.zeros(len(margins)), bounds=(-1, 1)).fun < -1e-6
    try:  # in awkward units
        refuse_separation(
            design * [1, 1e4, 1] + [0, 1e6, 0],
            likelihood.separation_constraints(),
            "abcdef",
            np.ones((count, 3), bool),
            "y",
        )
    except ppdist.InputError:
        assert separated
    else:
        assert not separated


def changed(**columns):
    return make_counts(60).assign(**columns)


def at_row_4(name, value):
    plots = make_counts(60).astype({name: object})
    plots.loc[4, name] = value
    return plots


POISSON, BINOMIAL, CLASSES = ({"family": name} for name in ("poisson", "binomial", "multinomial"))


@pytest.mark.parametrize(
    ("formula", "options", "plots", "cause"),
    [
        ("stems ~ 1", POISSON, at_row_4("stems", -9), "row 4: 'stems' is -9, but a count cannot be negative"),
        ("stems ~ 1", {"family": "negative binomial"}, at_row_4("stems", 2.5), "row 4: 'stems' is 2.5.*fractional"),
        ("stems ~ 1", POISSON, at_row_4("stems", 1e12), "cannot be above"),
        ("stems ~ offset(400 * area)", POISSON, changed(), "runs from .* on the log scale.*`exposure=`"),
        ("stems ~ 1", POISSON, changed(stems=0), "0 at every plot"),
        ("stems ~ 1", POISSON | {"exposure": "area"}, at_row_4("area", 0), "row 4: 'area' is 0.*must be above 0"),
        ("stems ~ 1", POISSON | {"exposure": "areas"}, changed(), "no column 'areas'.*Did you mean 'area'"),
        ("dead ~ 1", BINOMIAL | {"trials": "trees"}, at_row_4("dead", 99), "row 4: 'dead' is 99.*more successes"),
        ("dead ~ 1", BINOMIAL, changed(), "more successes than the 1 trials.*`trials=`"),
        ("dead ~ 1", BINOMIAL, changed(dead=0.25), "fractional.*For a proportion"),
        ("dead ~ 1", BINOMIAL | {"trials": "trees"}, at_row_4("trees", -1), "'trees' is -1.*negative"),
        ("dead ~ 1", BINOMIAL | {"trials": "trees"}, at_row_4("trees", 7.5), "'trees' is 7.5.*fractional"),
        ("present ~ 1", BINOMIAL, changed(present=True), "a single class"),
        ("present ~ 1", BINOMIAL, changed(present=0), "a single class"),
        ("kind ~ 1", BINOMIAL, changed(), "must hold numbers.*multinomial"),
        ("kind ~ 1", CLASSES, changed(kind="oak"), "a single class, 'oak'"),
        ("area ~ 1", CLASSES, changed(), "60 classes.*limit is 50"),
        ("kind ~ 1", CLASSES | {"baseline": "oaks"}, changed(), "not a class.*Did you mean 'oak'"),
        ("kind ~ 1", CLASSES | {"priors": {"sigma2[elm]": "IG(2,1)"}}, changed(), "parameters are 'sigma2\\["),
        (
            "present ~ area + elev",
            BINOMIAL,
            changed(present=lambda t: t["elev"] > 0),
            "separation: 'beta\\[elev\\]' can",
        ),
        (
            "stems ~ C(soil)",
            POISSON,
            changed(stems=lambda t: (t["soil"] < 3) * 2),
            "separation: 'beta\\[C.soil..T.3.\\]' ",
        ),
        (
            "kind ~ elev",
            CLASSES,
            changed(kind=lambda t: t["kind"].where(t["elev"] < 1, "yew")),
            "'beta\\[yew,elev\\]' can",
        ),
    ],
)
def test_bad_plots_get_their_cause_named(formula, options, plots, cause):
    with pytest.raises(ppdist.InputError, match=cause):
        prepared(formula, plots, knots=3, **options)


@pytest.mark.parametrize(
    ("formula", "options", "cause"),
    [
        ("y ~ 1", {"family": "probit"}, "is a link.*'binomial'"),
        ("y ~ 1", POISSON | {"link": "probit"}, "no link 'probit'"),
        ("y ~ 1", POISSON | {"trials": "n"}, "takes no `trials=`.*'binomial'"),
        ("y ~ 1", {"exposure": "area"}, "takes no `exposure=`"),
        ("y ~ 1", BINOMIAL | {"trials": 0}, "at least 1"),
        ("y ~ 1", BINOMIAL | {"trials": "y"}, "both the response and the trials"),
        ("y ~ 1", BINOMIAL | {"priors": {"tau2": "IG(2,1)"}}, "no parameter 'tau2' in this binomial model"),
        ("log(y) ~ 1", POISSON, "without log"),
        ("y ~ offset(log(a))", POISSON | {"exposure": "a"}, "Give it once"),
        ("y ~ offset(a)", CLASSES, "no offset"),
        ("y ~ offset(a):b", POISSON, "cannot use"),
        ("y ~ 1 - offset(log(a))", POISSON, "would drop the offset"),
        ("y ~ offset(2)", POISSON, "with a column inside"),
        ("C(y) ~ 1", CLASSES, "column alone on the left"),
        ("y ~ 1", CLASSES | {"priors": {"sigma2": "U(700,800)"}}, "at most 400"),
        ("cbind(a, b) ~ 1", BINOMIAL, "`trials=`"),
    ],
)
def test_bad_combinations_are_refused_when_the_model_is_built(formula, options, cause):
    with pytest.raises(ppdist.InputError, match=cause):
        ppdist.Model(formula, **options)


def test_a_proper_prior_on_the_named_coefficient_ends_separation():
    plots = changed(present=lambda table: table["elev"] > 0)
    assert prepared("present ~ elev", plots, knots=3, priors={"beta[elev]": "N(0,10)"}, **BINOMIAL).dropped == 0


def test_plots_without_trials_are_dropped():
    plots = pd.concat([make_counts(30), make_counts(2).assign(dead=0, trees=0)], ignore_index=True)
    with pytest.warns(ppdist.InputWarning, match="row 30.*dropped 2 rows"):
        assert prepared("dead ~ 1", plots, knots=3, trials="trees", **BINOMIAL).dropped == 2


def test_priors_by_class():
    priors = {"sigma2": "IG(2,1)", "sigma2[pine]": "IG(3,1)", "phi[birch]": "U(0,1)", "beta[elev]": "N(0,4)"}
    found = prepared("kind ~ elev", changed(), knots=3, baseline="oak", priors=priors, **CLASSES).model.priors
    assert [found[f"sigma2[{name}]"] for name in ("birch", "pine")] == ["IG(2,1)", "IG(3,1)"]
    assert found["phi[birch]"] == "U(0,1)" and "range[birch]" not in found and "range[pine]" in found
    assert [found[f"beta[pine,{name}]"] for name in ("Intercept", "elev")] == ["flat", "N(0,4)"]


def test_numbers_that_cannot_be_codes_get_a_warning():
    with pytest.warns(ppdist.InputWarning, match="'-1', '1', '2' are numbers.*missing value"):
        prepared("kind ~ 1", changed(kind=np.resize([1, 2, -1], 60)), knots=3, **CLASSES)
