import numpy as np
from hypothesis import given
from hypothesis import strategies as st
from scipy.spatial.distance import cdist

from ppdist.core.linalg.nearest import Leaves


@given(st.integers(1, 11), st.integers(1, 700), st.booleans(), st.integers(0, 100))
def test_distances_are_those_of_brute_force(axes, count, has_ties, seed):
    rng = np.random.default_rng(seed)
    reference, queries = (rng.standard_t(3, (axes, n)) * rng.random((axes, 1)) for n in (count, 50))
    if has_ties:
        reference, queries = reference.round(), queries.round()
    expected = cdist(queries.T, reference.T).min(axis=1)
    np.testing.assert_allclose(Leaves.of(reference).distances(queries), expected, rtol=1e-5, atol=1e-5)


def test_a_gap_stays_a_gap_and_a_huge_value_is_infinitely_far():
    found = Leaves.of(np.zeros((2, 3))).distances(np.array([[np.nan, 1e30, 3], [0, 0, 4]]))
    np.testing.assert_array_equal(found, [np.nan, np.inf, 5])
