"""Likelihoods, draws and marginals of the families of surveys against SciPy, and what those families refuse."""

import numpy as np
import pandas as pd
import pytest
from scipy import special, stats

import ppdist
from ppdist.core.distributions.near_normal import NearNormal
from ppdist.model.families.quantity import FamilyDraws, SiteFacts
from tests import family_oracles as oracle
from tests.making import GRADES, SURVEY_MODELS, make_survey, prepared

PLOTS = make_survey(60)
HURDLE = {"zeros": True}
# Each with its model, its oracle, and values of its parameters.
CASES = {
    "tweedie": (*SURVEY_MODELS["tweedie"], oracle.Tweedie, [3.0, 1.4]),
    "beta": (*SURVEY_MODELS["beta"], oracle.OrderedBeta, [0.1, 0.08, 0.05]),
    "student_t": (*SURVEY_MODELS["student_t"], oracle.student, [0.7, 4.5]),
    "poisson": ("stems ~ 1", HURDLE | {"family": "poisson"}, oracle.Truncated.poisson, []),
    "negative binomial": (*SURVEY_MODELS["hurdle"], oracle.Truncated.negative_binomial, [0.4]),
    "ordinal": (*SURVEY_MODELS["ordinal"], oracle.Ordinal, [1.2, 0.7]),
}
MEASURED = [name for name in CASES if name != "ordinal"]
SCORES = np.linspace(-7, 7, 701)[:, None]
WEIGHTS = special.softmax(-(SCORES**2) / 2)


def fitted_to(name):
    """The model, or its second part, and its outcome at the plots."""
    formula, options, *_ = CASES[name]
    ready = prepared(formula, PLOTS, process="none", **options)
    ready = ready.submodels.get("positive", ready)
    return ready.model, ready.columns.outcomes(ready.model)[0]


def family_draws(model, parameters, count):
    return FamilyDraws([model.designs[0].formula], [np.c_[parameters].repeat(count, 1)], np.zeros((1, count)), seed=1)


def weighted(parameters, precision):
    """The parameters of a plot with this precision."""
    return [value / precision for value in parameters[:1]] + parameters[1:]


@pytest.mark.parametrize("variance", [0.0, 0.05, 1.0])
@pytest.mark.parametrize("name", CASES)
def test_a_likelihood_and_its_derivatives_match_quadrature(name, variance):
    model, outcome = fitted_to(name)
    *_, distribution, parameters = CASES[name]
    precisions = np.linspace(0.5, 2, len(outcome.values)) ** model.family.has_dispersion
    likelihood = model.family.likelihood(outcome.values, precisions)
    eta = likelihood.rough_predictors()[0] + np.random.default_rng(0).normal(0, 0.7, len(precisions))

    def exact(step):
        shifted = eta + step + variance**0.5 * SCORES[::4]
        logs = distribution(shifted, *weighted(parameters, precisions)).logpdf(outcome.values)
        return special.logsumexp(logs, b=special.softmax(-(SCORES[::4] ** 2) / 2), axis=0)

    below, at, above = map(exact, (-0.003, 0, 0.003))
    value, slope, curvature = likelihood.by_plot(
        eta[None, :, None], np.full((1, len(eta), 1), variance), np.c_[parameters]
    )
    np.testing.assert_allclose(value.ravel(), at, atol=1e-4)
    np.testing.assert_allclose(slope.ravel(), (above - below) / 0.006, rtol=2e-3, atol=2e-4)
    # Only where a density is convex may its curvature be cut off at zero.
    expected = (2 * at - above - below) / 0.003**2
    np.testing.assert_allclose(curvature.ravel().clip(0), expected.clip(0), rtol=5e-3, atol=5e-4)
    whole = likelihood(eta[None], np.full((1, len(eta)), variance) if variance else None, np.array(parameters))
    assert whole.value == pytest.approx(at.sum(), abs=1e-3)


@pytest.mark.parametrize("precision", [1.0, 2.5])
@pytest.mark.parametrize("name", MEASURED)
def test_drawn_observations_have_the_familys_distribution(name, precision):
    model, _ = fitted_to(name)
    *_, distribution, parameters = CASES[name]
    count, eta = 20_000, np.array([-1.5, 0.4, 2.5])
    sites = SiteFacts(np.arange(3, dtype=np.uint64), np.ones(3), np.full((3, count), precision))
    family = model.family
    convert = family.quantity(family.observation).converter(family_draws(model, parameters, count))
    found = convert(np.tile(eta[None, :, None], count), sites).values[0]
    expected = distribution(eta, *weighted(parameters, precision))
    for values in np.quantile(found, [0.02, 0.2, 0.5, 0.8, 0.98], axis=1, method="nearest"):
        shares = (found <= values[:, None]).mean(axis=1)
        np.testing.assert_allclose(shares, expected.cdf(values), atol=4 * 0.5 / count**0.5)
    means = family.expectation_of_one.converter(family_draws(model, parameters, count))
    np.testing.assert_allclose(means(np.tile(eta[None, :, None], count), sites).values[0, :, 0], expected.mean(), 1e-5)
    moments = family.moments(eta[None, :, None], np.full((3, 1), precision), np.c_[parameters])
    np.testing.assert_allclose(np.reshape(moments, (2, 3)), [expected.mean(), expected.var()], rtol=1e-4)


@pytest.mark.parametrize("unequal", [False, True])
@pytest.mark.parametrize("name", MEASURED)
def test_the_marginal_of_an_observation(name, unequal):
    model, _ = fitted_to(name)
    *_, distribution, parameters = CASES[name]
    means, sds = (values.ravel() for values in np.meshgrid([-2.5, -0.5, 1, 3], [0.05, 0.4, 0.9]))
    sizes = np.linspace(0.6, 1.7, len(means)) ** (unequal and model.family.has_dispersion)
    noise = distribution(means + sds * SCORES, *weighted(parameters, sizes))
    marginal = model.family.quantity(model.family.observation).marginal(family_draws(model, parameters, 20), 0)
    eta = NearNormal(np.ones(1), *np.array([means, sds, 0 * sds, 0 * sds], np.float32)[:, None])

    def cdf(values):
        return (WEIGHTS * noise.cdf(values)).sum(axis=0)

    mean = (WEIGHTS * noise.mean()).sum(axis=0)
    sd = np.sqrt((WEIGHTS * (noise.var() + (noise.mean() - mean) ** 2)).sum(axis=0))
    found_mean, found_variance = marginal.moments(eta, sizes)
    np.testing.assert_allclose(np.array([found_mean - mean, np.sqrt(found_variance) - sd]) / sd, 0, atol=0.005)
    levels = (0.025, 0.5, 0.975)
    for level, quantile in zip(levels, marginal.quantiles(eta, sizes, levels), strict=True):
        np.testing.assert_array_less(level - 0.001, cdf(quantile + 0.01 * sd))
        np.testing.assert_array_less(cdf(quantile - 0.01 * sd - marginal.is_whole), level + 0.001)
    for threshold in (-1, 0, 0.5, 3, 60, 100):
        np.testing.assert_allclose(marginal.probability_above(eta, sizes, threshold), 1 - cdf(threshold), atol=0.003)


@pytest.mark.parametrize(("dispersion", "power"), [(0.002, 1.1), (0.0001, 1.6), (40.0, 1.95), (0.7, 1.02)])
def test_the_tweedie_series_holds_far_from_the_usual_parameters(dispersion, power):
    model, _ = fitted_to("tweedie")
    values = np.array([0.0, 0.97, 1.0, 1.4])
    likelihood = model.family.likelihood(values, np.ones(4))
    found = likelihood.by_plot(np.zeros((1, 4, 1)), None, np.c_[[dispersion, power]])[0].ravel()
    expected = oracle.Tweedie(np.zeros(4), dispersion, power, terms=40_000).logpdf(values)
    np.testing.assert_allclose(found, expected, rtol=1e-9, atol=1e-4)


@pytest.mark.parametrize(
    ("left", "forward"),
    [("power(volume, 1/3)", np.cbrt), ("logit(share)", special.logit), ("logit(percent, 100)", stats.logistic.ppf)],
)
def test_a_transform_with_a_number_is_applied_and_undone(left, forward):
    plots = PLOTS.assign(percent=100 * PLOTS["share"])
    ready = prepared(f"{left} ~ 1", plots, process="none")
    values = ready.columns.outcomes(ready.model)[0].values.copy()
    np.testing.assert_allclose(values, forward(plots["volume" if "volume" in left else "share"]))
    ready.model.transforms[0].invert(values)
    np.testing.assert_allclose(values, plots[ready.model.loading.outcomes[0]])


def test_the_order_of_classes_comes_from_numbers_a_category_or_the_option():
    numbers = PLOTS["grade"].map(dict(zip(GRADES, [2, 5, 10, 30], strict=True)))
    category = pd.Categorical(PLOTS["grade"], GRADES, ordered=True)
    for grades, order, classes in [
        (numbers, None, ["2", "5", "10", "30"]),
        (category, None, GRADES),
        (PLOTS["grade"], "dead,dying,unused,scarred,sound", GRADES[::-1]),
    ]:
        ready = prepared("grade ~ elev", PLOTS.assign(grade=grades), family="ordinal", order=order, process="none")
        assert list(ready.model.family.classes) == classes


@pytest.mark.parametrize(
    ("formula", "options", "row_3", "cause"),
    [
        ("catch ~ 1", {"family": "tweedie"}, -9, "row 3.*cannot be negative.*leave the cell empty"),
        ("cover ~ 1", {"family": "beta"}, None, "row 0.*between 0 and 1.*scale=100"),
        ("cover ~ 1", {"family": "beta", "scale": 100}, 101, "row 3.*between 0 and 100"),
        ("cover ~ 1", {"family": "beta", "scale": -1}, None, "greatest possible value"),
        ("cover ~ 1", {"scale": 100}, None, "takes no `scale=`.*'beta'"),
        ("grade ~ 1", {"family": "ordinal"}, None, "are words.*`order=`"),
        ("grade ~ 1", {"family": "ordinal", "order": GRADES}, "dieing", "row 3.*does not name.*'dying'"),
        ("grade ~ 1", {"family": "ordinal", "order": "dead,dead"}, None, "twice"),
        ("volume ~ 1", {"family": "ordinal"}, None, "60 classes"),
        ("power(volume, 0.25) ~ 1", {}, -1, "row 3.*0 or more"),
        ("power(volume, 2) ~ 1", {}, None, "a number from"),
        ("logit(share) ~ 1", {}, 1, "row 3.*the beta family allows the ends"),
        (["volume ~ 1", "stems ~ 1"], {"family": "gamma,poisson,beta"}, None, "3 families for 2 formulas"),
        (["volume ~ 1", "grade ~ 1"], {"family": "gamma,ordinal"}, None, "takes one formula"),
        ("biomass ~ 1", {"zeros": True}, None, r"must not give negative values.*sqrt\(biomass\)"),
        ("sqrt(biomass) ~ 1", {"zeros": True}, -9, "row 3.*0 or above"),
        ("sqrt(volume) ~ 1", {"zeros": True}, None, "never 0.*Leave `zeros=` out"),
        ("catch ~ 1", {"zeros": True, "family": "tweedie"}, None, "needs one for positive values"),
        ("stems ~ 1", {"zeros": True, "family": "poisson"}, 1.5, "row 3.*whole number"),
        ("sqrt(biomass) ~ 1", {"zeros_formula": "~ elev"}, None, "needs `zeros=True`"),
        ("sqrt(biomass) ~ 1", {"zeros": True, "zeros_formula": "a ~ elev"}, None, "the right side of a formula"),
        ("sqrt(biomass) ~ 1", {"zeros": True, "zeros_formula": "~ slope"}, None, "no column 'slope'"),
        ("sqrt(biomass) ~ 1", {"zeros": True, "priors": {"presence_tau2": "IG(2,1)"}}, None, "presence.*no parameter"),
    ],
)
def test_bad_input_gets_its_row_and_a_remedy(formula, options, row_3, cause):
    plots = PLOTS.astype({"stems": float})
    if row_3 is not None:
        plots.loc[3, next(name for name in plots.columns[::-1] if len(name) > 1 and name in formula)] = row_3
    with pytest.raises(ppdist.InputError, match=cause):
        prepared(formula, plots, process="none", **options)
