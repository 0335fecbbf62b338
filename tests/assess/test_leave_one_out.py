"""Leave-one-out densities at given covariance parameters, against ratios of marginal likelihoods."""

import numpy as np
import pytest
from scipy import special, stats
from scipy.spatial.distance import cdist

from ppdist.assess.leave_one_out import gaussian
from ppdist.assess.leave_one_out.importance import smoothed_estimate
from ppdist.assess.leave_one_out.registry import integration_of
from ppdist.prediction.draws import Draws
from ppdist.solver.residuals.network import network_of
from tests import oracles
from tests.making import FAMILIES, LOADINGS, make_counts, make_outcomes, make_times, prepared

PHI, SIGMA2, TAU2 = 6e-4, 2.0, 0.3


def one_draw(model, **given):
    """Values for every parameter, as a store reports them. Each process has a range of its own."""
    layers, outcomes = len(model.loading.layers), len(model.loading.outcomes)
    phi = PHI * (1 + np.arange(layers))
    values = {"phi": phi, "range": 3 / phi, "sigma2": np.full(layers, SIGMA2), "K": SIGMA2 * (np.eye(layers) + 0.7)}
    values |= {"tau2": TAU2 * (1 + np.arange(outcomes)), "Psi": TAU2 * (np.eye(outcomes) + 0.5)}
    values |= {"dispersion": np.full(outcomes, 0.3), "time_range": 6.0, "interaction": 0.6} | given
    return {name: np.array(values[name]) for name in model.parameters}


def left_out(ready, reported, knots=None):
    model = ready.model
    stored = {name: values[None] for name, values in reported.items()}
    if model.variation.is_dynamic:
        stored["knot_values"] = np.zeros((1, model.variation.steps.count, model.knots.shape[1]))
    if knots is not None:
        stored["knot_draws"] = knots = knots[None]
    with np.errstate(all="ignore"):
        return integration_of(model, ready.columns, 0, knots)(Draws.of(model, stored), 0)


def by_deleting(model, plots, covariance):
    """log p(y) - log p(y without the plot), for a covariance that runs through all plots of each outcome in turn."""
    y = plots[list(model.loading.outcomes)].to_numpy().T.ravel()
    design = oracles.general_design(model, plots)
    owners = np.arange(len(y)) % len(plots)
    priors = np.array([(each.mean, 1 / each.variance) if each else (0, 0) for each in model.coefficient_priors]).T

    def log_likelihood(rows):
        rows = rows & ~np.isnan(y)
        return oracles.log_likelihood(covariance[np.ix_(rows, rows)], design[rows], y[rows], *priors)

    return log_likelihood(owners >= 0) - np.array([log_likelihood(owners != plot) for plot in range(len(plots))])


@pytest.mark.parametrize("process", ["none", "plain", "modified", "full", "tapered", "nearest"])
@pytest.mark.parametrize(
    "loading", ["one outcome", "full nugget", "independent coefficients", "outcomes and coefficients"]
)
def test_gaussian_outcomes_are_exact(process, loading, monkeypatch):
    monkeypatch.setattr(gaussian, "_BASIS_VALUES", 200)  # several batches
    formula, options = LOADINGS.get(loading, ("height ~ elev", {}))
    if process == "none":
        options = {"nugget": "full"} if isinstance(formula, list) else {}
    options = options | {"tapered": {"taper": 2500}, "nearest": {"neighbours": 3}}.get(process, {})
    options |= {} if process in ("none", "full") else {"knots": 4}
    plots = make_outcomes(25)
    plots.loc[2, ["x", "y"]] = plots.loc[0, ["x", "y"]]
    plots = plots if isinstance(formula, list) else plots.dropna(subset="height")
    ready = prepared(formula, plots, process=process, **options)
    model, sites = ready.model, ready.sites.T
    reported = one_draw(model)
    if model.process.is_local:
        projected, residual, _, _ = oracles.local_covariances(model, reported, plots, sites)
        if process == "nearest":
            seen = ready.training_data.seen
            network = network_of(model, ready.sites, seen)
            rows = np.ix_(*[np.flatnonzero(seen)[network.order]] * 2)
            residual[rows] = oracles.vecchia(residual[rows], network.sets.members)
        covariance = projected + residual
    else:
        covariance = oracles.general_covariances(model, reported, plots, sites)[0]
    np.testing.assert_allclose(left_out(ready, reported).log_density, by_deleting(model, plots, covariance), atol=1e-5)


def test_moving_knots_are_those_of_the_draw():
    plots = make_outcomes(25).dropna(subset="height")
    ready = prepared("height ~ elev", plots, knots=4, adaptive="uniform")
    sites = plots[["x", "y"]].to_numpy()
    knots = sites[:4] + 100
    covariance = oracles.covariances("modified", sites, knots, SIGMA2, TAU2, PHI)[0]
    found = left_out(ready, one_draw(ready.model), knots).log_density
    np.testing.assert_allclose(found, by_deleting(ready.model, plots, covariance), atol=1e-6)


@pytest.mark.parametrize("process", ["modified", "full"])
def test_a_space_time_kernel_is_exact(process):
    plots = make_times(8)
    options = {"knots": 3} if process == "modified" else {}
    ready = prepared("height ~ rain", plots, process=process, time="year", time_kernel="gneiting", **options)
    sites, knots = ready.sites.T, ready.model.knot_points.T
    cross, star = (oracles.over_time("gneiting", each, knots, PHI, 6.0, 0.6) for each in (sites, knots))
    correlation = cross @ np.linalg.solve(star, cross.T)
    np.fill_diagonal(correlation, 1.0)
    expected = by_deleting(ready.model, plots, SIGMA2 * correlation + TAU2 * np.eye(len(plots)))
    np.testing.assert_allclose(left_out(ready, one_draw(ready.model)).log_density, expected, atol=1e-6)


@pytest.mark.parametrize(("process", "evolving"), [("modified", None), ("plain", "all")])
def test_a_dynamic_model_is_exact(process, evolving):
    plots = make_times(8).sample(frac=1, random_state=0)  # out of order, and with no plot in 2003
    ready = prepared("height ~ rain", plots, process=process, knots=3, time="year", dynamic=True, evolving=evolving)
    sites, knots = ready.sites.T[:, :2], ready.model.knot_points.T
    steps = plots["year"].to_numpy() - 2001
    spatial = oracles.covariances("plain", sites, knots, SIGMA2, 0, PHI)[0]
    covariance = spatial * 0.05 ** (np.abs(steps[:, None] - steps) / 6.0)
    covariance += np.diag(TAU2 + (process == "modified") * (SIGMA2 - spatial.diagonal()))
    if evolving:
        rain = (plots["rain"] - plots["rain"].mean()).to_numpy()
        covariance += (np.minimum.outer(steps, steps) + 1) * (0.5 + 0.2 * np.outer(rain, rain))
    found = left_out(ready, one_draw(ready.model, drift=[0.5, 0.2])).log_density
    np.testing.assert_allclose(found, by_deleting(ready.model, plots, covariance), atol=1e-6)


def test_a_local_covariance_that_does_not_vary_is_the_stationary_model():
    plots = make_outcomes(25)
    formulas = ["height ~ elev", "girth ~ 1"]
    ready, stationary = (prepared(formulas, plots, knots=4, local_covariance=flag) for flag in (True, False))
    reported = one_draw(ready.model, local_range=2000.0, local_variance=np.full(3, 1e-16))
    covariance = oracles.general_covariances(stationary.model, reported, plots, ready.sites.T)[0]
    found = left_out(ready, reported | {"entry_values": np.zeros((3, 4))}).log_density
    np.testing.assert_allclose(found, by_deleting(stationary.model, plots, covariance), atol=1e-5)


@pytest.mark.parametrize(("formula", "family"), [("elev ~ C(soil)", "gaussian"), ("stems ~ C(soil)", "poisson")])
def test_the_only_plot_of_a_category_has_no_density(formula, family):
    plots = make_counts(30)
    plots.loc[7, ["soil", "stems"]] = 9, 3
    ready = prepared(formula, plots, family=family, knots=4, priors={"beta": "flat"})
    assert np.flatnonzero(np.isnan(left_out(ready, one_draw(ready.model)).log_density)).tolist() == [7]


def by_simulating(log_likelihoods):
    """log p(y) - log p(y without the plot) and its standard error, from (draws of the prior, plots) terms."""
    total = log_likelihoods.sum(axis=1, keepdims=True)
    rest = total - log_likelihoods
    errors = np.linalg.norm(special.softmax(total, axis=0) - special.softmax(rest, axis=0), axis=0)
    return special.logsumexp(total) - special.logsumexp(rest, axis=0), errors


def prior_predictors(ready, plots, reported, count=200_000):
    """(predictors, draws, plots), for a model with the priors N(0,1) on an intercept and on the slope of `elev`."""
    model, sites = ready.model, plots[["x", "y"]].to_numpy()
    process = "full" if model.process.is_local else model.process.name
    design = plots.assign(one=1)[["one", "elev"]].to_numpy()
    rng = np.random.default_rng(0)
    found = []
    for sigma2, phi in zip(reported["sigma2"], reported["phi"], strict=True):
        covariance = oracles.covariances(process, sites, model.knots.T, sigma2, 0, phi)[0] + design @ design.T
        found.append(rng.multivariate_normal(np.zeros(len(plots)), covariance, count, method="eigh"))
    return np.array(found)


# The share of a plot's log probability that a normal cavity may miss, beside four Monte Carlo errors. So few plots
# leave the true cavity skewed, which matters most for a count in its tail.
APPROXIMATION = 0.04


@pytest.mark.parametrize(
    ("name", "process"),
    [
        *((name, "modified") for name in FAMILIES),
        ("poisson", "full"),
        ("logit", "nearest"),
        ("multinomial", "plain"),
        ("multinomial", "nearest"),
    ],
)
def test_cavities_match_simulation_from_the_prior(name, process):
    formula, options = FAMILIES[name]
    plots = make_counts(8, seed=1)
    plots.loc[2, ["x", "y"]] = plots.loc[0, ["x", "y"]]
    options = options | ({} if process == "full" else {"knots": 4})
    ready = prepared(formula, plots, process=process, priors={"beta": "N(0,1)"}, **options)
    reported = one_draw(ready.model, sigma2=np.ones(len(ready.model.loading.layers)))
    eta = prior_predictors(ready, plots, reported) + np.log(plots["area"].to_numpy()) * formula.startswith("stems")
    density = oracles.scipy_density(ready.model.family, plots, formula.split()[0], 0.3)
    expected, errors = by_simulating(np.maximum(density(eta), -1e3))
    gaps = np.abs(left_out(ready, reported).log_density - expected)
    assert errors.max() < 0.05 and (gaps < APPROXIMATION * -expected + 4 * errors).all(), (gaps, errors)


def test_correlated_counts_match_simulation_from_the_prior():
    plots = make_counts(6, seed=1).astype({"dead": float})
    plots.loc[1, "dead"] = np.nan
    options = {"family": "poisson", "process": "full", "priors": {"beta": "N(0,1)"}}
    ready = prepared(["stems ~ 1", "dead ~ 1"], plots, **options)
    root = np.array([[1.0, 0], [0.9, 0.4]])
    reported = one_draw(ready.model, K=root @ root.T)
    distances = cdist(ready.sites.T, ready.sites.T)
    rng = np.random.default_rng(0)
    processes = [rng.multivariate_normal(np.zeros(6), np.exp(-phi * distances), 400_000) for phi in reported["phi"]]
    eta = np.tensordot(root, processes, 1) + rng.standard_normal((2, 400_000, 1))
    logs = stats.poisson.logpmf(plots[["stems", "dead"]].to_numpy().T[:, None], np.exp(eta))
    expected, errors = by_simulating(np.nansum(logs, axis=0))
    gaps = np.abs(left_out(ready, reported).log_density - expected)
    assert errors.max() < 0.05 and (gaps < APPROXIMATION * -expected + 4 * errors).all(), (gaps, errors)


def test_separate_logits_predict_together_and_learn_apart():
    plots = make_counts(10, seed=1)
    options = {"family": "multinomial", "separate": True, "process": "plain", "priors": {"beta": "N(0,1)"}}
    ready = prepared("kind ~ elev", plots, knots=4, **options)
    family, kinds = ready.model.family, plots["kind"].to_numpy()
    reported = one_draw(ready.model)
    eta = prior_predictors(ready, plots, reported)
    own = np.array([kinds == label for label in family.predictor_classes])[:, None]
    logs = (own * eta - np.logaddexp(0, eta)) * (own | (kinds == family.baseline))
    # Each logit's posterior without each plot, as one sample.
    rng = np.random.default_rng(1)
    weights = special.softmax(logs.sum(axis=2, keepdims=True) - logs, axis=1)
    cavities = [
        [rng.choice(values, 50_000, p=shares) for values, shares in zip(each.T, weighted.T, strict=True)]
        for each, weighted in zip(eta, weights, strict=True)
    ]
    expected = np.exp(oracles.scipy_density(family, plots, "kind")(np.swapaxes(cavities, 1, 2))).mean(axis=0)
    found = left_out(ready, reported)
    np.testing.assert_allclose(found.log_density, np.log(expected), rtol=APPROXIMATION)
    np.testing.assert_allclose(found.log_influence, sum(by_simulating(each)[0] for each in logs), rtol=APPROXIMATION)


def test_weights_that_are_even_pass_whatever_their_tail_and_wild_ones_fail():
    rng = np.random.default_rng(0)
    tail = rng.pareto(1.0, 1000)
    logs = np.array([-1e-5 * tail, -np.log1p(tail**2), np.full(1000, np.nan), rng.normal(0, 0.7, 1000)])
    with np.errstate(all="ignore"):
        found = smoothed_estimate(logs)
    assert found.failed.tolist() == [False, True, True, False]
    assert found.elpd[3] == pytest.approx(
        -(0.7**2) / 2, abs=0.08
    )  # three standard errors of a log-normal's harmonic mean
