"""The space-time and dynamic models against dense linear algebra."""

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from scipy import stats
from scipy.spatial.distance import cdist

from ppdist.inference.registry import target_of
from ppdist.inference.targets.coordinates import Shape
from tests import oracles
from tests.making import make_times, prepared

PLOTS = make_times(14)
POINTS, DESIGN = PLOTS[["x", "y", "year"]].to_numpy(), np.column_stack([np.ones(len(PLOTS)), PLOTS["elev"] + 3])
PRIOR = np.array([0, 0.5]), np.array([0, 4.0])  # means and precisions
REGRESSION = DESIGN, PLOTS["height"].to_numpy(), *PRIOR


def target(plots=PLOTS, **options):
    knots = {} if options.get("process") == "full" else {"knots": 4}
    priors = {"beta[elev]": "N(0.5,0.25)"} | options.pop("priors", {})
    ready = prepared(
        "height ~ elev", plots.assign(elev=plots["elev"] + 3), time="year", priors=priors, **knots, **options
    )
    return target_of(ready.model, *ready.parts)


@given(
    st.sampled_from(["separable", "gneiting"]),
    st.sampled_from(["plain", "modified", "full"]),
    st.lists(st.floats(-2, 2), min_size=5, max_size=5),
)
def test_space_time_likelihood(in_time, process, position):
    own = target(time_kernel=in_time, process=process, **({} if process == "full" else {"time_knots": 3}))
    position = np.array(position[: len(own.start(0.5, 0.5))])
    drawn, knots = own.evaluate(position).draw(None), own.model.knot_points.T
    parameters = drawn["phi"], drawn["time_range"], drawn.get("interaction", 0)
    cross, star, whole = (
        oracles.over_time(in_time, *pair, *parameters) for pair in ((POINTS, knots), (knots, knots), (POINTS, POINTS))
    )
    projected = cross @ np.linalg.solve(star, cross.T)
    spatial = {"plain": projected, "modified": projected + np.diag(1 - projected.diagonal()), "full": whole}[process]
    expected = oracles.log_likelihood(drawn["sigma2"] * spatial + drawn["tau2"] * np.eye(len(POINTS)), *REGRESSION)
    found = own.factorise(own.coordinates.shape(position[1:]))[1].condition(drawn["tau2"], own.coefficient_prior)
    assert found.log_likelihood == pytest.approx(expected, rel=1e-6)


def test_anisotropy_over_time_is_that_of_space_at_one_time():
    kernel = target(time_kernel="gneiting", anisotropic=True, kernel="matern").model.kernel
    parameters, points = np.array([-7, 0.5, -0.4, 0.2, 1.0, 0.7]), POINTS[POINTS[:, 2] == 2001]
    kernel.from_knots(points.T.copy(), parameters)(points.T.copy(), found := np.empty((len(points),) * 2))
    reported = kernel.report(parameters)
    np.testing.assert_allclose(found, oracles.correlations(kernel, reported, points[:, :2], points[:, :2]), atol=1e-9)
    np.testing.assert_allclose(
        kernel.parameters_of({name: np.array([each]) for name, each in reported.items()})[0], parameters
    )


def test_gradient_of_several_outcomes_over_time():
    ready = prepared(["height ~ elev", "rain ~ 1"], PLOTS, time="year", time_kernel="gneiting", knots=3, time_knots=2)
    own = target_of(ready.model, *ready.parts)
    position = own.start(0.5, 0.3) + 0.3 * np.random.default_rng(0).standard_normal(own.coordinates.size)
    rises = [
        own(position + step, None).log_density - own(position - step, None).log_density
        for step in 1e-5 * np.eye(len(position))
    ]
    np.testing.assert_allclose(own(position, None).gradient(), np.array(rises) / 2e-5, atol=1e-3)


def dense_dynamic(own, plots, sigma2, tau2, phi, time_range, drifts):
    """Cov(y); and of the states, which run step by step through the knots and then the walks: Cov(y, x) and Cov(x)."""
    knots, steps, count = own.model.knots.T, plots["year"].to_numpy() - 2001, own.model.variation.steps.count
    star, cross = (np.exp(-phi * cdist(points, knots)) for points in (knots, plots[["x", "y"]]))
    weights, lags = np.linalg.solve(star, cross.T).T, np.abs(np.subtract.outer(*[np.arange(count)] * 2))
    walks = np.column_stack([np.ones(len(plots)), plots["elev"] - plots["elev"].mean()])[:, : len(drifts)]
    size = len(knots) + len(drifts)
    states = np.kron(0.05 ** (lags / time_range), np.pad(sigma2 * star, (0, len(drifts))))
    states += np.kron(1 + np.minimum.outer(*[np.arange(count)] * 2), np.diag(np.append(np.zeros(len(knots)), drifts)))
    loads = (np.eye(count)[steps][..., None] * np.hstack([weights, walks])[:, None]).reshape(-1, count * size)
    missed = sigma2 * (1 - (weights * cross).sum(axis=1)) * own.model.process.keeps_residual
    return loads @ states @ loads.T + np.diag(tau2 + missed), loads @ states, states


def solved(own, sigma2, tau2, phi, time_range, drifts):
    others = dict(zip(own.model.variation.evolution.drifts, np.log(drifts / tau2), strict=True))
    reduction, found = own.factorise(
        Shape(np.log([phi]), np.log(sigma2 / tau2), 0, others | {"time_range": np.log(time_range)})
    )
    return reduction, found.condition(tau2, own.coefficient_prior)


@given(
    st.sampled_from(["plain", "modified"]),
    st.integers(0, 2),
    st.booleans(),
    st.lists(st.floats(-3, 3), min_size=6, max_size=6),
)
def test_dynamic_likelihood(process, walks, balanced, logs):
    """2003 is empty. The places differ between the steps, or else they are the same at each."""
    plots = PLOTS[PLOTS.groupby("x")["x"].transform("size") == 4] if balanced else PLOTS
    own = target(plots, dynamic=True, process=process, evolving=["Intercept", "elev"][:walks] or None)
    values = *np.exp(logs[:4]) * [1, 1, 1e-3, 5], np.exp(logs[4:][:walks])
    regression = DESIGN[plots.index], plots["height"].to_numpy(), *PRIOR
    expected = oracles.log_likelihood(dense_dynamic(own, plots, *values)[0], *regression)
    assert solved(own, *values)[1].log_likelihood == pytest.approx(expected, rel=1e-6)


def test_backward_sampling_has_the_states_conditional():
    own, values = target(dynamic=True, evolving="all"), (3.0, 0.7, 1e-3, 6.0, np.array([0.8, 0.1]))
    mean, covariance = oracles.joint_conditional(*dense_dynamic(own, PLOTS, *values), *REGRESSION)
    reduction, conditional = solved(own, *values)

    def draw(normals):
        drawn = own.draw_effects(reduction, conditional, oracles.Replay(normals))
        return np.hstack([drawn["knot_values"], drawn["beta_by_step"]]).ravel()

    turning = np.eye(6)  # from a step's knot values and walks, to its knot values and β
    turning[4, 5] = -DESIGN[:, 1].mean()
    reported = np.hstack([np.kron(np.eye(5), turning), np.tile(np.eye(6)[:, 4:], (5, 1))])
    centre = draw(np.zeros(len(mean)))
    spread = np.array([draw(unit) - centre for unit in np.eye(len(mean))])
    np.testing.assert_allclose(centre, reported @ mean, atol=1e-6)
    np.testing.assert_allclose(spread.T @ spread, reported @ covariance @ reported.T, atol=1e-6)


@pytest.mark.parametrize("options", [{"time_kernel": "gneiting"}, {"dynamic": True, "evolving": "elev"}])
def test_the_density_of_a_position_is_that_of_the_parameters_it_reports(options):
    last = (
        ("drift[elev]", "U(0.01,3)", stats.uniform(0.01, 2.99))
        if "dynamic" in options
        else ("interaction", "U(0.1,1)", stats.uniform(0.1, 0.9))
    )
    priors = {
        "sigma2": "IG(3,4)",
        "tau2": "IG(3,1)",
        "range": "U(500,9000)",
        "time_range": "Gamma(2,0.5)",
        last[0]: last[1],
    }
    densities = (
        stats.invgamma(3, scale=4),
        stats.invgamma(3),
        stats.uniform(500, 8500),
        stats.gamma(2, scale=2),
        last[2],
    )
    own, names = target(priors=priors, **options), [name.partition("[")[0] for name in priors]

    def reported(position):
        return np.hstack([own.evaluate(position).draw(None)[name] for name in names])

    for position in np.random.default_rng(0).standard_normal((3, 5)):
        values, shape = reported(position), own.coordinates.shape(position[1:])
        slopes = [(reported(position + step) - reported(position - step)) / 2e-5 for step in 1e-5 * np.eye(5)]
        expected = sum(density.logpdf(value) for density, value in zip(densities, values, strict=True))
        expected += own.factorise(shape)[1].condition(values[1], own.coefficient_prior).log_likelihood
        assert own.log_density(position) == pytest.approx(expected + np.linalg.slogdet(slopes)[1], abs=1e-4)
