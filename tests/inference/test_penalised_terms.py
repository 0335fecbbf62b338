"""Fits with penalised terms, against dense linear algebra and a posterior on a grid."""

import numpy as np
import pytest
from scipy import linalg, stats

import ppdist
from ppdist.inference.registry import target_of
from tests import oracles
from tests.making import CRS, make_survey, prepared

PLOTS = make_survey(40)
DATA = {name: column.to_numpy() for name, column in PLOTS.items()}
TERMS = "area + s(elev, k=6) + ridge(error, crew) + gp(elev, error, k=8)"


def precisions_of(design, variances):
    """Those of the coefficients' priors."""
    sizes = [len(term.coefficients) for term in design.terms]
    return design.penalties / np.repeat([1, *variances], sizes)


@pytest.mark.parametrize(
    "options",
    [{"knots": 5}, {"process": "none"}, {"knots": 5, "process": "nearest", "neighbours": 40}, {"weights": "unit"}],
    ids=["modified", "none", "nearest", "joint coordinates"],
)
def test_the_density_and_the_coefficients_are_those_of_the_dense_model(options):
    ready = prepared(
        f"height ~ {TERMS}", PLOTS.assign(unit=1.0), **({"knots": 5} if "weights" in options else {}), **options
    )
    model, design = ready.model, ready.model.designs[0]
    target = target_of(model, ready.parts[0]).marginal
    position = target.start(0.6, 0.3) + np.random.default_rng(0).normal(0, 0.4, target.size)
    drawer, rng = target(position, None).drawer(), np.random.default_rng(1)
    draws = [target.report(position, drawer(rng)) for _ in range(2000)]

    def conditional(draw):
        process = model.process.name.replace("nearest", "full")
        kernel = draw.get("sigma2"), draw["tau2"], draw.get("phi")
        covariance = oracles.covariances(process, PLOTS[["x", "y"]].to_numpy(), model.knots.T, *kernel)[0]
        precisions = precisions_of(design, draw["term_variance"])
        return oracles.beta_conditional(covariance, design.matrix(DATA, 40), DATA["height"], 0 * precisions, precisions)

    # The variances may share a scale that each draw has anew, which moves the covariance but not the mean.
    mean, covariance = conditional(draws[0])
    root = linalg.cholesky(covariance / draws[0]["tau2"], lower=True)
    scores = np.array([linalg.solve(root, draw["beta"] - mean) / draw["tau2"] ** 0.5 for draw in draws])
    assert np.abs(scores.mean(axis=0)).max() < 4.5 / len(draws) ** 0.5
    assert np.abs(np.cov(scores.T) - np.eye(len(mean))).max() < 4.5 * (2 / len(draws)) ** 0.5


@pytest.mark.parametrize(
    ("formula", "options"),
    [("stems ~ s(elev) + ridge(area, error)", {"family": "poisson"}), (["height ~ s(elev)", "wild ~ ridge(area)"], {})],
    ids=["counts", "two outcomes"],
)
def test_the_gradient_is_that_of_the_density(formula, options):
    ready = prepared(formula, PLOTS, knots=5, **options)
    target = target_of(ready.model, ready.parts[0]).marginal
    position = target.start(0.6, 0.3) + np.random.default_rng(0).normal(0, 0.4, target.size)
    steps = 1e-3 * np.eye(target.size)
    rises = [target(position + step, None).log_density - target(position - step, None).log_density for step in steps]
    np.testing.assert_allclose(target(position, None).gradient(), np.divide(rises, 2e-3), atol=0.02)


@pytest.mark.parametrize("method", ["mcmc", "laplace"])
@pytest.mark.parametrize("options", [{}, {"weights": "unit"}], ids=["ratios", "joint coordinates"])
def test_a_terms_variance_has_the_posterior_of_a_grid(method, options, client):
    priors = {"tau2": "IG(3,12)", "term_variance": "IG(3,8)"}
    model = ppdist.Model("height ~ s(elev)", process="none", priors=priors, **options)
    plots = PLOTS.assign(unit=1.0)
    fit = ppdist.fit(model, plots, crs=CRS, method=method, chains=1, draws=2000, client=client)
    design = prepared(model.formula, plots, process="none").model.designs[0]
    columns = design.matrix(DATA, 40)[:, 1:]
    logs = np.reshape(np.meshgrid(np.linspace(0, 3.5, 60), np.linspace(-1.5, 5, 60)), (2, -1))
    nuggets, variances = np.exp(logs)[..., None, None]
    covariances = nuggets * np.eye(40) + variances * columns @ columns.T / design.terms[1].penalty
    log_weights = oracles.intercept_only(covariances, DATA["height"], 0)[0] + logs.sum(axis=0)
    log_weights += stats.invgamma.logpdf(np.exp(logs), 3, scale=[[12], [8]]).sum(axis=0)
    weights = np.exp(log_weights - log_weights.max())
    for name, values in zip(("tau2", "term_variance"), logs, strict=True):
        mean = np.average(values, weights=weights)
        sd = np.average((values - mean) ** 2, weights=weights) ** 0.5
        found = np.log(fit.draws[name].to_numpy())
        # Four Monte Carlo errors at 700 effective draws.
        assert abs(found.mean() - mean) < 0.15 * sd and found.std() == pytest.approx(sd, rel=0.12)


def test_ridge_serves_more_covariates_than_plots(client):
    rng = np.random.default_rng(0)
    plots = make_survey(160)[["x", "y"]]
    hidden = rng.standard_normal(160)
    bands = {f"b{number}": hidden + 2 * rng.standard_normal(160) for number in range(90)}
    plots = plots.assign(value=3 * hidden + rng.normal(0, 0.5, 160)).join(type(plots)(bands))
    model = ppdist.Model("value ~ ridge(.)", process="none")
    fit = ppdist.fit(model, plots[:50], crs=CRS, method="laplace", draws=200, client=client)
    found = ppdist.predict(fit, plots[50:])
    assert float(np.std(found["mean"] - plots["value"][50:].to_numpy())) < 0.4 * plots["value"].std()
    assert plots["value"][50:].between(found["q2.5"].to_numpy(), found["q97.5"].to_numpy()).mean() > 0.85
