"""w = A(s) v(s): its density against the dense one, and its chain by Geweke's joint-distribution test."""

from dataclasses import replace

import numpy as np
import pytest
from scipy import stats
from scipy.spatial.distance import cdist
from scipy.special import softmax

from ppdist.inference.local_covariance import bases
from ppdist.inference.local_covariance.interweaving import interweave
from ppdist.inference.local_covariance.sampler import LocalCovarianceSampler, Metric
from ppdist.inference.registry import target_of
from ppdist.inference.targets.bounds import SOFTNESS, confine
from tests import oracles
from tests.making import TWO, make_outcomes, prepared


def target(formulas, plots, knots=3, **options):
    ready = prepared(formulas, plots, knots=knots, local_covariance=True, **options)
    return target_of(ready.model, *ready.parts)


def given_all(posterior, position, plots):
    """Each plot's means and covariance, from the reported values and the plots' own normals."""
    drawn, knots, sites = posterior.report(position), posterior.model.knots.T, plots[["x", "y"]].to_numpy()

    def kriged(values, phi):
        cross = np.exp(-phi * cdist(sites, knots))
        weights = np.linalg.solve(np.exp(-phi * cdist(knots, knots)), cross.T)
        return values @ weights, 1 - (weights.T * cross).sum(axis=1)

    centre, size = np.linalg.cholesky(drawn["K"]), len(drawn["K"])
    means, missed = np.swapaxes([*map(kriged, np.linalg.solve(centre, drawn["knot_values"]), drawn["phi"])], 0, 1)
    smooth, share = kriged(drawn["entry_values"], -np.log(0.05) / drawn["local_range"])
    normals, roots = (
        position[posterior.layout.entry_residuals].reshape(smooth.shape),
        np.zeros((len(sites), size, size)),
    )
    for j, k, g in zip(
        *np.tril_indices(size), smooth + np.sqrt(np.outer(drawn["local_variance"], share)) * normals, strict=True
    ):
        roots[:, j, k] = centre[j, k] * np.exp(g) if j == k else centre[j, k] + g
    trend = (oracles.general_design(posterior.model, plots) @ drawn["beta"]).reshape(size, -1).T
    nugget = drawn["Psi"]
    return trend + np.einsum("njk,kn->nj", roots, means), np.einsum("njk,kn,nlk->njl", roots, missed, roots) + nugget


@pytest.mark.parametrize(
    "options", [{}, {"priors": {"K": "IW(5,2)", "Psi": "IW(4,1)", "phi": "U(0.0002,0.003)", "beta[elev]": "N(1,2)"}}]
)
def test_likelihood_and_gradient_of_three_outcomes_with_gaps(options):
    plots = make_outcomes(20).assign(age=lambda own: np.sin(own["x"]))
    posterior, rng = target([*TWO, "age ~ 1"], plots, **options), np.random.default_rng(0)
    position = posterior.start(0.5, 0.3) + 0.5 * rng.standard_normal(posterior.layout.entry_residuals.stop)
    exact, lines = (each(posterior.model, posterior.plots.sites) for each in (bases.exact, bases.interpolated))
    expected = []
    for y, mean, covariance in zip(
        plots[["height", "girth", "age"]].to_numpy(), *given_all(posterior, position, plots), strict=True
    ):
        seen = np.isfinite(y)
        expected.append(
            stats.multivariate_normal(mean[seen], covariance[np.ix_(seen, seen)]).logpdf(y[seen])
            + seen.sum() * np.log(2 * np.pi) / 2
        )
    np.testing.assert_allclose(posterior.point(position, exact).by_plot, expected, atol=1e-6)
    steps = 1e-5 * np.eye(len(position))
    rises = np.array(
        [
            posterior.point(position + step, exact).log_density - posterior.point(position - step, exact).log_density
            for step in steps
        ]
    )
    found, ranges = (
        posterior.point(position, lines).gradient(),
        slice(4),
    )  # a slope between two nodes is only close to that at a point
    np.testing.assert_allclose(found[4:], rises[4:] / 2e-5, rtol=0.01, atol=0.01)
    np.testing.assert_allclose(found[ranges], rises[ranges] / 2e-5, rtol=0.1, atol=0.15)


def test_interweaving_keeps_the_likelihood_and_the_prior():
    posterior = target(
        TWO, make_outcomes(14), knots=12, priors={"local_range": "LogU(3000,60000)", "local_variance": "IG(3,1)"}
    )
    rng, (reach, variances), exact = (
        np.random.default_rng(0),
        (posterior.coordinates.entry_range, posterior.coordinates.entry_variances),
        bases.exact(posterior.model, posterior.plots.sites),
    )
    lattice, changes = np.linspace(np.log(3000) - 3, np.log(60000) + 3, 2000), []
    slopes = softmax([confine(free, np.log(3000), np.log(60000), SOFTNESS)[1] for free in lattice])
    for _ in range(300):
        position = posterior.start(0.5, 0.3)
        position[posterior.layout.process_knots.start :] = rng.standard_normal(
            len(position) - posterior.layout.process_knots.start
        )
        position[reach], position[variances] = rng.choice(lattice, p=slopes), -np.log(rng.gamma(3, size=3))
        changes.append(
            (moved := interweave(posterior, position, rng))[reach : variances.stop] - position[reach : variances.stop]
        )
    np.testing.assert_allclose(
        posterior.point(moved, exact).by_plot, posterior.point(position, exact).by_plot, atol=1e-8
    )
    changes = np.array(changes)[:, [0, -3, -2, -1]]
    assert changes[:, 0].std() > 0.3 and (np.abs(changes.mean(axis=0)) < 4 * changes.std(axis=0) / 300**0.5).all()


def test_the_exact_density_has_the_last_word():
    posterior, rng = target(TWO, make_outcomes(14)), np.random.default_rng(0)
    position, lines = (
        posterior.start(0.5, 0.3) + 0.3 * rng.standard_normal(posterior.layout.entry_residuals.stop),
        bases.interpolated(posterior.model, posterior.plots.sites),
    )
    sampler = LocalCovarianceSampler(posterior, Metric.at(posterior, [position], lines), 0.02, 0, 1.0)
    state = sampler.init(0 * position)
    assert sampler.move(state, rng)[1].accepted
    assert not sampler.move(replace(state, log_density=state.log_density + 50), rng)[1].accepted


@pytest.mark.parametrize("steps", [1000, pytest.param(10_000, marks=pytest.mark.thorough)])
def test_a_chain_that_also_draws_its_data_keeps_the_prior(steps):
    priors = {"sigma2": "IG(5,4)", "tau2": "IG(5,4)", "range": "U(2000,9000)", "local_range": "LogU(1500,20000)"}
    priors |= {"local_variance": "Gamma(3,8)", "beta": "N(0,0.2)", "K": "LKJ(2)"}
    plots = make_outcomes(12).dropna()
    posterior, rng = target(["height ~ 1", "girth ~ 1"], plots, priors=priors), np.random.default_rng(0)
    position, lines, chain = posterior.start(0.5, 0.5), bases.interpolated(posterior.model, posterior.plots.sites), []
    position[posterior.layout.coefficients] = np.linalg.solve(posterior.plots.rotation, -posterior.plots.least_squares)
    position[3:5] = position[8:10] = 0
    sds = np.concatenate(
        [
            np.full(posterior.layout.parameters.stop, 0.5),
            np.ones(posterior.layout.entry_residuals.start - posterior.layout.parameters.stop),
        ]
    )
    metric = Metric(position, np.diag(sds).astype(np.float32), np.ones(3 * len(plots)))
    densities = {
        "range": stats.uniform(2000, 7000),
        "local_range": stats.loguniform(1500, 20000),
        "tau2": stats.invgamma(5, scale=4),
    }
    densities |= {
        "local_variance": stats.gamma(3, scale=1 / 8),
        "beta": stats.norm(0, 0.2**0.5),
        "sigma2": stats.invgamma(5, scale=4),
    }
    densities["correlation"] = stats.beta(2, 2, -1, 2)
    for _ in range(steps):
        means, covariances = given_all(posterior, position, plots)
        y = means + np.einsum("njk,nk->nj", np.linalg.cholesky(covariances), rng.standard_normal(means.shape))
        posterior.plots.residuals[:] = (y - posterior.plots.least_squares).T
        sampler = LocalCovarianceSampler(posterior, metric, 0.25, 0, 1.0)
        state, _ = sampler.move(sampler.state_at(metric.normals(position), 0.25, lines), rng)
        position = metric.position(state.position)
        drawn = posterior.report(position)
        drawn |= {
            "sigma2": drawn["K"].diagonal(),
            "correlation": drawn["K"][1, 0] / drawn["K"].diagonal().prod() ** 0.5,
        }
        chain.append(drawn | {"squares": [np.mean(position[posterior.layout[k]] ** 2) for k in (1, 3, 4)]})
    shares = np.column_stack([density.cdf([each[name] for each in chain]) for name, density in densities.items()]) - 0.5
    found = np.hstack([shares, np.abs(shares) - 0.25, np.array([each["squares"] for each in chain]) - 1])
    assert oracles.geweke_scores(found[50:], np.zeros((1, found.shape[1]))).max() < (5 if steps < 10_000 else 4)
