"""The normal approximations to β and the knot values, against dense linear algebra."""

from dataclasses import replace

import numpy as np
import pandas as pd
import pytest
from scipy import special, stats
from scipy.optimize import minimize

from ppdist.inference.latent.state import JointPoint
from ppdist.inference.latent.target import LatentTarget, Refine
from tests.making import FAMILIES, make_counts, prepared


def target_of(name, plots, **more):
    formula, options = FAMILIES.get(name, ("present ~ elev", {"family": "binomial"}))
    ready = prepared(formula, plots, **options, **more)
    return LatentTarget(ready.model, ready.parts[0])


def hessian(problem, at):
    steps = 1e-4 * np.eye(len(at))
    return np.array([problem(at - step).gradient - problem(at + step).gradient for step in steps]) / 2e-4


@pytest.mark.parametrize(
    ("name", "process"), [*((name, "modified") for name in FAMILIES), ("logit", "nearest"), ("poisson", "nearest")]
)
def test_the_mode_and_its_curvature(name, process):
    plots = make_counts(1000) if process == "modified" else pd.concat([make_counts(50), make_counts(50)[:4]])
    target = target_of(name, plots, knots=5, process=process, priors={"beta[elev]": "N(1,0.01)"})
    inner = target.inner_fit(target.start(0.6, 0.3), None)
    problem, normal = inner.problem, inner.normal
    nudges = np.array([normal.unknowns(1e-2 * unit) - normal.centre for unit in np.eye(problem.size)])
    rises = [
        problem(normal.centre + nudge).log_density - problem(normal.centre - nudge).log_density for nudge in nudges
    ]
    assert np.abs(rises).max() / 2e-2 < 5e-3
    whitened = 1e4 * nudges @ hessian(problem, normal.centre) @ nudges.T
    np.testing.assert_allclose(whitened, np.eye(problem.size), atol=1e-2)

    loadings = np.array([problem.means(100 * nudge) - problem.plots.offset for nudge in nudges])
    expected = np.einsum("jkn,jln->nkl", loadings, loadings)
    np.testing.assert_allclose(normal.factor.predictor_covariances().T, expected, atol=1e-10)
    np.testing.assert_allclose(problem.unknowns(problem.effects(normal.centre)), normal.centre, atol=1e-9)


@pytest.mark.parametrize("name", ["presence", "multinomial"])
def test_the_corrected_mean_is_that_of_the_nested_laplace_approximation(name):
    """Equation 24 of Eidsvik et al. (2012), on a grid of each coefficient, with the others' mode sought anew."""
    plots = make_counts(200)
    rare = (plots["elev"] > 0.3) & (plots["present"] == 1) & (plots["x"] < plots["x"].median())
    plots = plots.assign(present=rare, kind=plots["kind"].where(~rare, "yew").replace("pine", "oak"))
    target = target_of(name, plots, knots=6, process="plain")
    inner = target.inner_fit(target.start(0.6, 0.3), None)
    problem, mode = inner.problem, inner.normal.centre
    covariance, shifts = np.linalg.inv(inner.normal.factor.dense @ inner.normal.factor.dense.T), []
    for j in range(problem.size - 2, problem.size):
        sd, others = covariance[j, j] ** 0.5, np.arange(problem.size) != j
        grid, logs = np.linspace(-5, 5, 15), []
        for score in grid:

            def depth(rest, value=mode[j] + score * sd, j=j, others=others):
                point = problem(np.insert(rest, j, value))
                return -point.log_density, -point.gradient[others]

            found = minimize(depth, (mode + score * covariance[j] / sd)[others], jac=True)
            curvature = hessian(problem, np.insert(found.x, j, mode[j] + score * sd))[np.ix_(others, others)]
            logs.append(-found.fun - np.linalg.slogdet(curvature)[1] / 2)
        shifts.append(special.softmax(logs) @ grid)
        assert (target.normal_for_draws(inner).centre - mode)[j] / sd == pytest.approx(shifts[-1], abs=0.04)
    assert np.abs(shifts).max() > 0.25


def test_refinement_mends_the_marginal_likelihood_where_each_knot_has_one_plot():
    """For a probit with normal priors, the likelihood is an orthant probability."""
    plots = make_counts(10).assign(dead=[0, 0, 1, 0, 0, 0, 1, 1, 0, 0], trees=1)
    target = target_of("probit", plots, process="full", priors={"beta": "N(0,4)"})
    position = target.start(0.97, 0.2)
    problem, design = target.inner_fit(position, None).problem, np.column_stack([np.ones(10), plots["elev"]])
    signs, basis = 2 * plots["dead"].to_numpy() - 1, problem.projection.root[0] * problem.projection.columns.values[:10]
    covariance = (basis.T @ basis + 4 * design @ design.T + np.eye(10)) * np.outer(signs, signs)
    exact = stats.multivariate_normal(cov=covariance, seed=0, abseps=1e-6, maxpts=200_000).logcdf(np.zeros(10))
    assert abs(target.inner_fit(position, None).normal.log_mass - exact) > 0.5
    assert replace(target, refining=Refine.EVERYWHERE).inner_fit(position, None).normal.log_mass == pytest.approx(
        exact, abs=0.06
    )


def test_hamiltonian_moves_are_exact_where_the_normal_is_poor():
    """With one event and a flat prior, the rate is exponential."""
    plots = make_counts(20).assign(stems=np.arange(20) == 0)
    ready = prepared("stems ~ 1", plots, family="poisson", process="none")
    inner, rng = LatentTarget(ready.model, ready.parts[0]).inner_fit(np.empty(0), None), np.random.default_rng(0)
    point, rates = JointPoint.at(inner, np.zeros(1)), []
    for _ in range(6000):
        point = point.move(0.8, rng).point
        rates.append(20 * np.exp(inner.problem.effects(inner.normal.unknowns(point.normals))[0]))
    for level in (0.1, 0.5, 0.9):  # at an ESS of a quarter
        error = np.sqrt(level * (1 - level) / 1500)
        assert np.mean(np.array(rates) < stats.expon.ppf(level)) == pytest.approx(level, abs=4.5 * error)
