import jax
import numpy as np
import pytest
from scipy import stats

from mixzoo.inference.engine.keys import quick_key

pytestmark = pytest.mark.usefixtures("x64")


def test_the_bits_are_those_of_splitmix64():
    """The first outputs of Vigna's reference code for the seed 1234567."""
    bits = jax.random.bits(quick_key(np.array([0, 1234567], np.uint32)), (3,), np.uint64)
    assert bits.tolist() == [6457827717110365317, 3203168211198807973, 9817491932198370423]


def test_the_draws_of_related_keys_are_independent():
    def draws(step):
        keys = jax.random.split(jax.random.fold_in(quick_key(np.zeros(2, np.uint32)), step), 3)
        return jax.vmap(lambda key: jax.random.uniform(key, (2,)))(keys).ravel()

    uniforms = np.asarray(jax.vmap(draws)(np.arange(200_000))).reshape(-1, 12)
    cells = (uniforms < 0.5) @ 2 ** np.arange(12)
    assert stats.chisquare(np.bincount(cells)).pvalue > 1e-4
    assert stats.kstest(uniforms.ravel(), "uniform").pvalue > 1e-4
