"""The charts in which Hamiltonian moves go: their inverses, their volumes, and chains through them."""

import numpy as np
import pytest
from scipy import stats
from scipy.special import logsumexp, softmax

from ppdist.inference.mcmc.conditional_scores import ConditionalScores
from ppdist.inference.mcmc.normal_scores import NormalScores
from ppdist.inference.mcmc.split_hamiltonian import SplitHamiltonian
from ppdist.inference.registry import target_of
from ppdist.inference.targets.chart import Chart
from ppdist.inference.targets.variance_shares import MatrixShares, VarianceShares
from tests import oracles
from tests.inference.doubles import Function
from tests.making import make_outcomes, prepared

THREE = ["height ~ elev", "girth ~ elev", "depth ~ 1"]
OPTIONS = [{"nugget": nugget, "independent": alone} for nugget in ("diagonal", "full") for alone in (False, True)]
OPTIONS += [{"process": "nearest"}, {"process": "plain", "priors": {"range": "U(1000,3000)"}}]


def chart_and_positions(count, **options):
    rng = np.random.default_rng(0)
    ready = prepared(THREE, make_outcomes(40).assign(depth=rng.normal(size=40)), knots=5, **options)
    target = target_of(ready.model, *ready.parts)
    start = target.start(0.6, 0.3)
    return target.chart, start + rng.normal(0, 0.7, (count, len(start)))


@pytest.mark.parametrize("with_scores", [False, True])
@pytest.mark.parametrize("options", OPTIONS, ids=str)
def test_a_chart_is_one_to_one_and_knows_its_volume(options, with_scores):
    chart, positions = chart_and_positions(80, **options)
    assert type(chart) is (MatrixShares if options == {"nugget": "full", "independent": False} else VarianceShares)
    if with_scores:
        scores = NormalScores.through(chart, positions)
        chart = ConditionalScores.through(scores, *scores.carried(positions, positions.mean(axis=0) - positions))
    points = chart.points(positions)
    np.testing.assert_allclose(chart.positions(points)[0], positions, atol=1e-9)
    gaps = [np.linalg.slogdet(local.jacobian)[1] - local.log_volume for local in map(chart.around, points[:10])]
    assert np.ptp(gaps) < 1e-3


def test_scores_take_the_skew_out():
    chart, positions = chart_and_positions(2000)
    skewed = chart.blocks[0, 0]
    positions[:, skewed] = np.random.default_rng(1).gamma(2, 0.3, len(positions)) - 2
    scores = NormalScores.through(chart, positions).points(positions)[:, skewed]
    assert stats.kstest(scores, "norm").statistic < 0.04 < stats.kstest(stats.zscore(positions[:, skewed]), "norm")[0]


@pytest.mark.parametrize("nugget", ["diagonal", "full"])
def test_a_chain_through_a_chart_keeps_a_known_density(nugget):
    chart, positions = chart_and_positions(200, nugget=nugget)
    centre = positions.mean(axis=0)
    sd = 0.3
    density = Function(lambda at: -np.square(at - centre).sum() / 2 / sd**2, lambda at: (centre - at) / sd**2)
    sampler = SplitHamiltonian(density, centre, sd * np.eye(len(centre)), step_size=0.35, width=1.0)
    sampler = sampler.in_chart(NormalScores.through(chart, centre + (positions - centre) * sd / 0.7))
    rng = np.random.default_rng(2)
    state = sampler.init(centre)
    draws = []
    for _ in range(500):
        state = sampler.step(state, rng)[0]
        draws.append((state.position - centre) / sd)
    # About half of the draws are effective, so a mean has a standard error of 0.065, and the whole variance of 0.025.
    assert np.abs(np.mean(draws, axis=0)).max() < 0.25
    assert np.var(draws) == pytest.approx(1, abs=0.1)


class OneBlock(Chart):
    blocks = np.array([[0, 1]])


def test_jumps_give_a_plateau_behind_a_valley_its_share_of_the_draws():
    means = np.array([[0, 0, 0], [-16, -2, 0]])
    sds = np.array([[1, 1, 1], [2, 1.5, 1]])

    def components(position):
        return np.log([0.9, 0.1]) - (np.log(sds) + np.square((position - means) / sds) / 2).sum(axis=1)

    density = Function(
        lambda at: logsumexp(components(at)), lambda at: softmax(components(at)) @ ((means - at) / sds**2)
    )
    # The chart is steeper on the plateau's side, so that a wrong volume would show.
    chart = NormalScores(OneBlock(), np.array([2.0, 2.0]), np.array([[2.5] * 2] + [[1.0] * 2] * 5))
    sampler = SplitHamiltonian(density, np.zeros(3), np.eye(3), step_size=0.8, width=1.0, chart=chart)
    rng = np.random.default_rng(0)
    state = sampler.init(np.zeros(3))
    is_on_plateau = []
    for _ in range(1500):
        state = sampler.step(state, rng)[0]
        is_on_plateau.append([state.position[0] < -6])
    assert np.abs(np.diff(np.ravel(is_on_plateau))).sum() > 30
    assert oracles.geweke_scores(np.array(is_on_plateau, float), [[0.1]]) < 4


def test_conditional_scores_straighten_a_bent_ridge_whose_width_changes():
    shares, normals, other = np.random.default_rng(0).standard_normal((3, 400))
    sds = 0.3 * np.exp(np.tanh(shares) / 2)
    points = np.column_stack([np.logaddexp(0, 2 * shares) / 2 + sds * normals, shares, other])
    chart = ConditionalScores.through(OneBlock(), points, np.column_stack([-normals / sds, 0 * shares, -other]))
    assert np.std(chart.points(points)[:, 0] - normals) < 0.15
