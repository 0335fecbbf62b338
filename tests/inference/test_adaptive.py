"""Adaptive knots: the low-rank moves against new factorisations, and the chain by Geweke's joint-distribution test."""

from dataclasses import replace

import numpy as np
import pytest
from scipy import stats
from scipy.spatial.distance import cdist
from scipy.special import softmax

from ppdist.inference.mcmc.adaptive_knots.binned import BinnedLikelihood, BinnedPlots
from ppdist.inference.mcmc.adaptive_knots.moves import MovingBasis, Variances
from ppdist.inference.mcmc.adaptive_knots.sampler import AdaptiveKnotSampler
from ppdist.inference.modes import Mode
from ppdist.inference.targets.gaussian import GaussianTarget
from ppdist.model.kernels.spatial import Kernel
from ppdist.solver.basis import KnotBasis
from ppdist.solver.plots import SingleOutcomePlots
from tests import oracles
from tests.making import make_plots, prepared


def target_for(plots, formula, **options):
    ready = prepared(formula, plots, adaptive="uniform", **options)
    return GaussianTarget(ready.model, *ready.parts)


@pytest.mark.parametrize("process", ["plain", "modified"])
def test_moves_agree_with_the_dense_likelihood_of_each_layout(process):
    rng = np.random.default_rng(0)
    sites, knots, misfit, values = rng.random((2, 400)), rng.random((2, 6)), rng.normal(size=400), rng.normal(size=6)
    variances = Variances(2.0, 2.0 if process == "modified" else 0.0, 0.5)
    moving = MovingBasis(KnotBasis.at(Kernel(), knots, np.log([3.0])), sites, values, misfit, variances)
    for knot in (0, 3, 3, 5, 0):
        candidates, others, expected = moving.candidates(knot, rng.random((2, 2))), np.arange(6) != knot, []
        for place in candidates.points.T:  # y and this knot's value, given the other knots' values
            knots = np.where(others, moving.knots, place[:, None])
            covariance, cross, star = oracles.covariances(process, sites.T, knots.T, 2.0, 0.5, 3.0)
            cross, joint = (
                np.vstack([cross, star[knot]]),
                np.block([[covariance, cross[:, [knot]]], [cross[:, knot], 2.0]]),
            )
            gain = np.linalg.solve(star[np.ix_(others, others)], cross[:, others].T).T
            mean, joint = gain @ values[others], joint - gain @ cross[:, others].T
            expected.append(stats.multivariate_normal(mean[:-1], joint[:-1, :-1]).logpdf(misfit))
        np.testing.assert_allclose(np.diff(candidates.log_likelihoods), np.diff(expected), atol=1e-5)
        moving.move(candidates, 2, 0.7)
        weights = np.linalg.solve(joint[:-1, :-1], joint[-1, :-1])
        values[knot] = (
            mean[-1] + weights @ (misfit - mean[:-1]) + 0.7 * (joint[-1, -1] - weights @ joint[-1, :-1]) ** 0.5
        )


def test_sweeps_of_one_knot_follow_its_posterior_on_a_grid():
    plots, rng = make_plots(30), np.random.default_rng(0)
    y = 1.5 * np.exp(-np.hypot(plots["x"] - plots["x"][0], plots["y"] - plots["y"][0]).to_numpy() / 1500)
    ready = prepared("height ~ 0", plots.assign(height=y), knots=1, adaptive="uniform", process="plain")
    sampler = AdaptiveKnotSampler(GaussianTarget(ready.model, *ready.parts))
    area, drawn = sampler.area, {"sigma2": 2.0, "tau2": 0.01, "beta": np.zeros(0), "knot_values": np.zeros(1)}
    flat = ready.sites[:, :1] + 30
    grid = ready.sites[:, :1] + 8.0 * (np.indices((101, 101)).reshape(2, -1) - 50)
    columns = np.exp(-cdist(grid.T, ready.sites.T) / 1500)
    precisions = np.square(columns).sum(axis=1) / 0.01 + 1 / 2
    weights = softmax(
        ((columns @ y / 0.01) ** 2 / precisions - np.log(precisions)) / 2 - 1e9 * (area.cells_of(grid) < 0)
    )
    moving, chain = sampler.moving_basis(flat, drawn, np.log([1 / 1500])), []
    for _ in range(4000):
        flat = sampler.sweep(moving, flat, sampler.intensity.log_probabilities(np.zeros(0)), rng)
        chain.append([np.linalg.norm(flat - ready.sites[:, :1])])
    assert oracles.geweke_scores(chain, [[weights @ np.linalg.norm(grid - ready.sites[:, :1], axis=0)]]) < 4


def test_the_binned_likelihood_is_the_dense_one_if_plots_are_at_the_centres_of_cells():
    rng = np.random.default_rng(0)
    area = AdaptiveKnotSampler(target_for(make_plots(60), "height ~ 1", knots=3)).area.divided(2)
    sites = area.centres[:, rng.integers(area.centres.shape[1], size=80)]
    design = np.column_stack([np.ones(80), rng.normal(size=80)])
    y = rng.normal(size=80)
    binned = BinnedPlots.of(area, SingleOutcomePlots.of(sites, design, y, ["Intercept", "elev"]))
    knots = area.corner + area.sides * rng.random((2, 4))
    rough = BinnedLikelihood(binned, Kernel(), np.log([1 / 2000]), 2.0, 0.5, knots)
    knots[:, 1] += 700
    rough.move(1, knots[:, 1])
    cells = rng.integers(area.centres.shape[1], size=6)
    for knot, found in enumerate(rough.log_likelihoods()[:, cells]):
        layouts = [np.where(np.arange(4) == knot, place[:, None], knots) for place in area.centres.T[cells]]
        covariances = [oracles.covariances("plain", sites.T, each.T, 2.0, 0.5, 1 / 2000)[0] for each in layouts]
        expected = [oracles.log_likelihood(each, design, y, np.zeros(2), np.zeros(2)) for each in covariances]
        np.testing.assert_allclose(np.diff(found), np.diff(expected), atol=1e-5)


def test_relocations_of_one_knot_follow_its_posterior_whatever_the_corrections():
    plots, rng = make_plots(40), np.random.default_rng(0)
    sampler = AdaptiveKnotSampler(target_for(plots.assign(height=rng.normal(size=40)), "height ~ 1", knots=1))
    area, shape = sampler.area, sampler.target.coordinates.shape(sampler.target.start(0.7, 0.3)[1:])
    log_cells = np.linspace(-1, 1, area.centres.shape[1])
    knots = area.centres[:, :1]
    relocation = sampler.relocation(knots, shape, 0.4, log_cells)
    weights = softmax(log_cells + [relocation.log_likelihood(place[:, None]) for place in area.centres.T])
    corrections = rng.normal(0, 0.7, len(weights))
    chain = []
    for _ in range(600):
        knots = relocation.run(knots, 4, corrections, rng, learn=False).knots
        chain.append(knots.ravel())
    assert oracles.geweke_scores(chain, [area.centres @ weights]).max() < 4


def test_learning_lowers_the_cells_that_the_binned_likelihood_overrates():
    sampler = AdaptiveKnotSampler(target_for(make_plots(40), "height ~ 1", knots=1))
    area, rng = sampler.area, np.random.default_rng(0)
    knots = area.centres[:, :1]
    shape = sampler.target.coordinates.shape(sampler.target.start(0.01, 0.3)[1:])
    middle = area.centres[0].mean()
    flat = sampler.relocation(knots, shape, 1e4, np.zeros(area.centres.shape[1]))
    relocation = replace(flat, log_likelihood=lambda layout: -10.0 * (layout[0, 0] > middle))
    learnt = relocation.run(knots, 1500, np.zeros(area.centres.shape[1]), rng, learn=True).corrections
    assert learnt[area.centres[0] > middle].mean() < learnt[area.centres[0] < middle].mean() - 3


CASES = [
    ("mixture", "modified", 1200),
    *(
        pytest.param(*each, 6000, marks=pytest.mark.thorough)
        for each in (("uniform", "plain"), ("mixture", "modified"), ("log-gaussian", "modified"))
    ),
]


@pytest.mark.parametrize(("intensity", "process", "steps"), CASES)
def test_a_chain_that_also_draws_its_data_keeps_the_prior(intensity, process, steps):
    priors = {"sigma2": "IG(6,10)", "tau2": "IG(6,1)", "range": "U(2000,9000)", "beta": "N(0,0.3)"}
    ready = prepared("height ~ 1", make_plots(25), knots=3, adaptive=intensity, process=process, priors=priors)
    rng, sites, first = (
        np.random.default_rng(0),
        ready.sites,
        AdaptiveKnotSampler(GaussianTarget(ready.model, *ready.parts)),
    )
    area, intensity = first.area, first.intensity

    def simulated(drawn, flat):
        covariance = oracles.covariances(process, sites.T, flat.T, drawn["sigma2"], drawn["tau2"], drawn["phi"])[0]
        return drawn["beta"] + np.linalg.cholesky(covariance) @ rng.standard_normal(25)

    def statistics(drawn, flat, normals, y):
        covariance = oracles.covariances(process, sites.T, flat.T, drawn["sigma2"], drawn["tau2"], drawn["phi"])[0]
        places, misfit = (flat - area.corner) / area.sides, y - drawn["beta"]
        own = [
            *np.log([drawn[name] for name in ("sigma2", "tau2", "phi")]),
            *drawn["beta"],
            misfit @ np.linalg.solve(covariance, misfit),
        ]
        return [
            *own,
            *places.mean(axis=1),
            places.var(axis=1).sum(),
            intensity.log_probabilities(normals)[area.cells_of(flat)].sum() + rng.random(),
        ]

    def from_prior():
        normals = rng.standard_normal(intensity.size)
        flat = area.centres[
            :, rng.choice(area.centres.shape[1], 3, p=np.exp(intensity.log_probabilities(normals)))
        ] + area.cell * (rng.random((2, 3)) - 0.5)
        drawn = {"sigma2": 10 / rng.gamma(6), "tau2": 1 / rng.gamma(6), "phi": -np.log(0.05) / rng.uniform(2000, 9000)}
        drawn["beta"] = rng.normal(0, 0.3**0.5, 1)
        return statistics(drawn, flat, normals, simulated(drawn, flat))

    state, chain = first.init(first.target.start(0.8, 0.5)), []
    # The corrections favour one side, which would show if the moves did not allow for them.
    state = replace(
        state,
        attempts=8,
        corrections=np.linspace(-1.5, 1.5, len(state.corrections)),
        mode=Mode(np.array([0, -0.5, 3]), np.diag([1, 0.2, 0.4]), 0, 0),
    )
    for _ in range(steps):
        drawn = first.draw(state, rng)
        y = simulated(drawn, state.knots)
        plots = SingleOutcomePlots.of(sites, np.ones((25, 1)), y, ["Intercept"])
        sampler = AdaptiveKnotSampler(GaussianTarget(ready.model, plots))
        vars(sampler)["intensity"] = intensity
        evaluation = sampler.target_with(state.knots).at_nugget(state.position[1:], drawn["tau2"])
        state, _ = sampler.step(replace(state, evaluation=evaluation), rng)
        chain.append(statistics(sampler.draw(state, rng), state.knots, state.normals, y))
    assert oracles.geweke_scores(chain[100:], [from_prior() for _ in range(steps)]).max() < (
        4.5 if steps < 6000 else 3.8
    )
