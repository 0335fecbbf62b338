"""The pilots that tune Hamiltonian moves."""

import numpy as np
import pytest
from scipy.special import logsumexp, softmax

from ppdist.inference.mcmc.tuning.pilots import run_pilots
from ppdist.inference.modes import Mode
from ppdist.inference.targets.chart import Chart
from tests.inference.doubles import Function, StagesInMemory

MODES = np.array([[0.0], [12.0]]) * np.ones(10)


@pytest.mark.parametrize(("fall", "staying"), [(2, 2), (60, 0)])
def test_pilots_leave_a_mode_of_no_mass_and_stay_in_one_that_counts(fall, staying):
    def components(position):
        return [0, -fall] - np.square(position - MODES).sum(axis=1) / 2

    density = Function(lambda at: logsumexp(components(at)), lambda at: softmax(components(at)) @ MODES - at)
    sampler, windows = run_pilots(StagesInMemory(), density, Mode(MODES[0], np.eye(10), 0.0, 0), MODES, 0, Chart())
    assert sum(np.mean(window.positions[-1]) > 6 for window in windows[-4:]) == staying
    assert (sampler.width > 3) == bool(staying)  # only then do paths grow to span the gap
