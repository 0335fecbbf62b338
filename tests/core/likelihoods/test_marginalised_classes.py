"""The marginalised likelihood of a class, against a fine grid."""

import numpy as np
import pytest
from hypothesis import example, given
from hypothesis import strategies as st
from scipy import special

from ppdist.core.likelihoods import marginalised_classes


@given(st.integers(0, 2), st.lists(st.tuples(st.floats(-10, 10), st.floats(0, 20)), min_size=2, max_size=2))
@example(1, [(-9.0, 0.0), (9.0, 0.0)])
@example(2, [(3.0, 23.9), (-2.0, 0.01)])
def test_the_marginalised_likelihood_of_a_class(observed, predictors):
    mean, sd = np.transpose(predictors)
    z = np.linspace(-8, 8, 481)
    logs = special.log_softmax(np.broadcast_arrays(0, mean[0] + sd[0] * z[:, None], mean[1] + sd[1] * z), axis=0)
    terms = logs[observed] + special.log_softmax(-(z[:, None] ** 2 + z**2) / 2)
    weights = special.softmax(terms).ravel()
    shares = np.exp(logs[1:]).reshape(2, -1)
    scores = (np.array([[1], [2]]) == observed) - shares
    expected = np.diag(shares @ weights) - (shares * weights) @ shares.T - np.cov(scores, aweights=weights, ddof=0)

    slope = np.empty((2, 1))
    curvature = np.zeros((2, 2, 1))
    mean, sd = mean[:, None].copy(), sd[:, None].copy()
    (value,) = marginalised_classes.expand(
        marginalised_classes.table(), mean, sd, np.array([observed]), slope, curvature
    )
    assert value == pytest.approx(special.logsumexp(terms), abs=3e-5)
    np.testing.assert_allclose(slope[:, 0], scores @ weights, atol=2e-4)
    np.testing.assert_allclose(curvature[..., 0], np.tril(expected), atol=3e-3)
