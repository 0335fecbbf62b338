"""Whole fits of the families that are not Gaussian, against brute-force integration of small problems."""

import functools

import numpy as np
import pytest
from arviz_stats.base import array_stats
from scipy import special, stats
from scipy.spatial.distance import cdist

import ppdist
from ppdist.inference.latent.target import LatentTarget
from ppdist.io.posterior import stored_fit
from tests import oracles
from tests.making import FAMILIES, make_counts, make_outcomes, prepared

PLOTS = make_counts(24)
SITES = PLOTS[["x", "y"]].to_numpy()
KNOTS = SITES[:2] + 50
BOUNDS = {"sigma2": (0.1, 1.5), "phi": (1e-4, 1e-3), "dispersion": (0.05, 1.0)}
CASES = [  # every run has each family once, and each process
    *(
        pytest.param(name, process, marks=[pytest.mark.thorough] * ((process == "plain") != (name == "probit")))
        for process in ("modified", "plain")
        for name in FAMILIES
    ),
    ("negative binomial", "none"),
]


def options_of(name, process):
    formula, options = FAMILIES[name]
    bounded = [*(["sigma2", "phi"] if process != "none" else []), *(["dispersion"] if "negative" in name else [])]
    priors = {"beta": "N(0,2)"} | {key: "U({},{})".format(*BOUNDS[key]) for key in bounded}
    return formula, options | {"process": process, "priors": priors, "knots": None if process == "none" else KNOTS}


@functools.cache
def brute_force(name, process):
    """Every unknown of the papers' model in one importance sample: each as a standard normal under its prior."""
    formula, options = options_of(name, process)
    family = prepared(formula, PLOTS, **options).model.family
    count, m = len(family.predictor_classes) or 1, 0 if process == "none" else len(KNOTS)
    offset = np.log(PLOTS["area"].to_numpy()) * formula.startswith("stems")

    def unpack(points):
        shares, each = special.ndtr(points[:, :1]), points[:, 1:].reshape(len(points), count, -1)
        values = {"beta": np.sqrt(2) * each[..., :2], "dispersion": np.interp(shares, (0, 1), BOUNDS["dispersion"])}
        mean = values["beta"] @ np.array([np.ones(len(PLOTS)), PLOTS["elev"]]) + offset
        if not m:
            return values, mean, 0 * mean
        for j, key in ((2, "sigma2"), (3, "phi")):
            values[key] = np.interp(special.ndtr(each[..., j]), (0, 1), BOUNDS[key])
        sigma2, phi = values["sigma2"][..., None, None], values["phi"][..., None, None]
        star, cross = sigma2 * np.exp(-phi * cdist(KNOTS, KNOTS)), sigma2 * np.exp(-phi * cdist(KNOTS, SITES))
        knot_values, weights = np.linalg.cholesky(star) @ each[..., 4:, None], np.linalg.solve(star, cross)
        missed = (sigma2[..., 0] - (weights * cross).sum(axis=-2)) * (process == "modified")
        return values | {"knot_values": knot_values[..., 0]}, mean + (weights * knot_values).sum(axis=-2), missed

    def log_joint(points):
        values, mean, missed = unpack(points)
        density = oracles.scipy_density(family, PLOTS, formula.split()[0], values["dispersion"])
        order = 1 if process != "modified" else 6 if count > 1 else 14
        likelihood = oracles.blurred(density, mean.swapaxes(0, 1), missed.swapaxes(0, 1), order)
        return likelihood.sum(axis=1) + stats.norm.logpdf(points).sum(axis=1)

    points, log_weights = oracles.importance_sample(log_joint, 1 + count * (2 + 2 * m), np.random.default_rng(0))
    return unpack(points)[0], special.softmax(log_weights), special.logsumexp(log_weights) - np.log(len(points))


def compared(name, process, method, client):
    """Every parameter's (chain, draw) z-scores under the brute-force posterior, beside that one's own."""
    formula, options = options_of(name, process)
    model = ppdist.Model(formula, **options)
    posterior = ppdist.fit(model, PLOTS, method=method, chains=2, draws=700, client=client)
    groups, (exact, weights, _) = stored_fit(posterior).groups, brute_force(name, process)
    assert 1 / (weights @ weights) > 1500
    pairs = []
    for key, values in {**groups["posterior"].data_vars, **groups["latent"].data_vars}.items():
        if key in exact:
            reference = exact[key].reshape(len(weights), -1)
            mean = weights @ reference
            sd = np.sqrt(weights @ (reference - mean) ** 2)
            scores = (values.to_numpy().reshape(2, 700, -1) - mean) / sd
            pairs += zip(scores.transpose(2, 0, 1), ((reference - mean) / sd).T, strict=True)
    assert len(pairs) >= 3
    return posterior, pairs, weights


@pytest.mark.parametrize(("name", "process"), CASES)
def test_mcmc_matches_brute_force(name, process, client):
    _, pairs, weights = compared(name, process, "mcmc", client)
    for scores, reference in pairs:
        for power, expected in ((1, 0.0), (2, 1.0)):
            own_error = float(array_stats.mcse(scores**power, method="mean"))
            error = np.hypot(own_error, np.linalg.norm(weights * (reference**power - expected)))
            assert error < 0.07 * power
            assert abs(np.mean(scores**power) - expected) < 4.5 * error


@pytest.mark.parametrize(("name", "process"), CASES)
def test_laplace_matches_brute_force(name, process, client):
    """The Monte Carlo errors come to 0.035 SDs, so this leaves the approximation itself less than 0.1."""
    posterior, pairs, _ = compared(name, process, "laplace", client)
    for scores, _ in pairs:
        assert abs(scores.mean()) < 0.18
        assert scores.std() == pytest.approx(1, abs=0.13)
    assert posterior.log_marginal_likelihood == pytest.approx(brute_force(name, process)[2], abs=0.15)
    assert posterior.laplace_error < 0.25


@pytest.mark.parametrize(
    ("level", "process"), [(-3.5, "modified"), (12, "modified"), pytest.param(12, "plain", marks=pytest.mark.thorough)]
)
def test_rare_events_and_large_counts_mix_without_tuning(level, process, client):
    plots = make_counts(300)
    plots["stems"] = np.random.default_rng(0).poisson(np.exp(level + np.sin(plots["x"] / 900) + plots["elev"] / 2))
    model = ppdist.Model("stems ~ elev", family="poisson", process=process, knots=16)
    table = ppdist.fit(model, plots, chains=2, draws=600, client=client).summary()
    assert table["ess_bulk"].min() > 150 and table["rhat"].max() < 1.03


@pytest.mark.parametrize("refined", [False, True])
def test_laplace_measures_its_error_and_asks_for_mcmc(refined, client, monkeypatch):
    """A level with no event has a one-sided posterior, which the mode's curvature describes badly."""
    if not refined:
        monkeypatch.setattr(LatentTarget, "with_refined_draws", lambda target: None)
    plots = make_counts(60).assign(stems=lambda table: 5 * (table["soil"] < 3))
    model = ppdist.Model("stems ~ 0 + C(soil)", family="poisson", process="none", priors={"beta": "N(0,100)"})
    posterior, grid = ppdist.fit(model, plots, method="laplace", client=client), np.linspace(-60, 5, 5000)
    weights = special.softmax(-(plots["soil"] == 3).sum() * np.exp(grid) - grid**2 / 200)
    mean, found = weights @ grid, posterior.summary().iloc[-1]
    sd = np.sqrt(weights @ (grid - mean) ** 2)
    error = max(abs(found["mean"] - mean), abs(found["sd"] - sd)) / sd
    assert 0.3 < error < 0.5 if refined else error > 0.6
    assert posterior.laplace_error == pytest.approx(error, abs=0.2)
    assert "`method='mcmc'`" in posterior.notes()[0]


def test_a_variance_that_nothing_bounds_ends_at_its_limit_with_a_warning(client):
    model = ppdist.Model("present ~ elev", family="binomial", knots=3, priors={"sigma2": "IG(0.001,0.001)"})
    posterior = ppdist.fit(model, make_counts(40), method="laplace", draws=100, client=client)
    assert posterior.draws["sigma2"].max() <= 400 and 0 <= posterior.laplace_error < 10
    assert any("sigma2 is pressing against its limit of 400" in note for note in posterior.notes())


def test_two_priors_that_fix_the_variance_give_one_answer(client):
    models = [
        ppdist.Model("stems ~ elev", family="poisson", knots=3, priors={"sigma2": prior})
        for prior in ("U(1,1.0001)", "IG(1e6,1e6)")
    ]
    first, second = (ppdist.fit(model, PLOTS, method="laplace", draws=200, client=client) for model in models)
    assert first.log_marginal_likelihood == pytest.approx(second.log_marginal_likelihood, abs=0.05)
    assert float(second.draws["sigma2"].std()) == pytest.approx(1e-3, rel=0.15)


def test_laplace_keeps_its_width_where_a_covariate_all_but_separates(client):
    plots = make_outcomes(30).dropna().assign(present=lambda table: table["height"] > 20)
    model = ppdist.Model("present ~ elev", family="binomial", process="full")
    found = ppdist.fit(model, plots, method="laplace", chains=1, draws=400, client=client)
    # The data say next to nothing of the range, so its log is about as wide as the prior's.
    low, high = stored_fit(found).model.scalar_priors["range"].log_bounds
    assert np.log(found.draws["range"]).std() == pytest.approx((high - low) / 12**0.5, rel=0.25)


def test_a_grid_that_is_cut_short_is_reported(client, monkeypatch):
    monkeypatch.setattr("ppdist.inference.laplace.lattice._MOST_POINTS", 12)
    model = ppdist.Model("stems ~ 1", family="poisson", knots=2)
    assert "`method='mcmc'`" in ppdist.fit(model, PLOTS, method="laplace", draws=10, client=client).notes()[0]
