"""Vecchia's factor, against a dense oracle."""

import numpy as np
from hypothesis import given
from hypothesis import strategies as st

from ppdist.core.linalg import neighbours
from ppdist.core.linalg.vecchia import Sets, Vecchia
from tests import oracles
from tests.core.linalg.cases import SEEDS, SIZES, assert_factor, crowded, tapered


@given(SIZES, st.integers(1, 9), SEEDS)
def test_vecchias_factor(count, wanted, seed):
    matrix, _ = tapered(count, seed)
    rows = np.arange(count)
    sets = Sets.of(np.column_stack([neighbours.nearest_earlier(crowded(count, seed), rows, wanted), rows]), count)
    pairs = sets.pairs
    assert_factor(
        lambda entries: Vecchia.of(sets, entries), pairs, matrix, lambda dense: oracles.vecchia(dense, sets.members)
    )
    expected = np.linalg.inv(oracles.vecchia(matrix, sets.members))[pairs.first, pairs.second]
    np.testing.assert_allclose(Vecchia.of(sets, matrix[pairs.first, pairs.second]).precisions(), expected, atol=1e-10)
