"""Whole fits against posteriors that are known."""

import numpy as np
import pytest
from arviz_stats.base import array_stats
from scipy import stats
from scipy.special import logsumexp, softmax

import ppdist
from tests import oracles
from tests.making import make_plots


def assert_mean(draws, expected):
    """Within 4.5 Monte Carlo standard errors, which must themselves be small."""
    error = float(array_stats.mcse(draws, method="mean"))
    assert error < 0.04 * draws.std()
    assert abs(draws.mean() - expected) < 4.5 * error


@pytest.mark.parametrize("method", ["mcmc", "laplace"])
def test_the_conjugate_posterior_of_a_plain_regression(method, client):
    plots = make_plots(25)
    model = ppdist.Model("height ~ elev", process="none", priors={"tau2": "IG(3,2)"})
    draws = ppdist.fit(model, plots, method=method, client=client).draws
    design = np.column_stack([np.ones(25), plots["elev"]])
    beta, (squares,), *_ = np.linalg.lstsq(design, plots["height"])
    shape, scale = 3 + 23 / 2, 2 + squares / 2
    slope = stats.t(2 * shape, beta[1], np.sqrt(scale / shape * np.linalg.inv(design.T @ design)[1, 1]))
    for values, exact in [(draws["tau2"], stats.invgamma(shape, scale=scale)), (draws["beta"][..., 1], slope)]:
        for level in (0.05, 0.5, 0.95):
            assert_mean(1.0 * (values.to_numpy() < exact.ppf(level)), level)


def quadrature(prior, count=28):
    """Gauss-Legendre nodes over log x, and their log weights under the prior."""
    low, high = np.log([prior.support()[0] or prior.ppf(1e-5), min(prior.support()[1], prior.ppf(1 - 1e-9), 300)])
    nodes, weights = np.polynomial.legendre.leggauss(count)
    values = np.exp(low + (high - low) * (nodes + 1) / 2)
    return values, np.log(weights * values * (high - low) / 2) + prior.logpdf(values)


@pytest.mark.parametrize(
    ("process", "priors", "densities"),
    [
        (
            "modified",
            {"sigma2": "IG(2,3)", "tau2": "IG(1,0.1)", "range": "LogU(300,30000)"},
            [stats.invgamma(2, scale=3), stats.invgamma(1, scale=0.1), stats.loguniform(1e-4, 1e-2)],
        ),
        pytest.param(
            "plain",
            {"sigma2": "U(0,4)", "tau2": "U(1,2.5)", "phi": "U(0.0001,0.003)", "beta": "N(0,9)"},
            [stats.uniform(0, 4), stats.uniform(1, 1.5), stats.uniform(1e-4, 2.9e-3)],
            marks=pytest.mark.thorough,
        ),
        pytest.param(
            "full",
            {"sigma2": "LogU(1,20)", "tau2": "IG(2,1)", "phi": "U(0,0.004)"},
            [stats.loguniform(1, 20), stats.invgamma(2), stats.uniform(0, 4e-3)],
            marks=pytest.mark.thorough,
        ),
    ],
)
def test_spatial_posteriors_match_quadrature(process, priors, densities, client):
    plots = make_plots(30)
    sites, y = plots[["x", "y"]].to_numpy(), plots["height"].to_numpy()
    model = ppdist.Model("height ~ 1", process=process, priors=priors, knots=None if process == "full" else sites[:6])
    precision = 1 / 9 if "beta" in priors else 0.0

    axes, log_weights = zip(*map(quadrature, densities), strict=True)
    grid = np.stack(np.meshgrid(*axes), axis=-1).reshape(-1, 3)
    unit = {phi: oracles.covariances(process, sites, sites[:6], 1.0, 0.0, phi)[0] for phi in axes[2]}
    covariances = np.array([sigma2 * unit[phi] + tau2 * np.eye(30) for sigma2, tau2, phi in grid])
    log_likelihood, intercept = oracles.intercept_only(covariances, y, precision)
    log_mass = sum(np.meshgrid(*log_weights)).ravel() + log_likelihood
    mass = softmax(log_mass)

    for method in ("mcmc", "laplace"):
        posterior = ppdist.fit(model, plots, method=method, client=client)
        draws = posterior.draws
        assert_mean(draws["beta"][..., 0].to_numpy(), mass @ intercept)
        for name, values in zip(("sigma2", "tau2", "phi"), np.log(grid.T), strict=True):
            logs = np.log(draws[name].to_numpy())
            assert_mean(logs, mass @ values)
            assert_mean((logs - mass @ values) ** 2, mass @ (values - mass @ values) ** 2)
    assert posterior.log_marginal_likelihood == pytest.approx(logsumexp(log_mass), abs=0.03)


@pytest.mark.thorough
def test_a_posterior_with_a_long_bent_arm_mixes(data, client):
    model = ppdist.Model("log1p(BE) ~ ELEV", knots=40)
    table = ppdist.fit(model, data / "bartlett.csv", client=client).summary()
    assert table["rhat"].max() < 1.01
    assert table[["ess_bulk", "ess_tail"]].min().min() > 1000
