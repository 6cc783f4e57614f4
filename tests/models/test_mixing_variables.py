"""The variables that turn one distribution into another, and Newton's proposal."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from scipy import integrate, special, stats
from zoo import at_once

from mixzoo.inference.engine.keys import quick_key
from mixzoo.models.numerics import gamma_mixing, newton, polya_gamma
from mixzoo.models.numerics.backend import on_host

pytestmark = pytest.mark.usefixtures("x64")
WORDS = np.array([1, 2], np.uint32)
TILTS = np.array([0.0, -1.0, 3.1, 3.2, 12.0, -300.0])  # the envelope changes at 3.125


def jacobi_density(x, tilt):
    """Of PG(1, tilt), by its alternating series."""
    odd = 2 * np.arange(200) + 1
    terms = (-1) ** np.arange(200) * odd * np.exp(-(odd**2) / (8 * x) - tilt**2 * x / 2)
    return np.cosh(tilt / 2) * terms.sum() / np.sqrt(2 * np.pi * x**3)


@pytest.mark.every_run
def test_polya_gamma_draws_have_the_laplace_transform_and_the_quantiles_of_the_law():
    count = 100_000
    trials = np.repeat([[1], [3]], len(TILTS) * count, axis=1).ravel().astype(float)
    tilts = np.tile(np.repeat(TILTS, count), 2)
    draws = at_once(lambda: polya_gamma.draw(quick_key(WORDS), trials, tilts)).reshape(2, -1, count)
    for size, own in zip((1, 3), draws, strict=True):
        for tilt, sample in zip(TILTS, own, strict=True):
            with on_host():
                mean = polya_gamma.mean(size, tilt)
            assert abs(sample.mean() - mean) < 4.5 * stats.sem(sample)
            root = np.sqrt(tilt**2 / 4 + 1 / (2 * mean))
            transformed = np.exp(-sample / mean)
            expected = (np.cosh(tilt / 2) / np.cosh(root)) ** size
            assert abs(transformed.mean() - expected) < 4.5 * stats.sem(transformed)
    for tilt, sample in zip(TILTS[:5], draws[0], strict=False):
        for share in (0.01, 0.2, 0.5, 0.8, 0.99):
            below = integrate.quad(jacobi_density, 0, np.quantile(sample, share), (tilt,))[0]
            assert abs(below - share) < 4.5 * (share * (1 - share) / count) ** 0.5


def test_no_trials_give_a_polya_gamma_of_zero_and_a_tilt_that_is_not_finite_ends():
    found = at_once(
        lambda: polya_gamma.draw(quick_key(WORDS), np.array([0.0, 1.0]), np.array([1.0, np.nan]))
    )
    np.testing.assert_array_equal(found, [0, np.nan])


@pytest.mark.parametrize(
    ("shape", "power", "rate"), [(0.01, 5.0, 3.0), (2.0, 0.0, 10.0), (1e3, 1e4, 9e3)]
)
def test_the_gamma_integral_and_its_slopes_are_scipys(shape, power, rate):
    def exact(shape):
        rising = special.gammaln(shape + power) - special.gammaln(shape) - power * np.log(shape)
        return rising - (shape + power) * np.log1p(rate / shape)

    def of_log(log_shape):
        return gamma_mixing.log_mean(jnp.exp(log_shape), power, rate)

    with on_host():
        assert gamma_mixing.log_mean(shape, power, rate) == pytest.approx(exact(shape), rel=1e-11)
        found = gamma_mixing.slopes(shape, power, rate)
    slope = jax.grad(of_log)
    expected = at_once(lambda: (slope(np.log(shape)), jax.grad(slope)(np.log(shape))))
    np.testing.assert_allclose(found, expected, rtol=1e-7)


def test_the_gamma_integral_keeps_its_digits_as_the_shape_grows():
    """Its excess over the Poisson's is ((power - rate)² - power) / (2 shape)."""
    with on_host():
        excess = gamma_mixing.log_mean(1e10, 4.0, 3.0) + 3
        slope = gamma_mixing.slopes(1e10, 4.0, 3.0)[0]
    np.testing.assert_allclose([excess, -slope], -1.5e-10, rtol=1e-3)


@pytest.mark.every_run
def test_newtons_proposal_leaves_a_far_start_and_then_samples_exactly():
    """The logarithm of a Gamma(3, 2), from far on either side."""

    def at(point):
        pull = 2 * jnp.exp(point)
        return newton.Quadratic(point, (3 * point - pull)[:, 0], 3 - pull, pull[:, None] + 0.3)

    def step(point, rng_key):
        return newton.metropolis(rng_key, at(point), lambda moved: (at(moved), None))[0], None

    start = np.repeat([[-12.0], [12.0]], 5000, axis=0)
    ends = at_once(lambda: jax.lax.scan(step, start, jax.random.split(quick_key(WORDS), 200))[0])
    assert stats.kstest(np.exp(ends[:, 0]), stats.gamma(3, scale=0.5).cdf).pvalue > 1e-4
