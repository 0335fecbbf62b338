"""The solver against dense linear algebra."""

import numpy as np
import pandas as pd
import pytest
from hypothesis import given
from hypothesis import strategies as st

from ppdist.inference.targets.bounds import confine
from ppdist.inference.targets.coordinates import Shape
from ppdist.inference.targets.gaussian import GaussianTarget
from tests import oracles
from tests.making import make_plots, prepared

PROCESSES = ["none", "plain", "modified", "full"]
PRIORS = {
    "flat": ({}, [0, 0], [0, 0]),
    "normal": ({"beta": "N(1,4)"}, [1, 1], [0.25, 0.25]),
    "mixed": ({"beta[elev]": "N(0.5,0.001)"}, [0, 0.5], [0, 1000]),
}


def problem(process, prior, count=40):
    """With a repeated site, and knots on sites."""
    plots = make_plots(count)
    plots = pd.concat([plots, plots[:2].assign(height=[15.0, 25.0])])
    knots = {"knots": plots[["x", "y"]][:9]} if process in ("plain", "modified") else {}
    ready = prepared("height ~ elev", plots, process=process, priors=PRIORS[prior][0], **knots)
    regression = np.column_stack([np.ones(len(plots)), plots["elev"]]), plots["height"].to_numpy()
    regression += tuple(np.array(part, float) for part in PRIORS[prior][1:])
    return GaussianTarget(ready.model, ready.parts[0]), plots[["x", "y"]].to_numpy(), regression


def solve(target, sigma2, tau2, phi):
    reduction, factorisation = target.factorise(Shape(np.log([phi]), np.log(sigma2 / tau2), 0))
    return reduction, factorisation.condition(tau2, target.coefficient_prior)


@given(
    st.sampled_from(PROCESSES), st.sampled_from(list(PRIORS)), st.floats(-3, 3), st.floats(-3, 3), st.floats(-11, -3)
)
def test_likelihood(process, prior, log_sigma2, log_tau2, log_phi):
    target, sites, regression = problem(process, prior)
    parameters = np.exp([log_sigma2, log_tau2, log_phi])
    covariance = oracles.covariances(process, sites, target.model.knots.T, *parameters)[0]
    expected = oracles.log_likelihood(covariance, *regression)
    assert solve(target, *parameters)[1].log_likelihood == pytest.approx(expected, rel=1e-7)


def test_likelihood_over_several_row_blocks():
    target, sites, regression = problem("modified", "flat", count=1100)
    covariance = oracles.covariances("modified", sites, target.model.knots.T, 3.0, 0.7, 1e-3)[0]
    expected = oracles.log_likelihood(covariance, *regression)
    assert solve(target, 3.0, 0.7, 1e-3)[1].log_likelihood == pytest.approx(expected, rel=1e-9)


@pytest.mark.parametrize("prior", PRIORS)
@pytest.mark.parametrize("process", PROCESSES)
def test_conditional_of_knot_values_and_coefficients(process, prior):
    target, sites, regression = problem(process, prior)
    solution = solve(target, 3.0, 0.7, 1e-3)

    def draw(numbers):
        drawn = target.draw_effects(*solution, oracles.Replay(numbers))
        return np.concatenate([drawn["knot_values"], drawn["beta"]])

    mean = draw(np.zeros(100))
    root = np.array([draw(unit) - mean for unit in np.eye(100)])
    dense = oracles.covariances(process, sites, target.model.knots.T, 3.0, 0.7, 1e-3)
    expected_mean, expected_covariance = oracles.joint_conditional(*dense, *regression)
    np.testing.assert_allclose(mean, expected_mean, rtol=1e-6, atol=1e-7)
    np.testing.assert_allclose(root.T @ root, expected_covariance, rtol=1e-6, atol=1e-8)


def test_a_covariate_and_a_response_far_from_zero_lose_no_digits(plots):
    shifted = plots.assign(elev=plots["elev"] + 1e7, height=plots["height"] + 1e7)
    near, far = (prepared("height ~ elev", table, knots=9) for table in (plots, shifted))
    found, expected = (
        GaussianTarget(each.model, each.parts[0]).log_density(np.array([0.3, -1.0, 2.0])) for each in (far, near)
    )
    assert found == pytest.approx(expected, abs=1e-5)


@pytest.mark.parametrize("position", [[0, 0, 900], [0, 0, -900], [-1e5, 0, 0], [1e5, 0, 0], [0, 1e4, 0]])
def test_absurd_positions_have_no_mass_and_raise_nothing(position):
    target = problem("modified", "flat")[0]
    assert target.log_density(np.array(position, float)) < target.log_density(np.zeros(3)) - 100


@given(st.floats(-3, 3), st.sampled_from([(-1, 2), (0, 0.01), (-np.inf, 1), (1, np.inf), (-np.inf, np.inf)]))
def test_confine_stays_inside_and_knows_its_slope(free, bounds):
    value, log_slope = confine(free, *bounds, 0.5)
    slope = (confine(free + 1e-4, *bounds, 0.5)[0] - confine(free - 1e-4, *bounds, 0.5)[0]) / 2e-4
    assert bounds[0] < value < bounds[1]
    assert np.exp(log_slope) == pytest.approx(slope, rel=1e-5)
