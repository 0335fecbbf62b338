"""Interpolation over a square of pixels."""

import numpy as np

from ppdist.core.functions import chebyshev


def test_expansion_reproduces_a_polynomial():
    def surface(rows, columns):
        return np.stack([(rows - 3) ** 7 * columns / 1e8, columns**2 - rows], axis=-1)

    nodes = chebyshev.nodes(0, 15, chebyshev.ORDER)
    rows, columns = np.nonzero(np.random.default_rng(0).random((16, 16)) < 0.4)
    out = np.empty((len(rows), 2))
    weights = chebyshev.lagrange_weights(nodes, np.arange(16))
    chebyshev.expand(surface(*np.meshgrid(nodes, nodes)), weights, rows, columns, out)
    np.testing.assert_allclose(out, surface(rows, columns), atol=1e-10)
