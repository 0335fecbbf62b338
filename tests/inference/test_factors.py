"""The sampler of a factor model, against dense formulas and against its own prior."""

from dataclasses import replace

import numpy as np
import pytest
from arviz_stats.base import array_stats
from scipy import special, stats
from scipy.spatial.distance import cdist

from ppdist.inference.factors import symmetries
from ppdist.inference.factors.conditionals import FactorConditional, OutcomeConditional
from ppdist.inference.factors.outcomes import Quadratic
from ppdist.inference.factors.sampler import FactorSampler, StepSizes
from ppdist.inference.registry import target_of
from ppdist.model.families.likelihood import SeveralOutcomes
from tests.making import make_counts, prepared

PRIORS = {"beta": "N(0.2,0.5)", "sigma2": "IG(5,2)", "range": "U(1000,6000)"}
PLOTS = make_counts(30).sort_values("x", ignore_index=True)
PLOTS.loc[::7, "stems"] = np.nan
PLOTS["height"] = np.random.default_rng(0).normal(PLOTS["dead"])
FORMULAS = ["stems ~ elev", "present ~ elev + area", "height ~ scale(elev)"]
OUTCOMES = {"family": ["poisson", "binomial", "gaussian"], "priors": PRIORS | {"tau2": "IG(5,4)"}}
CLASSES = {"family": "multinomial", "priors": PRIORS}
NEAREST = {"process": "nearest", "neighbours": 30}
KNOTS = PLOTS[["x", "y"]][:3] + 100


def target_for(formula, plots=PLOTS, **options):
    ready = prepared(formula, plots, factors=2, knots=KNOTS, **options)
    return target_of(ready.model, *ready.parts)


def position_for(target, rng):
    start = target.start(0.5, 0.4)
    return start + rng.normal(0, 0.3, len(start))


def dense_log_density(target, position):
    """In the parameters that are reported, without the priors of the variances and the ranges."""
    unknowns, draw = target.unknowns(position), target.report(position)
    points = np.vstack([KNOTS, PLOTS[["x", "y"]]])
    total = stats.norm(0.2, 0.5**0.5).logpdf(draw["beta"]).sum()
    total += stats.norm(0, target.loading_sds).logpdf(unknowns.loadings.T).sum()
    for shape, values in zip(map(target.coordinates.shape, unknowns.shapes), unknowns.values, strict=True):
        parent = np.exp(shape.log_ratio - np.exp(shape.kernel[0]) * cdist(points, points))
        captured = parent[:, :3] @ np.linalg.solve(parent[:3, :3], parent[:3])
        covariance = parent if target.model.process.is_local else captured + np.diag(np.diag(parent - captured))
        total += stats.multivariate_normal(cov=covariance).logpdf(values)
    ones, elev = np.ones(len(PLOTS)), PLOTS["elev"]
    designs = [ones, elev], [ones, elev, PLOTS["area"]], [ones, (elev - elev.mean()) / elev.std()]
    trends = [beta @ design for beta, design in zip(np.split(draw["beta"], [2, 5]), designs, strict=True)]
    linear = trends + unknowns.loadings @ unknowns.values[:, 3:]
    total += np.nansum(stats.poisson(np.exp(linear[0])).logpmf(PLOTS["stems"]))
    total += stats.bernoulli(special.expit(linear[1])).logpmf(PLOTS["present"]).sum()
    total += stats.norm(linear[2], draw["tau2"] ** 0.5).logpdf(PLOTS["height"]).sum()
    return total + stats.invgamma(5, scale=4).logpdf(draw["tau2"]).item() + np.log(draw["tau2"]).item()


@pytest.mark.parametrize("options", [{}, NEAREST], ids=["modified", "nearest"])
def test_the_density_is_that_of_the_dense_formula(options):
    target, rng = target_for(FORMULAS, **OUTCOMES, **options), np.random.default_rng(0)
    gaps = []
    for position in (position_for(target, rng) for _ in range(3)):
        of_shapes = sum(target.shape_prior(shape)[0] for shape in target.unknowns(position).shapes)
        gaps.append(target.log_density(position) - of_shapes - dense_log_density(target, position))
    assert np.ptp(gaps) < 1e-3


@pytest.mark.parametrize(
    ("formula", "options"), [(FORMULAS, OUTCOMES), (FORMULAS, OUTCOMES | NEAREST), ("kind ~ elev", CLASSES)]
)
def test_each_conditional_is_the_joint_density_along_its_own_unknowns(formula, options):
    target, rng = target_for(formula, **options), np.random.default_rng(1)
    start = position_for(target, rng)
    assert len(target.shared_columns[0]) == 2  # the intercept and elev, whatever its scale and the gaps
    gaps = []
    for _ in range(3):
        position = start.copy()
        unknowns = target.unknowns(position)
        conditional = FactorConditional(target, unknowns, 1)
        process = conditional.process(unknowns.shapes[1])
        problem = conditional.problem(process)
        moved = rng.normal(0, 0.3, problem.size)
        found = problem(moved).log_density
        conditional.write(process, problem.effects(moved))
        gaps.append(found - target.log_density(position))
    assert np.ptp(gaps) < 1e-6
    for number in range(len(target.outcomes)):
        position = start.copy()
        unknowns = target.unknowns(position)
        conditional = OutcomeConditional(target, unknowns, number, target.at_plots(unknowns.values))
        before, moved = conditional.current, rng.normal(0, 0.3, conditional.problem.size)
        rise = conditional.problem(moved).log_density - conditional.problem(before).log_density
        conditional.write(moved)
        assert rise == pytest.approx(target.log_density(position) - target.log_density(start))


def test_rescaling_and_rotating_leave_the_linear_predictors_as_they_are():
    target, rng = target_for(FORMULAS, **OUTCOMES), np.random.default_rng(2)
    unknowns = target.unknowns(position_for(target, rng))
    linear, loadings = target.linear(unknowns), unknowns.loadings.copy()
    for _ in range(10):
        symmetries.rescale(target, unknowns, 0, rng)
    assert not np.allclose(unknowns.loadings[:, 0], loadings[:, 0])
    symmetries.rotate(target, unknowns, [*map(target.process, unknowns.shapes)], (0, 1), rng)
    assert not np.allclose(unknowns.loadings[:, 1], loadings[:, 1])
    np.testing.assert_allclose(target.linear(unknowns), linear)


@pytest.mark.thorough
def test_sweeps_between_simulated_responses_keep_the_prior():
    """Geweke's (2004) test: if the responses are drawn anew after each sweep, the chain's distribution is the prior."""
    target, rng = target_for(FORMULAS, PLOTS[:9], **OUTCOMES), np.random.default_rng(3)
    position = position_for(target, rng)
    unknowns = target.unknowns(position)
    quadratic = Quadratic.around(target.outcomes, [(target.linear(unknowns), np.ones(1))])
    step_sizes = StepSizes.first(target, unknowns)
    step_sizes.shapes[:] = 1.0
    joint, draws = target.plots.likelihood, []
    for _ in range(1500):
        unknowns = target.unknowns(position)
        counts, presence, height = target.linear(unknowns)
        noise = np.exp(unknowns.log_parameters / 2)
        values = rng.poisson(np.exp(counts)), rng.binomial(1, special.expit(presence)), rng.normal(height, noise)
        rows = zip(joint.outcomes, values, joint.seen, strict=True)
        outcomes = [replace(likelihood, values=1.0 * own[seen]) for likelihood, own, seen in rows]
        plots = replace(target.plots, likelihood=SeveralOutcomes(outcomes, joint.seen, joint.spans))
        sampler = FactorSampler(replace(target, plots=plots), quadratic, step_sizes, 0)
        position = sampler.step(sampler.init(position), rng)[0].position
        draw, unknowns = target.report(position), target.unknowns(position)
        standardised = draw["knot_values"][:, 0] ** 2 / draw["sigma2"]
        at_plot = unknowns.values[:, -1] @ unknowns.values[:, -1]
        squares = np.square(unknowns.loadings.T / target.loading_sds).mean()
        logs = np.log(draw["sigma2"]).mean(), np.log(draw["tau2"].item())
        draws.append([*logs, draw["range"].mean(), squares, standardised.mean(), at_plot, *draw["beta"][[0, 3]]])
    expected = np.log(2) - special.digamma(5), np.log(4) - special.digamma(5), 3500, 1, 1, 1, 0.2, 0.2
    for values, mean in zip(np.transpose(draws[100:]), expected, strict=True):
        error = float(array_stats.mcse(values[None], method="mean"))
        assert abs(values.mean() - mean) < 4 * error < 0.5 * values.std()
