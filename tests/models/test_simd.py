import numba
import numpy as np

from mixzoo.models.numerics.simd import exp, load, log, starts, store


@numba.njit
def exp_and_log(x, y):
    for first in starts(np.uint64(0), np.uint64(len(x))):
        store(x, first, exp(load(x, first)))
        store(y, first, log(load(y, first)))


def test_the_vector_exponential_and_logarithm_are_numpys():
    x = np.append(-np.geomspace(1e-12, 699, 4093), [0, -800, -np.inf])
    y = np.append(np.geomspace(1e-300, 1e300, 2048), np.linspace(0.5, 2, 2048))
    expected = np.exp(x), np.log(y)
    exp_and_log(x, y)
    np.testing.assert_allclose(x, expected[0], rtol=1e-13)
    np.testing.assert_allclose(y, expected[1], rtol=1e-14)
