"""The columns of s(), ridge() and gp(), and the estimate of relevances."""

import json

import numpy as np
import pytest
from scipy import linalg, stats
from scipy.spatial.distance import cdist

import ppdist
from ppdist.io.stores.model_codec import decode_model, encode_model
from ppdist.model.terms import relevance
from ppdist.model.terms.splines import SplineBasis
from tests.making import make_survey, prepared

PLOTS = make_survey(80).assign(aspect=np.linspace(0, 355, 80), flat=1.0)
TERMS = [
    "s(elev)",
    "s(elev, k=5, by=crew)",
    "s(elev, by=area)",
    "s(aspect, cyclic=360)",
    "ridge(elev, log(area), crew, C(county))",
    "gp(elev, area, crew, k=12)",
]


def data_of(table):
    return {name: column.to_numpy() for name, column in table.items()}


def term_of(text, plots=PLOTS):
    return prepared(f"height ~ {text}", plots, process="none").model.designs[0].terms[1]


@pytest.mark.parametrize("text", TERMS)
def test_a_stored_term_gives_each_site_the_same_columns_whatever_the_other_sites(text):
    model = prepared(f"height ~ {text}", PLOTS, process="none").model
    restored = decode_model(json.loads(json.dumps(encode_model(model))), knots=np.empty((2, 0)))
    whole = model.designs[0].matrix(data_of(PLOTS), len(PLOTS))
    np.testing.assert_allclose(restored.designs[0].matrix(data_of(PLOTS[5:8]), 3), whole[5:8], atol=1e-10)


@pytest.mark.parametrize("text", TERMS)
def test_a_term_variance_of_one_adds_a_variance_of_one_at_the_plots(text):
    term = term_of(text)
    assert np.square(term.block(data_of(PLOTS), len(PLOTS))).sum(axis=1).mean() == pytest.approx(term.penalty)


@pytest.mark.parametrize("text", TERMS)
def test_a_gap_in_a_covariate_is_a_gap_in_the_columns(text):
    sites = PLOTS[:2].assign(elev=[0, np.nan], aspect=[0, np.nan])
    assert np.isfinite(term_of(text).block(data_of(sites), 2)).all(axis=1).tolist() == [True, False]


@pytest.mark.parametrize("cyclic", [False, True])
def test_the_squares_of_a_curves_coefficients_are_its_squared_curvature(cyclic):
    grid = np.linspace(0, 1, 20001)
    basis = SplineBasis.cyclic(1.0, 9) if cyclic else SplineBasis.open_ended(grid[::200] ** 2, 9)
    curvatures = np.diff(basis(grid), 2)[0 if cyclic else 1 :]  # the first column of an open curve is its line
    products = curvatures @ curvatures.T
    np.testing.assert_allclose(products / products[0, 0], np.eye(len(products)), atol=0.01)


def test_a_cyclic_curve_repeats_and_an_open_one_levels_off():
    around = term_of("s(aspect, cyclic=360)").block({"aspect": np.array([-10.0, 350, 710])}, 3)
    np.testing.assert_allclose(around, around[[0, 0, 0]], atol=1e-12)
    beyond = term_of("s(elev)").block({"elev": np.array([PLOTS["elev"].max(), 1e6])}, 2)
    np.testing.assert_allclose(beyond[0], beyond[1], atol=1e-9)


def test_the_columns_of_gp_give_the_centred_predictive_process():
    term = term_of("gp(elev, area, k=15)")
    points = stats.zscore(PLOTS[["elev", "area"]].to_numpy()) * term.relevances
    knots = term.knots.T * term.relevances

    def matern(first, second):
        return (1 + cdist(first, second)) * np.exp(-cdist(first, second))

    cross = matern(points, knots) - matern(points, knots).mean(axis=0)
    columns = term.block(data_of(PLOTS), len(PLOTS))
    np.testing.assert_allclose(columns @ columns.T, cross @ np.linalg.solve(matern(knots, knots), cross.T), atol=2e-3)


def test_the_deviance_of_relevances_and_its_gradient_are_those_of_the_dense_model():
    rng = np.random.default_rng(0)
    covariates, others, responses = (stats.zscore(rng.standard_normal((size, 30)), axis=1) for size in (3, 2, 2))
    problem, knots = relevance.RelevanceProblem(covariates, np.array([0, 1, 1]), others, responses), covariates[:, :7]

    def dense(position):
        scales = np.exp(position[[0, 1, 1], None])
        cross = relevance.correlations(scales * knots, scales * covariates)
        cross -= cross.mean(axis=1, keepdims=True)
        star = relevance.correlations(scales * knots, scales * knots) + relevance.JITTER * np.eye(7)
        covariance = np.eye(30) + np.exp(position[2]) * cross.T @ np.linalg.solve(star, cross)
        covariance += np.exp(position[3]) * others.T @ others
        squares = np.trace(responses @ np.linalg.solve(covariance, responses.T))
        normal = stats.multivariate_normal(problem.start, linalg.block_diag(1 + 0.75**2 * np.eye(2), 9, 9))
        prior = normal.logpdf(problem.start) - normal.logpdf(position)
        return np.linalg.slogdet(covariance)[1] + 29 * np.log(squares) + prior

    position = rng.normal(0, 0.5, 4)
    value, gradient = problem.deviance(position, knots)
    assert value == pytest.approx(dense(position))
    slopes = [(dense(position + step) - dense(position - step)) / 2e-5 for step in 1e-5 * np.eye(4)]
    np.testing.assert_allclose(gradient, slopes, rtol=1e-4)


def test_relevances_tell_an_interaction_from_noise():
    plots = make_survey(300)
    a, b, c, d = np.random.default_rng(0).standard_normal((4, 300))
    found = term_of("gp(a, b, c, d)", plots.assign(a=a, b=b, c=c, d=d, height=a * b + plots["height"] / 20)).relevance
    assert min(found["a"], found["b"]) > 4 * max(found["c"], found["d"])


def test_a_constant_covariate_has_no_effect_anywhere():
    columns = term_of("ridge(elev, flat)").block({"elev": np.zeros(1), "flat": np.array([50.0])}, 1)
    assert columns[0, 1] == 0


@pytest.mark.parametrize(
    ("text", "cause"),
    [
        ("s(elev, area)", "one covariate.*gp"),
        ("s(crew)", "is a category"),
        ("s(flat)", "same at every plot"),
        ("s(elev, k=2)", "k= must be a whole number from 4"),
        ("s(elev, df=5)", "no option 'df'"),
        ("s(elev, by='crew')", "without quotes"),
        ("s(aspect, cyclic=True)", "must be the period"),
        ("ridge()", "needs a covariate"),
        ("gp(elev, k=100000)", "k= must be"),
        ("s(elev) + s(elev, k=5)", "Two terms"),
    ],
)
def test_a_wrong_term_is_refused_by_its_cause(text, cause):
    with pytest.raises(ppdist.InputError, match=cause):
        term_of(text)
