import jax
import jax.numpy as jnp
import numpy as np
import pytest
from scipy import stats

from mixzoo.models import DirichletWeights, Poisson
from mixzoo.models.core.prior import log_prior
from mixzoo.models.numerics.draws import categorical, log_dirichlet, log_gamma

KEY = jax.random.key(0)
SIMULATE = jax.jit(Poisson().simulate)


@pytest.mark.parametrize("float64", [True, False])
@pytest.mark.parametrize("shape", [1e-3, 0.3, 1.0, 2.5, 1e4])
def test_gamma_draws_have_the_exact_distribution(shape, float64):
    with jax.enable_x64(float64):
        draws = np.asarray(jax.jit(log_gamma)(KEY, jnp.full(200_000, shape)), dtype=float)
    assert stats.kstest(draws, stats.loggamma(shape).cdf).pvalue > 1e-4


def test_an_invalid_gamma_shape_gives_nan_and_ends():
    assert np.isnan(log_gamma(KEY, jnp.array([0.0, -1.0, jnp.nan, jnp.inf]))).all()


def test_sparse_dirichlet_draws_stay_finite_and_at_the_corners_in_float32():
    draws = log_dirichlet(KEY, jnp.full((5000, 20), 1e-3))
    assert np.exp(draws).max(axis=1).min() > 0.3
    prior = DirichletWeights(20, 1e-3).expand()
    assert np.isfinite(jax.vmap(lambda row: log_prior(prior, {"log_weights": row}))(draws)).all()


@pytest.mark.parametrize("padding", [1, 100])
def test_categorical_never_picks_an_index_without_mass(padding):
    mass = jnp.pad(jnp.array([0.3, 0.0, 0.7 - 1e-6]), padding)
    picks = [categorical(mass, u) for u in (0.0, 0.3001, 1 - 2.0**-24, 1.0)]
    assert [int(pick) - padding for pick in picks] == [0, 2, 2, 2]


@pytest.mark.parametrize("rate", [3.0, 2e3, 1e7, 5e9])
@pytest.mark.usefixtures("x64")
def test_poisson_draws_keep_their_distribution_at_large_rates(rate):
    labels = jnp.zeros(100_000, dtype=int)
    draws = np.asarray(SIMULATE(KEY, {"rates": jnp.array([[rate]])}, labels, None))[:, 0]
    jitter = np.random.default_rng(0).uniform(size=len(draws))
    uniform = stats.poisson.cdf(draws, rate) - jitter * stats.poisson.pmf(draws, rate)
    assert stats.kstest(uniform, "uniform").pvalue > 1e-4
