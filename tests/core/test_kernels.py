import numba
import numpy as np
from hypothesis import given
from hypothesis import strategies as st
from scipy.spatial.distance import cdist

from ppdist.core.draws import moments
from ppdist.core.functions import chebyshev, correlation
from ppdist.core.jit import jit


@given(st.sampled_from([2, 3]), st.integers(1, 70), st.floats(-9, 4))
def test_exponential_matches_numpy(axes, count, log_phi):
    rng = np.random.default_rng(count)
    knots, sites = 7e6 + 1000 * rng.random((axes, 5)), 7e6 + 1000 * rng.random((axes, count))
    sites[:, 0] = knots[:, 0]
    out = np.empty((5, count))
    correlation.isotropic(correlation.EXPONENTIAL, np.empty((0, 0)), knots, sites, 10**log_phi, out)
    np.testing.assert_allclose(out, np.exp(-(10**log_phi) * cdist(knots.T, sites.T)), rtol=1e-13, atol=1e-26)
    assert out[0, 0] == 1


@given(st.integers(2, 200), st.floats(0, 1e4))
def test_summaries_match_numpy(count, offset):
    draws = np.sort(offset + np.random.default_rng(count).standard_normal((4, count)), axis=1)
    levels = np.array([0.001, 0.025, 0.5, 0.975])
    expected = [draws.mean(axis=1), draws.std(axis=1, ddof=1), *np.quantile(draws, levels, axis=1, method="hazen")]
    np.testing.assert_allclose(moments.summarise_sorted(draws, levels), expected, rtol=1e-9, atol=1e-12)


def test_expansion_reproduces_a_polynomial():
    def surface(rows, columns):
        return np.stack([(rows - 3) ** 7 * columns / 1e8, columns**2 - rows], axis=-1)

    nodes = chebyshev.nodes(0, 15, chebyshev.ORDER)
    rows, columns = np.nonzero(np.random.default_rng(0).random((16, 16)) < 0.4)
    out = np.empty((len(rows), 2))
    weights = chebyshev.lagrange_weights(nodes, np.arange(16))
    chebyshev.expand(surface(*np.meshgrid(nodes, nodes)), weights, rows, columns, out)
    np.testing.assert_allclose(out, surface(rows, columns), atol=1e-10)


def test_a_function_compiles_where_it_cannot_be_cached():
    scope = {}
    exec("def double(x): return 2 * x", scope)  # with no source file, Numba has nowhere to put a cache
    compiled = jit(scope["double"])
    assert isinstance(compiled, numba.core.dispatcher.Dispatcher) and compiled(4) == 8
