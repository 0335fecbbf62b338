"""Whole fits with correlated processes, against importance sampling from the prior on a few plots."""

import functools

import numpy as np
import pytest
from arviz_stats.base import array_stats
from scipy import special, stats
from scipy.spatial.distance import cdist

import ppdist
from ppdist.inference import importance_sampling
from ppdist.io.posterior import stored_fit
from tests.making import make_counts, make_outcomes

COUNTS = make_counts(12).assign(tall=[1, np.nan, 0, 1, 1, 0, np.nan, 0, 1, 1, 1, 0])
PLOTS = make_outcomes(12).assign(
    height=lambda table: (table["height"] - 20) / 2, girth=lambda table: table["girth"] - 7
)
SITES = PLOTS[["x", "y"]].to_numpy()
KNOTS = SITES[:2] + 50
PRIORS = {"K": "IW(8,5)", "phi": "U(0.0001,0.001)", "beta": "N(0,1)"}
CASES = {
    "gaussian": (["height ~ 1", "girth ~ 1"], PLOTS, {"priors": PRIORS | {"Psi": "IW(8,4)"}}),
    "presences": (["present ~ 1", "tall ~ 1"], COUNTS, {"family": "binomial", "priors": PRIORS}),
    "varying": ("present ~ elev", COUNTS, {"family": "binomial", "varying": "Intercept,elev", "priors": PRIORS}),
}


@functools.cache
def brute_force(name, count=150_000):
    """Draws of every unknown from its prior, with their likelihoods as weights."""
    rng, plots = np.random.default_rng(0), CASES[name][1]
    drawn = {
        "K": stats.invwishart(8, 5 * np.eye(2)).rvs(count, rng),
        "phi": rng.uniform(1e-4, 1e-3, (count, 2)),
        "beta": rng.standard_normal((count, 2)),
    }
    root, phi = np.linalg.cholesky(drawn["K"]), drawn["phi"][..., None, None]
    factors = np.linalg.cholesky(np.exp(-phi * cdist(KNOTS, KNOTS)))
    bases = np.linalg.inv(factors) @ np.exp(-phi * cdist(KNOTS, SITES))
    z, missed = rng.standard_normal((count, 2, 2, 1)), 1 - np.square(bases).sum(axis=2)
    drawn["knot_values"], layers = (
        root @ (factors @ z)[..., 0],
        root @ (bases * z).sum(axis=2) + drawn["beta"][..., None],
    )
    if name == "gaussian":
        drawn["Psi"] = stats.invwishart(8, 4 * np.eye(2)).rvs(count, rng)
        (a, b), (_, c) = np.einsum("djk,dkn,dlk->jldn", root, missed, root) + drawn["Psi"].T[..., None]
        first, second = np.moveaxis(plots[["height", "girth"]].to_numpy().T - layers, 1, 0)
        share = np.where(np.isnan(first), 0, b / a)  # of the first's misfit that the second expects
        pairs = (first, a), (second - share * np.nan_to_num(first), c - share * b)
        logs = [-(misfit**2 / variance + np.log(2 * np.pi * variance)) / 2 for misfit, variance in pairs]
    elif name == "presences":  # what the knots miss is independent between the outcomes
        eta = layers + np.sqrt(root**2 @ missed) * rng.standard_normal(layers.shape)
        logs = special.log_expit(eta * (2 * plots[["present", "tall"]].to_numpy().T - 1)).swapaxes(0, 1)
    else:
        first, second = np.moveaxis(layers + root @ (np.sqrt(missed) * rng.standard_normal(layers.shape)), 1, 0)
        logs = [special.log_expit((first + second * plots["elev"].to_numpy()) * (2 * plots["present"].to_numpy() - 1))]
    log_weights = np.nansum(logs, axis=(0, 2))
    return drawn, special.softmax(log_weights), special.logsumexp(log_weights) - np.log(count)


@pytest.mark.parametrize(
    ("name", "method", "many"),
    [
        ("gaussian", "mcmc", True),
        ("gaussian", "laplace", True),
        pytest.param("gaussian", "mcmc", False, marks=pytest.mark.thorough),
        pytest.param("gaussian", "laplace", False, marks=pytest.mark.thorough),
        ("presences", "mcmc", False),
        ("presences", "laplace", True),
        ("varying", "mcmc", True),
        ("varying", "laplace", False),
    ],
)
def test_fits_match_brute_force(name, method, many, client, monkeypatch):
    """With `many`, they take the path of models with too many parameters for importance sampling."""
    if many:
        monkeypatch.setattr(importance_sampling, "MOST_PARAMETERS", 0)
    (formula, plots, options), (exact, weights, log_evidence) = CASES[name], brute_force(name)
    posterior = ppdist.fit(
        ppdist.Model(formula, knots=KNOTS, **options), plots, method=method, chains=2, draws=400, client=client
    )
    groups, bias = stored_fit(posterior).groups, 0.0 if method == "mcmc" else max(posterior.laplace_error, 0.1)
    assert bias < 0.6
    for key, reference in exact.items():
        found = groups["latent" if key == "knot_values" else "posterior"][key].to_numpy().reshape(2, 400, -1)
        for draws, values in zip(np.moveaxis(found, 2, 0), reference.reshape(len(weights), -1).T, strict=True):
            for cut in np.quantile(draws, [0.15, 0.5, 0.85]):
                below, expected = 1.0 * (draws < cut), weights @ (values < cut)
                error = np.hypot(
                    float(array_stats.mcse(below, method="mean")), np.linalg.norm(weights * ((values < cut) - expected))
                )
                assert error < 0.05
                assert abs(below.mean() - expected) < 4.5 * error + 0.4 * bias, key
    if method == "laplace":
        assert posterior.log_marginal_likelihood == pytest.approx(log_evidence, abs=0.3)


def test_separate_logits_are_those_of_each_class_with_the_baseline(client):
    plots, options = make_counts(90), {"knots": KNOTS, "priors": {"range": "LogU(500,9000)"}}
    model = ppdist.Model("kind ~ elev", family="multinomial", baseline="oak", separate=True, **options)
    posterior = ppdist.fit(model, plots, method="laplace", chains=1, draws=800, client=client)
    pair = plots[plots["kind"] != "birch"].assign(pine=lambda table: table["kind"] == "pine")
    alone = ppdist.Model("pine ~ elev", family="binomial", **options)
    expected = ppdist.fit(alone, pair, method="laplace", chains=1, draws=800, client=client).summary()
    found = posterior.summary().filter(like="pine", axis=0)
    np.testing.assert_array_less(np.abs(found["q50"].to_numpy() - expected["q50"]), 0.28 * expected["sd"])
    for name in ("sigma2", "beta"):  # each class has random numbers of its own
        draws = posterior.draws[name].to_numpy().reshape(800, 2, -1)[..., 0]
        assert abs(stats.spearmanr(draws).statistic) < 4.5 / np.sqrt(800)
    assert posterior.log_marginal_likelihood is None


@pytest.mark.parametrize("many", [pytest.param(False, marks=pytest.mark.thorough), True])
def test_laplace_keeps_a_small_variance_from_spoiling_the_mean_of_a_count(many, client, monkeypatch):
    """No count is above 8. By MCMC, the largest mean is 3.9, and the largest SD 2.8."""
    if many:
        monkeypatch.setattr(importance_sampling, "MOST_PARAMETERS", 0)
    plots, model = (
        make_counts(100, 3),
        ppdist.Model("stems ~ elev", knots=8, family="poisson", varying="Intercept,elev"),
    )
    posterior = ppdist.fit(model, plots, method="laplace", chains=1, client=client)
    found = ppdist.predict(posterior, plots[:30])
    assert found["mean"].max() < 4.5 and found["sd"].max() < 4
