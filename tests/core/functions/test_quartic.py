import numpy as np

from ppdist.core.functions import quartic


def test_squares_of_any_size_reproduce_a_quartic_at_any_pixels():
    rng = np.random.default_rng(0)
    coefficients = rng.normal(size=(5, 5, 2))

    def polynomial(rows, columns):
        return np.polynomial.polynomial.polyval2d(rows / 32, columns / 32, coefficients)

    numbers = np.arange(33 * 33, dtype=np.int32).reshape(33, 33)
    values = np.ascontiguousarray(polynomial(*np.divmod(numbers.ravel(), 33)).T)
    sides = np.array([[16, 16, 8, 0], [16, 16, 0, 8], [8, 8, 16, 16], [0, 8, 16, 16]], np.int16)
    rows, columns = np.nonzero(rng.random((32, 32)) < 0.7)
    found = quartic.expand(values, numbers, sides, quartic.weights(values.dtype), rows, columns)
    np.testing.assert_allclose(found, polynomial(rows, columns), atol=1e-10)
