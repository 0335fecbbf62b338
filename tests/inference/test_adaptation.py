import numpy as np
import pytest

from ppdist.inference import adaptation
from ppdist.inference.target import Evaluation

ARM = 0.05


def normal(position):
    return Evaluation(position, -0.5 * float(position @ position), dict)


def with_arm(position):
    """A standard normal, and a thin arm that reaches 12 SDs out and holds a twentieth of the mass."""
    scales = np.array([1, 0.4, 3])
    arm = np.log(ARM / (1 - ARM) / scales.prod()) - 0.5 * np.sum(((position - [0, 1.5, 6]) / scales) ** 2)
    return Evaluation(position, float(np.logaddexp(normal(position).log_density, arm)), dict)


def tune(density, seed):
    def height(position):
        return density(position).log_density

    modes = [adaptation.search(height, np.full(3, -0.5))]
    proposals, batches, tuned = [adaptation.first_proposal(modes)], [], False
    while not tuned:
        numbers = range(len(batches), len(batches) + adaptation.BATCHES)
        batches += [adaptation.explore(height, proposals[-1], seed, number) for number in numbers]
        tuned = adaptation.is_tuned(modes, batches)
        proposals.append((sampled := adaptation.Sampled.of(proposals, batches)).exploring())
    return sampled.proposal(), len(proposals) - 1


def test_a_normal_posterior_is_tuned_early():
    assert tune(normal, 0)[1] == 2


@pytest.mark.parametrize("seed", range(4))
def test_an_arm_is_found_and_gets_its_mass(seed):
    proposal, rounds = tune(with_arm, seed)
    rng, current, beyond = np.random.default_rng(seed), with_arm(np.zeros(3)), []
    for _ in range(6000):
        current = proposal.move(with_arm, current, rng)[0]
        beyond.append(current.position[2] > 6)
    assert rounds == adaptation.ROUNDS
    assert np.mean(beyond) == pytest.approx(ARM / 2, abs=4.5 * np.sqrt(ARM / 2 / 1500))  # at an ESS of a quarter
