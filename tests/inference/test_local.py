"""The tapered and nearest-neighbour processes: their limits, and whole fits against brute force."""

from dataclasses import replace

import numpy as np
import pandas as pd
import pytest
from arviz_stats.base import array_stats
from scipy import special, stats
from scipy.spatial.distance import cdist

import ppdist
from ppdist.inference.latent.target import Refine
from ppdist.inference.registry import target_of
from ppdist.inference.targets.coordinates import Shape
from ppdist.io.posterior import stored_fit
from tests import oracles
from tests.inference.test_outcomes import sets_of
from tests.making import FAMILIES, TWO, make_counts, make_outcomes, make_plots, prepared

PLOTS = pd.concat([make_outcomes(), make_outcomes()[:1].assign(height=25.0, girth=5.0)], ignore_index=True)


def target_for(formula, plots, **options):
    ready = prepared(formula, plots, **options)
    return target_of(ready.model, *ready.parts)


def log_likelihood(formula, plots=PLOTS, **options):
    """At one set of parameters, whatever the process's coordinates."""
    if isinstance(formula, str):
        target = target_for(formula, plots.dropna(), **options)
        return (
            target.factorise(Shape(np.log([1e-3]), np.log(3), 0))[1]
            .condition(0.7, target.coefficient_prior)
            .log_likelihood
        )
    target = target_for(formula, plots, **options)
    reference = target_for(formula, PLOTS, process="full").coordinates
    vars(target)["coordinates"] = reference
    return target(reference.start(0.6, 0.3) + 0.3, None).log_density


@pytest.mark.parametrize("formula", [TWO[0], TWO])
@pytest.mark.parametrize(
    ("options", "limit"),
    [
        ({"process": "tapered", "taper": 0}, {"knots": 5}),
        ({"process": "tapered", "taper": 1e12}, {"process": "full"}),
        ({"process": "nearest", "neighbours": 41}, {"process": "full"}),
    ],
)
def test_the_limits_are_the_modified_and_the_full_process(formula, options, limit):
    assert log_likelihood(formula, knots=5, **options) == pytest.approx(log_likelihood(formula, **limit), abs=1e-5)


@pytest.mark.parametrize("options", [{"process": "tapered"}, {"process": "nearest", "neighbours": 4}])
def test_one_outcome_is_the_dense_formula_whatever_the_order_of_the_rows(options):
    plots = make_plots(600)
    model, sites = prepared(TWO[0], plots, knots=5, **options).model, plots[["x", "y"]].to_numpy()
    reported = {"sigma2": np.array([2.1]), "tau2": 0.7, "phi": 1e-3, "range": 3e3}
    projected, rest, _, _ = oracles.local_covariances(model, reported, plots, sites)
    rest = rest if model.process.taper else oracles.vecchia(rest, sets_of(model, sites.T.copy()))
    expected = oracles.log_likelihood(
        projected + rest, oracles.general_design(model, plots), plots["height"], *np.zeros((2, 2))
    )
    for table in (plots, plots[::-1]):
        assert log_likelihood(TWO[0], table, knots=5, **options) == pytest.approx(expected, abs=1e-4)
    if model.process.taper:
        assert (cdist(sites, sites) <= model.process.taper).sum(axis=1).mean() == pytest.approx(41, abs=0.5)


def test_a_rare_outcome_is_among_every_later_rows_neighbours():
    plots = make_outcomes(80).dropna().assign(girth=lambda table: table["girth"].where(table.index < 14))
    target = target_for(TWO, plots, process="nearest", neighbours=3, knots=4)
    sets, outcomes = sets_of(target.model, target.plots.sites, target.plots.seen), np.nonzero(target.plots.seen)[0]
    assert np.median([outcomes[each[each >= 0][:-1]].sum() for each in sets]) == 3


@pytest.mark.parametrize("refining", [Refine.NOWHERE, Refine.EVERYWHERE])
@pytest.mark.parametrize("name", ["logit", "negative binomial"])
def test_with_all_neighbours_laplace_is_that_of_the_full_process(name, refining):
    (formula, options), plots = FAMILIES[name], pd.concat([make_counts(30), make_counts(30)[:3]])
    near, full = (
        replace(target_for(formula, plots, **options, **more), refining=refining)
        for more in ({"process": "nearest", "neighbours": 30, "knots": plots[:4]}, {"process": "full"})
    )
    position = full.start(0.6, 0.3)
    found, expected = (each.inner_fit(position, None) for each in (near, full))
    assert found.log_density == pytest.approx(expected.log_density, abs=2e-3)
    found, expected = (
        each.report(position, inner.problem.effects(each.normal_for_draws(inner).centre))
        for each, inner in ((near, found), (full, expected))
    )
    np.testing.assert_allclose(found["site_values"], expected["knot_values"], atol=5e-3)
    np.testing.assert_allclose(found["beta"], expected["beta"], atol=5e-3)


def assert_posterior(posterior, exact, log_weights, allowance):
    groups, weights = stored_fit(posterior).groups, special.softmax(log_weights)
    for key, values in exact.items():
        found = (groups["posterior"] if key in groups["posterior"] else groups["latent"])[key].to_numpy()
        for draws, own in zip(
            found.reshape(*found.shape[:2], -1).transpose(2, 0, 1), values.reshape(len(weights), -1).T, strict=True
        ):
            deviations = own - weights @ own
            error = np.hypot(
                float(array_stats.mcse(draws.astype(float), method="mean")), np.linalg.norm(weights * deviations)
            )
            sd = np.sqrt(weights @ deviations**2)
            assert error < 0.12 * sd
            assert abs(draws.mean() - weights @ own) < 4.5 * error + allowance * sd
            assert draws.std() == pytest.approx(sd, rel=0.2)


def test_count_fits_match_importance_sampling(client):
    plots = make_counts(10).sort_values("x")
    plots, bounds = pd.concat([plots, plots[:1].assign(stems=4)]), {"sigma2": (0.1, 1.5), "phi": (1e-4, 1e-3)}
    distances = cdist(*[plots[["x", "y"]][:10]] * 2)

    def unpack(points):
        values = {
            key: np.interp(special.ndtr(points[:, j]), (0, 1), ends) for j, (key, ends) in enumerate(bounds.items())
        }
        roots = np.linalg.cholesky(values["sigma2"][:, None, None] * np.exp(-values["phi"][:, None, None] * distances))
        return values | {"beta": points[:, 2], "site_values": (roots @ points[:, 3:, None])[..., 0]}

    def log_joint(points):
        eta = points[:, 2:3] + unpack(points)["site_values"][:, [*range(10), 0]]
        return stats.poisson.logpmf(plots["stems"], np.exp(eta)).sum(axis=1) + stats.norm.logpdf(points).sum(axis=1)

    points, log_weights = oracles.importance_sample(log_joint, 13, np.random.default_rng(0), 20_000)
    priors = {"beta": "N(0,1)"} | {key: "U({},{})".format(*ends) for key, ends in bounds.items()}
    model = ppdist.Model("stems ~ 1", family="poisson", process="nearest", knots=2, priors=priors)
    for method, allowance in (("mcmc", 0.0), ("laplace", 0.1)):
        posterior = ppdist.fit(model, plots, method=method, chains=1, draws=800, client=client)
        assert_posterior(posterior, unpack(points), log_weights, allowance)
    assert posterior.log_marginal_likelihood == pytest.approx(special.logsumexp(log_weights) - np.log(20_000), abs=0.15)


@pytest.mark.parametrize("options", [{"process": "tapered", "taper": 3000}, {"process": "nearest", "neighbours": 2}])
def test_gaussian_fits_match_importance_sampling(options, client):
    plots, rng, bounds = (
        make_plots(12),
        np.random.default_rng(0),
        {"sigma2": (1, 8), "tau2": (0.5, 3), "phi": (2e-4, 2e-3)},
    )
    options |= {"knots": 2, "priors": {key: "U({},{})".format(*ends) for key, ends in bounds.items()}}
    model, sites = prepared("height ~ 1", plots, **options).model, plots[["x", "y"]].to_numpy()
    exact, covariances = {key: rng.uniform(*ends, 1500) for key, ends in bounds.items()}, []
    for sigma2, tau2, phi in zip(*exact.values(), strict=True):
        plain, full = (oracles.covariances(name, sites, model.knots.T, sigma2, 0, phi)[0] for name in ("plain", "full"))
        if model.process.taper:
            covariances.append(plain + (full - plain) * oracles.wendland(cdist(sites, sites), 3000) + tau2 * np.eye(12))
        else:
            covariances.append(
                plain + oracles.vecchia(full - plain + tau2 * np.eye(12), sets_of(model, sites.T.copy()))
            )
    log_weights = oracles.intercept_only(np.array(covariances), plots["height"], 0.0)[0]
    for method, allowance in (("mcmc", 0.0), ("laplace", 0.1)):
        posterior = ppdist.fit(
            ppdist.Model("height ~ 1", **options), plots, method=method, chains=1, draws=800, client=client
        )
        assert_posterior(posterior, exact, log_weights, allowance)
