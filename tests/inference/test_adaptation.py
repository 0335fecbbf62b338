import numpy as np
import pytest

from ppdist.cluster import runner
from ppdist.inference.mcmc import adaptation
from ppdist.inference.targets.gaussian import Evaluation
from ppdist.io.files.location import Location
from ppdist.io.stores.store import Store
from ppdist.jobs.fitting import importance

ARM = 0.05


def normal(position):
    return Evaluation(position, -0.5 * float(position @ position), dict)


def with_arm(position):
    """A standard normal, and a thin arm that reaches 12 SDs out and holds a twentieth of the mass."""
    scales = np.array([1, 0.4, 3])
    arm = np.log(ARM / (1 - ARM) / scales.prod()) - 0.5 * np.sum(((position - [0, 1.5, 6]) / scales) ** 2)
    return Evaluation(position, float(np.logaddexp(normal(position).log_density, arm)), dict)


def tune(folder, density, seed):
    def height(position):
        return density(position).log_density

    with Store(Location.of(folder) / "fit.zarr").hold() as store:
        return importance.sample(runner.Here(), store, height, [adaptation.search(height, np.full(3, -0.5))], seed)


def test_a_normal_posterior_is_tuned_early(tmp_path):
    assert tune(tmp_path, normal, 0).rounds == 2


@pytest.mark.parametrize("seed", range(4))
def test_an_arm_is_found_and_gets_its_mass(tmp_path, seed):
    proposal = (sampled := tune(tmp_path, with_arm, seed)).proposal()
    rng, current, beyond = np.random.default_rng(seed), with_arm(np.zeros(3)), []
    for _ in range(6000):
        current = proposal.move(with_arm, current, rng)[0]
        beyond.append(current.position[2] > 6)
    assert sampled.rounds == adaptation.ROUNDS
    assert np.mean(beyond) == pytest.approx(ARM / 2, abs=4.5 * np.sqrt(ARM / 2 / 1500))  # at an ESS of a quarter


def test_each_point_is_weighed_against_the_average_of_all_rounds_proposals(tmp_path):
    sampled = tune(tmp_path, with_arm, 0)
    average = np.mean([np.exp(each.log_density(sampled.points)) for each in sampled.proposals], axis=0)
    weights = np.exp([with_arm(point).log_density for point in sampled.points]) / average
    np.testing.assert_allclose(sampled.weights, weights / weights.sum(), rtol=1e-9, atol=1e-300)
