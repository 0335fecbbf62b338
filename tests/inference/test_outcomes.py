"""Several outcomes and varying coefficients: densities against dense linear algebra, gradients against differences."""

from unittest.mock import Mock

import numpy as np
import pandas as pd
import pytest
from hypothesis import given
from hypothesis import strategies as st
from scipy import stats

from ppdist.inference.latent import target as latent
from ppdist.inference.latent.propagation import refine_from
from ppdist.inference.registry import target_of
from ppdist.model.priors.covariances import Covariance
from ppdist.model.priors.distributions import covariance_prior
from ppdist.solver.residuals.network import network_of
from tests import oracles
from tests.making import LOADINGS, TWO, make_counts, make_outcomes, prepared
from tests.model.test_kernels import KERNELS

PROCESSES = ["plain", "modified", "full", "tapered", "nearest"]
LOCAL = {"tapered": {"taper": 2500}, "nearest": {"neighbours": 3}}


def target_for(loading, process, kernel=None, count=20, **more):
    """With a repeated site, and at a position away from any symmetry."""
    (formula, options), plots = LOADINGS[loading], make_outcomes(count)
    plots = pd.concat([plots, plots[:1].assign(height=25.0, girth=5.0)], ignore_index=True)
    plots = plots.dropna(subset="height") if isinstance(formula, str) else plots
    more = ({} if process in ("full", "none") else {"knots": 5}) | LOCAL.get(process, {}) | more
    ready = prepared(formula, plots, process=process, **more, **options, **KERNELS.get(kernel, {}))
    target = target_of(ready.model, *ready.parts)
    start = target.start(0.6, 0.3)
    return target, plots, start + np.random.default_rng(count).normal(0, 0.4, len(start))


def dense_problem(target, plots, position):
    model = target.model
    reported = target.report(position, target(position, None).centre)
    y = plots[list(model.loading.outcomes)].to_numpy().T.ravel()
    seen, priors = (
        ~np.isnan(y),
        [(each.mean, 1 / each.variance) if each else (0, 0) for each in model.coefficient_priors],
    )
    regression = oracles.general_design(model, plots)[seen], y[seen], *np.array(priors, float).T
    sites, among = target.plots.sites, np.ix_(seen, seen)
    if not model.process.is_local:
        total, cross, star = oracles.general_covariances(model, reported, plots, sites.T)
        return (total[among], cross[seen], star), regression
    projected, rest, cross, star = oracles.local_covariances(model, reported, plots, sites.T)
    rest = (
        rest[among] if model.process.taper else oracles.vecchia(rest[among], sets_of(model, sites, target.plots.seen))
    )
    return (projected[among] + rest, cross[seen], star), regression


def sets_of(model, sites, seen=None):
    network = network_of(model, sites, seen)
    return np.where(network.sets.members < 0, -1, network.order[network.sets.members])


def assert_likelihood(target, plots, position):
    (covariance, *_), regression = dense_problem(target, plots, position)
    found = target(position, None).log_density - target.coordinates.parameters(position).log_prior
    assert found == pytest.approx(oracles.log_likelihood(covariance, *regression), abs=1e-5)


def assert_gradient(target, position, step, tolerance, directions=3):
    found, steps = target(position, None), step * np.random.default_rng(0).standard_normal((directions, len(position)))
    rises = [
        target(position + each, found.centre).log_density - target(position - each, found.centre).log_density
        for each in steps
    ]
    np.testing.assert_allclose(
        steps @ found.gradient() / step, np.divide(rises, 2 * step), rtol=tolerance, atol=tolerance
    )


@pytest.mark.parametrize("kernel", ["exponential", *KERNELS])
@pytest.mark.parametrize("process", PROCESSES)
def test_the_likelihood_and_its_gradient(process, kernel):
    for loading in LOADINGS:
        target, plots, position = target_for(loading, process, kernel)
        assert_likelihood(target, plots, position)
        assert_gradient(target, position, 1e-4, 2e-4, directions=2)


@pytest.mark.parametrize(
    ("loading", "process", "count"),
    [("outcomes and coefficients", "modified", 500), ("varying", "nearest", 700), ("outcomes", "none", 20)],
)
def test_several_row_blocks_and_no_process(loading, process, count):
    target, plots, position = target_for(loading, process, count=count)
    assert_likelihood(target, plots, position)
    assert_gradient(target, position, 1e-4, 2e-4)


@pytest.mark.parametrize("loading", ["full nugget", "independent coefficients", "outcomes and coefficients"])
@pytest.mark.parametrize("process", PROCESSES)
def test_conditional_of_knot_values_and_coefficients(process, loading):
    target, plots, position = target_for(loading, process)
    found = target(position, None)
    root = np.array([found.drawer()(oracles.Replay(unit)) - found.centre for unit in np.eye(120)])
    covariances, regression = dense_problem(target, plots, position)
    mean, covariance = oracles.joint_conditional(*covariances, *regression)
    np.testing.assert_allclose(found.centre, mean, rtol=1e-6, atol=1e-7)
    np.testing.assert_allclose(root.T @ root, covariance, rtol=1e-6, atol=1e-7)


@pytest.mark.parametrize("refined", [False, True])
@pytest.mark.parametrize("process", ["plain", "modified"])
@pytest.mark.parametrize(
    ("formula", "options"),
    [
        (["stems ~ elev", "dead ~ 1"], {"family": "negative_binomial"}),
        ("present ~ elev", {"family": "binomial", "varying": "Intercept,elev", "anisotropic": True}),
        ("kind ~ elev", {"family": "multinomial", "varying": "Intercept,elev"}),
    ],
)
def test_the_gradient_of_the_approximate_marginal(formula, options, process, refined, monkeypatch):
    plots = make_counts(60).assign(dead=lambda table: table["dead"].where(table.index > 10))
    ready = prepared(formula, plots, process=process, knots=5, **options)
    target = target_of(ready.model, *ready.parts)
    position = target.start(0.6, 0.3) + np.random.default_rng(0).normal(0, 0.3, target.coordinates.size)
    # The gradient holds where expectation propagation has converged, so that runs to the end.
    converge = Mock(side_effect=lambda problem, start, _: refine_from(problem, start, 1e-4))
    monkeypatch.setattr(latent, "refine_from", converge)
    # Even then it leaves out the cavity's covariance between classes, which their likelihood ties together.
    tolerance = 0.16 if refined and ready.model.loading.classes else 0.01
    assert_gradient(target.refined() if refined else target, position, 1e-2, tolerance)
    assert converge.called == refined


@pytest.mark.parametrize("place", range(8))
def test_absurd_positions_have_no_mass_and_raise_nothing(place):
    target, _, position = target_for("full nugget", "modified")
    for far in (-1e9, -300, 1e9):
        assert target(position + far * np.eye(8)[place], None).log_density < target(position, None).log_density - 50


@given(st.integers(2, 4), st.integers(0, 10**6))
def test_covariance_priors_are_the_textbook_densities(size, seed):
    rng, lower = np.random.default_rng(seed), np.tril_indices(size)
    free, scales, freedom = rng.normal(0, 0.5, len(lower[0])), rng.uniform(0.5, 2, size), size + rng.uniform(-0.5, 3)

    wishart = f"IW({freedom},{','.join(map(str, scales))})"

    def covariance(numbers, text=wishart):
        found = Covariance(numbers[:size], numbers[size:], covariance_prior("K", text, size))
        return found.root @ found.root.T, found.log_prior

    def log_jacobian(entries, steps):
        rises = [covariance(free + step)[0][entries] - covariance(free - step)[0][entries] for step in steps]
        return np.linalg.slogdet(np.divide(rises, 2e-6))[1]

    (matrix, log_prior), steps = covariance(free), 1e-6 * np.eye(len(free))
    marginals = stats.invgamma((freedom - size + 1) / 2, scale=scales / 2).logpdf(matrix.diagonal()) + free[:size]
    expected = stats.invwishart(freedom, np.diag(scales)).logpdf(matrix) + log_jacobian(lower, steps)
    assert log_prior + marginals.sum() == pytest.approx(expected, abs=1e-6)

    free[:size] = 0  # LKJ(1) is uniform over the correlation matrices, whose volume is known
    volume = {2: 2, 3: np.pi**2 / 2, 4: 32 * np.pi**2 / 27}[size]
    expected = log_jacobian(np.tril_indices(size, -1), steps[size:]) - np.log(volume)
    assert covariance(free, "LKJ(1)")[1] == pytest.approx(expected, abs=1e-6)


def test_default_priors_give_one_density_in_any_units():
    plots, options = make_outcomes(), {"varying": "Intercept,elev", "knots": 5, "nugget": "full"}
    other = plots.assign(
        height=1e4 * plots["height"], elev=1e-3 * plots["elev"], x=plots["x"] / 1e3, y=plots["y"] / 1e3
    )
    gradients = []
    for ready in (prepared(TWO, table, **options) for table in (plots, other)):
        target = target_of(ready.model, *ready.parts)
        gradients.append(target(target.start(0.6, 0.3) + 0.1, None).gradient())
    np.testing.assert_allclose(*gradients, rtol=1e-4, atol=1e-4)
