"""A change that is not meant to move any result moves none.

A sampler can magnify a difference in the last bit into other draws. So the results must agree up to rounding only with
the processor and the libraries that recorded them, and elsewhere within their Monte Carlo error. To compare closely on
your own machine, run `python -m tests.pinned.record` before your change.
"""

import numpy as np
import pytest

from tests.pinned import cases, record


def assert_same_distribution(found, expected):
    """With 100 correlated draws, a median may move by its interval's width, and a mean of 20 draws by an SD or so."""
    for key in (key for key in expected if key.startswith("draws/")):
        low, median, high = np.quantile(expected[key], [0.025, 0.5, 0.975], axis=(0, 1))
        assert (np.abs(np.median(found[key], axis=(0, 1)) - median) <= high - low).all(), key
    for key in ("sites", "map"):
        mean, sd = expected[key][:2]
        assert np.nanmedian(np.abs(found[key][0] - mean) / sd) < 1, key


@pytest.mark.thorough
@pytest.mark.parametrize("name", cases.NAMES)
def test_seeded_results_are_as_recorded(name, client):
    found = cases.results(name, client)
    expected, arithmetic = record.recorded(name)
    assert {key: values.shape for key, values in found.items()} == {key: each.shape for key, each in expected.items()}
    if arithmetic != record.arithmetic():
        assert_same_distribution(found, expected)
        return
    for key, values in expected.items():
        np.testing.assert_allclose(found[key], values, rtol=1e-4, atol=1e-5 * np.nanmax(np.abs(values)), err_msg=key)
