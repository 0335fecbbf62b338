"""The pilots that tune Hamiltonian moves."""

from types import SimpleNamespace

import numpy as np
import pytest
from scipy.special import logsumexp, softmax

from ppdist.cluster import runner
from ppdist.inference.modes import Mode
from ppdist.inference.targets.marginal import Slice
from ppdist.io.files.location import Location
from ppdist.io.stores.store import Store
from ppdist.jobs.fitting import tuning

SUMMITS = np.array([[0.0], [12.0]]) * np.ones(10)


@pytest.mark.parametrize(("fall", "kept"), [(2, 2), (60, 0)])
def test_pilots_leave_a_mode_of_no_mass_and_stay_in_one_that_counts(fall, kept, tmp_path):
    def at(position):
        heights = [0, -fall] - np.square(position - SUMMITS).sum(axis=1) / 2
        return Slice(logsumexp(heights), position, None, lambda: softmax(heights) @ SUMMITS - position)

    best = SimpleNamespace(modes=[Mode(SUMMITS[0], np.eye(10), 0.0, 0)])
    with Store(Location.of(tmp_path) / "fit.zarr").hold() as store:
        surveyed = SimpleNamespace(at=at, approximation=best, summits=SUMMITS)
        mover, flights = tuning._by_pilots(runner.Here(), store, surveyed, 0)
    assert sum(np.mean(flight.positions[-1]) > 6 for flight in flights[-4:]) == kept
    assert (mover.width > 3) == bool(kept)  # only then do paths grow to span the gap
