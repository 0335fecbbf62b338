"""The distribution, independence and stratification of the hashed noise."""

import numpy as np
from scipy import stats
from scipy.special import ndtri

from ppdist.core.draws import noise


def normals(sites, draws, seed=1, use=noise.PROCESS):
    """Return the (sites, draws) noise of the sites with these keys."""
    values = np.zeros((len(sites), draws), "float32")
    noise.add_noise(values, np.ones_like(values), np.asarray(sites, "uint64"), noise.stream_of(seed, use))
    return values


def test_noise_has_the_normal_tails():
    values = np.sort(normals(range(8000), 256), axis=None)
    for share in (1e-4, 1e-3, 0.025, 0.5, 0.975, 0.999, 0.9999):
        error = np.sqrt(share * (1 - share) / len(values))
        assert abs(np.searchsorted(values, ndtri(share)) / len(values) - share) < 4 * error


def test_uses_of_one_seed_are_independent():
    first, second = (normals(range(2000), 100, use=use) for use in (noise.PROCESS, noise.NUGGET))
    assert abs(np.mean(first * second)) < 4 / np.sqrt(first.size)
    assert abs(np.mean(first**2 * second**2) - 1) < 4 * np.sqrt(8 / first.size)


def test_noise_depends_only_on_seed_site_and_draw():
    whole = normals(range(50), 101)
    np.testing.assert_allclose(normals([31, 7], 37), whole[[31, 7], :37], atol=1e-6)
    assert np.abs(normals(range(50), 101, seed=2) - whole).mean() > 1


def test_within_a_draw_pixels_are_independent_normals():
    rows, columns = np.divmod(np.arange(40_000, dtype="uint64"), 200)
    values = normals(rows << np.uint64(32) | columns, 500)
    for draw in (0, 1, 2, 255, 499):
        image = values[:, draw].reshape(200, 200)
        assert stats.kstest(image.ravel(), "norm").pvalue > 1e-4
        for product in (image[1:] * image[:-1], image[:, 1:] * image[:, :-1]):
            assert abs(product.mean()) < 4 / np.sqrt(product.size)


def test_over_draws_a_site_is_stratified_and_a_sum_of_sites_keeps_its_variance():
    values = normals(range(10_000), 500)
    assert values.mean(axis=1).std() < 0.1 / np.sqrt(500)
    spreads = values.reshape(100, 100, 500).sum(axis=1).std(axis=1) / 10
    assert abs(spreads.mean() - 1) < 0.02
    assert spreads.std() < 1.6 / np.sqrt(2 * 500)
