import numpy as np
import pytest

from ppdist.cluster import runner
from ppdist.inference.mcmc import adaptation
from ppdist.io.files.location import Location
from ppdist.io.stores.store import Store
from ppdist.jobs.fitting import importance

SIZE = 7


def sampled(folder, bend, seed=0, **options):
    """Of standard normals, three of which are shifted by the square of another. That leaves the mass as it is."""

    def height(position):
        normals = position.copy()
        normals[1:6:2] -= bend * position[0:5:2] ** 2
        return -0.5 * float(normals @ normals)

    with Store(Location.of(folder) / "fit.zarr").hold() as store:
        modes = [adaptation.search(height, np.full(SIZE, 0.1))]
        return importance.sample(runner.Here(), store, height, modes, seed, **options)


def test_a_bent_posterior_is_explored_until_its_points_are_worth_hundreds(tmp_path):
    found = sampled(tmp_path, 1.2)
    assert found.rounds > adaptation.ROUNDS
    assert len(found.points) <= adaptation.typical_evaluations(SIZE)
    assert 1 / (found.weights @ found.weights) > 300


def test_a_normal_posterior_gets_no_spare_rounds(tmp_path):
    assert sampled(tmp_path, 0).rounds == 2


def test_the_mass_is_not_underrated(tmp_path):
    """Each estimate has an SD of 0.04. Weights against all rounds' proposals would give 0.2 too little."""
    masses = [sampled(tmp_path / str(seed), 0.3, seed, closing=True).log_mass for seed in range(2)]
    assert np.mean(masses) == pytest.approx(SIZE / 2 * np.log(2 * np.pi), abs=0.11)
