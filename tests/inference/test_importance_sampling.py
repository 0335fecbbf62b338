"""Adaptive importance sampling, on densities whose mass is known."""

import numpy as np
import pytest

from ppdist.inference import importance_sampling
from ppdist.inference.importance_sampling import sample_for_draws, sample_for_proposal
from ppdist.inference.mcmc.metropolis import IndependenceMetropolis
from ppdist.inference.modes import find_mode
from tests.inference.doubles import Function, StagesInMemory

ARM = 0.05
BENT_SIZE = 7


def normal(position):
    return -0.5 * float(position @ position)


def with_arm(position):
    """A standard normal, and a thin arm that reaches 12 SDs out and holds a twentieth of the mass."""
    scales = np.array([1, 0.4, 3])
    arm = np.log(ARM / (1 - ARM) / scales.prod()) - 0.5 * np.sum(((position - [0, 1.5, 6]) / scales) ** 2)
    return np.logaddexp(normal(position), arm)


def sample_of(log_density, seed):
    density = Function(log_density)
    return sample_for_proposal(StagesInMemory(), density, [find_mode(density, np.full(3, -0.5))], seed)


def bent_sample(bend, seed=0, sample=sample_for_proposal):
    """Sample standard normals, three of which are shifted by the square of another. That leaves the mass as it is."""

    def log_density(position):
        normals = position.copy()
        normals[1:6:2] -= bend * position[0:5:2] ** 2
        return normal(normals)

    density = Function(log_density)
    return sample(StagesInMemory(), density, [find_mode(density, np.full(BENT_SIZE, 0.1))], seed)


def test_a_normal_posterior_is_tuned_early():
    assert sample_of(normal, 0).rounds == 2
    assert bent_sample(0).rounds == 2


@pytest.mark.parametrize("seed", range(4))
def test_an_arm_is_found_and_gets_its_mass(seed):
    sample = sample_of(with_arm, seed)
    sampler = IndependenceMetropolis(Function(with_arm), [sample.posterior_proposal()])
    rng = np.random.default_rng(seed)
    state = sampler.init(np.zeros(3))
    beyond = []
    for _ in range(6000):
        state, _ = sampler.step(state, rng)
        beyond.append(state.position[2] > 6)
    assert sample.rounds == importance_sampling.ROUNDS
    assert np.mean(beyond) == pytest.approx(ARM / 2, abs=4.5 * np.sqrt(ARM / 2 / 1500))  # at an ESS of a quarter


def test_each_point_is_weighed_against_the_average_of_all_rounds_proposals():
    sample = sample_of(with_arm, 0)
    average = np.mean([np.exp(proposal.log_density(sample.points)) for proposal in sample.proposals], axis=0)
    weights = np.exp([with_arm(point) for point in sample.points]) / average
    np.testing.assert_allclose(sample.weights, weights / weights.sum(), rtol=1e-9, atol=1e-300)


def test_a_bent_posterior_is_explored_until_its_points_are_worth_hundreds():
    sample = bent_sample(1.2)
    assert sample.rounds > importance_sampling.ROUNDS
    assert len(sample.points) <= importance_sampling.typical_evaluations(BENT_SIZE)
    assert 1 / (sample.weights @ sample.weights) > 300


def test_the_mass_is_not_underrated():
    """Each estimate has an SD of 0.04. Weights against all rounds' proposals would give 0.2 too little."""
    masses = [bent_sample(0.3, seed, sample_for_draws).log_mass for seed in range(2)]
    assert np.mean(masses) == pytest.approx(BENT_SIZE / 2 * np.log(2 * np.pi), abs=0.11)
