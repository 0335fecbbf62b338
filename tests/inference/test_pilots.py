"""The pilots that tune Hamiltonian moves."""

import functools
from dataclasses import replace

import numpy as np
import pytest
from arviz_stats.base import array_stats
from scipy.special import logsumexp, softmax

from ppdist.inference.mcmc.tuning.guidance import guide
from ppdist.inference.mcmc.tuning.pilots import run_pilots
from ppdist.inference.modes import Mode
from tests.inference.doubles import Function, StagesInMemory

MODES = np.array([[0.0], [12.0]]) * np.ones(10)


@pytest.mark.parametrize(("fall", "staying"), [(2, 2), (60, 0)])
def test_pilots_leave_a_mode_of_no_mass_and_stay_in_one_that_counts(fall, staying):
    def components(position):
        return [0, -fall] - np.square(position - MODES).sum(axis=1) / 2

    density = Function(lambda at: logsumexp(components(at)), lambda at: softmax(components(at)) @ MODES - at)
    sampler, windows = run_pilots(StagesInMemory(), density, Mode(MODES[0], np.eye(10), 0.0, 0), MODES, 0)
    assert sum(np.mean(window.positions[-1]) > 6 for window in windows[-4:]) == staying
    assert (sampler.width > 3) == bool(staying)  # only then do paths grow to span the gap


BEND = 0.5


def banana(position):
    """Each odd number is standard normal around the square of the one before it."""
    return np.ravel([position[::2], position[1::2] - BEND * position[::2] ** 2], "F")


def banana_gradient(position):
    normals = banana(position)
    return np.ravel([-normals[::2] + 2 * BEND * position[::2] * normals[1::2], -normals[1::2]], "F")


BANANA = Function(lambda position: -np.square(banana(position)).sum() / 2, banana_gradient)


@functools.cache
def guided():
    normal = Mode(np.zeros(6), np.eye(6), 0.0, 0)
    exact, windows = run_pilots(StagesInMemory(), BANANA, normal, [normal.position], 0, keep_visits=True)
    ends = [window.positions[-1] for window in windows[-4:]]
    return guide(StagesInMemory(), exact, [window.visits for window in windows], ends, 0)[0]


@pytest.mark.parametrize("strength", [1.0, 0.7])
def test_guided_moves_have_the_exact_posterior_even_with_a_wrong_force(strength):
    sampler = replace(guided(), force=replace(guided().force, heights=strength * guided().force.heights))
    rng = np.random.default_rng(0)
    state, normals = sampler.init(np.zeros(6)), []
    for _ in range(1500):
        state, _ = sampler.step(state, rng)
        normals.append(banana(state.position))
    for draws in np.hstack([normals, np.square(normals) - 1]).T:
        assert abs(draws.mean()) < 4 * float(array_stats.mcse(draws[None], method="mean")) < 0.5


def test_the_learnt_force_is_the_gradient_that_the_normal_misses():
    sampler = guided()
    positions = np.random.default_rng(1).normal(size=(200, 6))
    positions[:, 1::2] += BEND * positions[:, ::2] ** 2
    normals = sampler.normals_of(positions)
    exact = np.array([*map(banana_gradient, positions)]) @ sampler.exact.root + normals
    errors, sizes = np.linalg.norm([sampler.force(normals) - exact, exact], axis=2)
    assert np.median(errors) < 0.2 * np.median(sizes)
