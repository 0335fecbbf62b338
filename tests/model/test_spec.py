import inspect
from dataclasses import KW_ONLY
from types import SimpleNamespace

import numpy as np
import pytest
from scipy import stats

import ppdist
from ppdist.io.model_arguments import model_arguments
from ppdist.jobs.scoring.refits import model_for_refit
from ppdist.model.formula.parsing import parse_formula
from ppdist.model.priors.distributions import scalar_prior
from ppdist.model.spec import MODEL_OPTIONS
from ppdist.options.declaration import Topic
from ppdist.options.fields import made_of_options, option
from ppdist.prepare.plots.option_digests import later_option_digests
from tests import making


@pytest.mark.parametrize(
    ("options", "cause"),
    [
        ({"process": "vecchia"}, "process 'vecchia' is not supported"),
        ({"taper": 100}, "takes no `taper=`"),
        ({"neighbours": 10}, "takes no `neighbours=`"),
        ({"process": "tapered", "taper": float("inf")}, "finite distance"),
        ({"process": "tapered", "taper": "100"}, "finite distance"),
        ({"process": "nearest", "neighbours": 0}, "at least 1"),
        ({"process": "nearest", "neighbours": 500}, "limit of 200"),
        ({"process": "tapered", "family": "poisson"}, "Use `process='nearest'`"),
        ({"process": "tapered", "family": "multinomial"}, "Use `process='nearest'`"),
        ({"kernel": "cubic"}, "kernel 'cubic'"),
        ({"smoothness": 1.5}, "takes no `smoothness=`"),
        ({"kernel": "matern", "smoothness": 0}, "from 0.05 to 10"),
        ({"kernel": "matern", "smoothness": 1.5, "priors": {"nu": "U(0,2)"}}, "no parameter 'nu'"),
        ({"kernel": "matern", "priors": {"nu": "U(20,30)"}}, "at most 10"),
        ({"anisotropic": True, "priors": {"anisotropy": "N(1,1)"}}, "mean must be 0"),
        ({"kernel": "spherical", "regions": "zone"}, "not a valid correlation across regions"),
        ({"process": "none", "regions": "zone"}, "has no kernel"),
        ({"family": "lognormal_mixture"}, "family 'lognormal_mixture'"),
        ({"knots": 0}, "at least 1"),
        ({"knots": 2.5}, "whole number"),
        ({"knots": 10**6}, "limit"),
        ({"priors": {"sigma": "IG(2,1)"}}, "Did you mean 'sigma2'"),
        ({"priors": {"tau2": "Beta(2,1)"}}, "not understood"),
        ({"priors": {"tau2": "IG(2,-1)"}}, "must be positive"),
        ({"priors": {"phi": "U(2,1)"}}, "must increase"),
        ({"priors": {"phi": "U(1,inf)"}}, "finite"),
        ({"priors": {"beta": "IG(2,1)"}}, "N\\(mean,variance\\) or flat"),
        ({"priors": {"phi": "U(1,2)", "range": "U(1,2)"}}, "only one"),
    ],
)
def test_bad_options_are_named(options, cause):
    with pytest.raises(ppdist.InputError, match=cause):
        ppdist.Model("height ~ elev", **options)


def test_a_list_of_one_formula_is_that_formula():
    assert ppdist.Model(["a ~ b"]).formula == "a ~ b"


def test_what_a_process_does_not_use_is_pointed_out():
    with pytest.warns(ppdist.InputWarning, match="takes no knots") as warned:
        ppdist.Model("a ~ b", process="full", knots=10)
    assert warned[0].filename == __file__
    with pytest.warns(ppdist.InputWarning, match="has no phi"):
        ppdist.Model("a ~ b", process="none", priors={"phi": "U(1,2)"})


@pytest.mark.parametrize(
    ("text", "distribution"),
    [
        ("IG(2, 25)", stats.invgamma(2, scale=25)),
        ("U(0.5,9)", stats.uniform(0.5, 8.5)),
        ("logu(1,9)", stats.loguniform(1, 9)),
    ],
)
def test_priors_are_scipys_densities(text, distribution):
    for x in (1.5, 7.0):
        assert scalar_prior("tau2", text).log_density(np.log(x)) == pytest.approx(distribution.logpdf(x) + np.log(x))


def test_a_formula_pasted_with_no_break_spaces_is_read():
    assert parse_formula("a ~ poly(b, 2) + c".replace(" ", "\xa0")).covariates == ["b", "c"]


def test_only_later_options_that_are_set_have_digests_of_their_own():
    @made_of_options
    class LaterModel(ppdist.Model):
        _: KW_ONLY
        smooths: int = option("A later option.", Topic.RESPONSE, default=3)

    assert later_option_digests(ppdist.Model("a ~ b", knots=9, kernel="matern", priors={"tau2": "IG(2,1)"})) == {}
    assert later_option_digests(LaterModel("a ~ b", knots=9, smooths=3)) == {}
    none, four = (later_option_digests(LaterModel("a ~ b", smooths=count)) for count in (0, 4))
    assert list(none) == list(four) == ["option smooths"] and none != four


HEIGHT = "height ~ elev"
# Tables and models that between them set every option.
REFITTED = [
    (making.make_plots, HEIGHT, {"process": "nearest", "neighbours": 7, "kernel": "matern", "smoothness": 1.5}),
    (making.make_plots, HEIGHT, {"process": "tapered", "taper": 900.0, "priors": {"tau2": "IG(2,1)"}}),
    (making.make_plots, HEIGHT, {"anisotropic": True, "two_ranges": True}),
    (making.make_plots, HEIGHT, {"adaptive": "uniform", "freeze": True}),
    (making.make_plots, HEIGHT, {"process": "none", "knots": None}),
    (making.make_outcomes, making.TWO, {"regions": "zone"}),
    (making.make_outcomes, making.TWO, {"varying": "Intercept,elev", "independent": True, "nugget": "full"}),
    (making.make_outcomes, making.TWO, {"local_covariance": True}),
    (making.make_outcomes, making.TWO, {"factors": 1}),
    (making.make_times, HEIGHT, {"time": "year", "time_kernel": "gneiting", "time_knots": 2}),
    (making.make_times, HEIGHT, {"time": "year", "dynamic": True, "step": 0.5, "evolving": "Intercept"}),
    (making.make_counts, "dead ~ elev", {"family": "binomial", "link": "probit", "trials": "trees"}),
    (making.make_counts, "stems ~ elev", {"family": "poisson", "exposure": "area"}),
    (making.make_counts, "soil ~ elev", {"family": "multinomial", "baseline": 3, "separate": True}),
    *((making.make_survey, *making.SURVEY_MODELS[name]) for name in making.SURVEY_MODELS),
]


def test_the_refitted_models_set_every_option():
    """A new option needs a case in REFITTED, which passes only if `model_arguments` gives the option back.

    A fitted model never has `auto`, which the options that were chosen have replaced.
    """
    tried = {"formula", "auto"}.union(*(options for _, _, options in REFITTED))
    assert tried == {declared.name for declared in MODEL_OPTIONS}


@pytest.mark.parametrize(("make_table", "formula", "options"), REFITTED)
def test_a_fit_gives_back_the_arguments_of_its_model(make_table, formula, options):
    plots = make_table()
    first = making.prepared(formula, plots, **{"knots": 5} | options)
    fit = SimpleNamespace(model=first.model, attributes={"given_priors": options.get("priors", {})})
    arguments = model_arguments(fit)
    assert set(arguments) == set(inspect.signature(ppdist.Model).parameters)

    second = making.prepared(arguments.pop("formula"), plots, **arguments)
    placed = {"knots": None, "presence_knots": None}  # a count has become coordinates
    assert second.inputs | placed == first.inputs | placed
    np.testing.assert_allclose(second.model.knot_points, first.model.knot_points)
    baseline = model_for_refit(fit, spatial=False)
    assert (baseline.process, baseline.family) == ("none", options.get("family", "gaussian"))


@pytest.mark.parametrize(
    ("formula", "options", "others"),
    [
        ("cover ~ 1", {"family": "beta", "scale": 100}, [{"scale": 101}]),
        ("grade ~ 1", {"family": "ordinal", "order": making.GRADES}, [{"order": making.GRADES[::-1]}]),
        ("sqrt(biomass) ~ elev", {"zeros": True}, [{"zeros": False}, {"zeros_formula": "~ 1"}]),
        (
            "height ~ elev + area + share",
            {"weights": "area", "error_sd": "share", "noise": "~ elev"},
            [{"weights": None}, {"error_sd": "area"}, {"noise": "~ area"}],
        ),
    ],
)
def test_each_option_of_a_survey_makes_another_fit(formula, options, others):
    plots = making.make_survey()
    first, *rest = (making.prepared(formula, plots, process="none", **options | each).inputs for each in [{}, *others])
    assert first not in rest
