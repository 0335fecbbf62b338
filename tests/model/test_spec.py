import numpy as np
import pytest
from scipy import stats

import ppdist
from ppdist.model.formula.parsing import parse_formula
from ppdist.model.priors.distributions import scalar_prior


@pytest.mark.parametrize(
    ("options", "cause"),
    [
        ({"process": "vecchia"}, "process 'vecchia' is not supported"),
        ({"taper": 100}, "takes no taper"),
        ({"neighbours": 10}, "takes no neighbours"),
        ({"process": "tapered", "taper": float("inf")}, "finite distance"),
        ({"process": "tapered", "taper": "100"}, "finite distance"),
        ({"process": "nearest", "neighbours": 0}, "at least 1"),
        ({"process": "nearest", "neighbours": 500}, "limit of 200"),
        ({"process": "tapered", "family": "poisson"}, "Use 'nearest'"),
        ({"process": "nearest", "family": "multinomial"}, "Use 'modified'"),
        ({"process": "nearest", "family": "binomial", "varying": "elev"}, "no varying slopes"),
        ({"kernel": "cubic"}, "kernel 'cubic'"),
        ({"smoothness": 1.5}, "takes no smoothness"),
        ({"kernel": "matern", "smoothness": 0}, "from 0.05 to 10"),
        ({"kernel": "matern", "smoothness": 1.5, "priors": {"nu": "U(0,2)"}}, "no parameter 'nu'"),
        ({"kernel": "matern", "priors": {"nu": "U(20,30)"}}, "at most 10"),
        ({"anisotropic": True, "priors": {"anisotropy": "N(1,1)"}}, "mean must be 0"),
        ({"kernel": "spherical", "regions": "zone"}, "not a valid correlation across regions"),
        ({"process": "none", "regions": "zone"}, "has no kernel"),
        ({"family": "gamma"}, "family 'gamma'"),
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
    with pytest.warns(ppdist.InputWarning, match="takes no knots"):
        ppdist.Model("a ~ b", process="full", knots=10)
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
