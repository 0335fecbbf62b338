"""A change that is not meant to move any result moves none, beyond rounding."""

import numpy as np
import pytest

from tests.pinned import cases
from tests.pinned.record import recorded


@pytest.mark.thorough
@pytest.mark.parametrize("name", cases.NAMES)
def test_seeded_results_are_as_recorded(name, client):
    found = cases.results(name, client)
    expected = {
        key.removeprefix(f"{name}/"): values for key, values in recorded().items() if key.startswith(f"{name}/")
    }
    assert found.keys() == expected.keys()
    for key, values in expected.items():
        np.testing.assert_allclose(found[key], values, rtol=1e-4, atol=1e-5 * np.nanmax(np.abs(values)), err_msg=key)
