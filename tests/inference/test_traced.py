"""Rows that JAX traces, and mixtures inside a user's own NumPyro model."""

import jax
import jax.numpy as jnp
import numpy as np
import numpyro
import numpyro.distributions as dist
import pytest
from numpyro import handlers
from numpyro.infer import AIES, HMC, MCMC, NUTS, SA, HMCGibbs, Predictive
from numpyro.infer.util import log_density
from zoo import CASES, assert_mean, at_once, blanked, cells

from mixzoo.inference import ConjugateGibbs, Metropolis, conjugate_gibbs_fn, fit, methods, register
from mixzoo.models import (
    LDA,
    Binomial,
    Categorical,
    DirichletWeights,
    GaussianMixture,
    Mixture,
    PoissonMixture,
)

pytestmark = pytest.mark.in_numpyro

KEY = jax.random.key(0)
ANSWERS = np.repeat([1.0, 2.0, 3.0], [70, 20, 10])[:, None]
COUNTS = np.random.default_rng(0).poisson(np.repeat([3.0, 30.0], [60, 40]))
FINITE = PoissonMixture(2, prior_shape=2.0, prior_rate=0.1)


def one_class(*levels):
    return Mixture(Categorical(levels=levels), DirichletWeights(1))


def traced_run(kernel, x, num_samples=2000):
    mcmc = MCMC(
        kernel, num_warmup=200, num_samples=num_samples, jit_model_args=True, progress_bar=False
    )
    mcmc.run(KEY, x)
    return mcmc


def densities(model, x):
    """The log density at one draw of the sites, with the rows on the host and traced."""

    def density(rows):
        return log_density(handlers.seed(model, 0), (rows,), {}, {})[0]

    return at_once(lambda: density(x)), jax.jit(density)(x)


@pytest.mark.parametrize("kernel", cells([ConjugateGibbs, NUTS], often=[(ConjugateGibbs,)]))
def test_traced_levels_give_the_exact_posterior_with_a_missing_cell_too(kernel):
    x = np.vstack([ANSWERS, [np.nan]])
    probs = traced_run(kernel(one_class([1, 2, 3])), x).get_samples(True)["level_probs"]
    for level, count in enumerate([70, 20, 10]):
        assert_mean(probs[..., 0, level], (count + 1) / 103)


@pytest.mark.slow
def test_our_kernels_refuse_traced_rows_whose_missing_cells_set_shapes(faithful):
    with pytest.raises(ValueError, match=r"missing cells.*Leave jit_model_args off"):
        traced_run(ConjugateGibbs(GaussianMixture(2)), blanked(faithful, 0.05))


@pytest.mark.usefixtures("x64")
@pytest.mark.parametrize(
    "name",
    cells(
        [
            name
            for name, case in CASES.items()
            if not (case.family.inputs.textual or case.num_given)
        ],
        quick=[("poisson",)],
    ),
)
@pytest.mark.unoptimised
def test_the_program_scores_traced_rows_with_missing_cells_as_it_does_on_the_host(name):
    x = blanked(CASES[name].rows(np.random.default_rng(0), 12), 0.2)
    on_host, traced = densities(Mixture(CASES[name].family, DirichletWeights(2)), x)
    assert np.isfinite(on_host)
    assert traced == pytest.approx(on_host, rel=1e-9)


@pytest.mark.usefixtures("x64")
def test_default_priors_of_traced_rows_come_from_the_cells_that_are_there():
    on_host, traced = densities(PoissonMixture(2), blanked(COUNTS[:, None], 0.2))
    assert traced == pytest.approx(on_host, rel=1e-9)


@pytest.mark.parametrize(
    ("model", "cell"), [(one_class([1, 2, 3]), 0.0), (one_class(4), 4.0), (FINITE, 2.5)]
)
def test_a_traced_cell_that_the_host_would_refuse_has_no_density(model, cell):
    density = jax.jit(lambda x: log_density(handlers.seed(model, 0), (x,), {}, {})[0])
    assert np.isfinite(density(ANSWERS))
    assert density(jnp.array(ANSWERS).at[0].set(cell)) == -np.inf


@pytest.mark.slow
@pytest.mark.parametrize("cell", [2.5, -1.0, np.nan])
def test_such_a_cell_turns_a_kernels_draws_to_nan(cell):
    kernel = ConjugateGibbs(FINITE)
    state = kernel.init(KEY, 0, None, (COUNTS * 1.0,), {})
    step = jax.jit(lambda x: kernel.sample(state, (x,), {}).z["rates"])
    assert np.isfinite(step(jnp.array(COUNTS * 1.0))).all()
    assert np.isnan(step(jnp.array(COUNTS * 1.0).at[0].set(cell))).all()


def test_rows_are_checked_when_given_is_apart_from_them():
    model = handlers.seed(Mixture(Binomial("x1"), DirichletWeights(2)), 0)
    with pytest.raises(ValueError, match="7 is more than the number of trials"):
        model(np.array([[7.0]]), given=np.array([[5.0]]))


@pytest.mark.slow
@pytest.mark.usefixtures("x64")
def test_what_predictive_simulates_can_be_fed_back():
    levels = ([1, 2, 3], ["no", "yes"], [True, False], [0.1, 2, "3+"])
    probs = np.array([0.0, 0, 1, 0, 1, 1, 0, 0, 0, 1])
    model = Mixture(Categorical(levels=levels, prior_count=0.01 + 1e6 * probs), DirichletWeights(1))
    x = at_once(lambda: Predictive(model, num_samples=1)(KEY, num_rows=4)["obs"][0])
    assert x.tolist() == [[3, 1, 1, 0]] * 4
    on_host, traced = densities(model, x)
    assert np.isfinite(on_host)
    assert traced == pytest.approx(on_host)
    result = fit(one_class(*levels), x, "em")
    np.testing.assert_array_equal(result.params["level_probs"][0].round(6), probs)
    np.testing.assert_allclose(result.log_prob(np.float32([[3, 1, 1, 0]])), 0, atol=1e-6)


@pytest.mark.parametrize(("model", "x"), [(FINITE, COUNTS), (LDA(2), [["tax"], ["team"]])])
def test_a_model_inside_a_plate_is_refused_with_what_to_do(model, x):
    refusal = pytest.raises(ValueError, match=r"inside the plate 'site'.*handlers.scope")
    with refusal, handlers.seed(rng_seed=0), numpyro.plate("site", 3):
        model(x)


@pytest.mark.parametrize("divider", ["/", "_"])
def test_the_conjugate_updates_find_their_sites_under_a_scope(divider):
    update = jax.jit(conjugate_gibbs_fn(FINITE, COUNTS))
    rates = jnp.array([[3.0], [30.0]])
    weights = jnp.array([0.6, 0.4])
    plain = update(KEY, {"rates": rates}, {"weights": weights})
    others = {f"a{divider}weights": weights, "weights": weights[::-1], "rates": 0 * rates}
    scoped = update(KEY, {f"a{divider}rates": rates}, others)
    np.testing.assert_equal(jax.device_get(scoped), {f"a{divider}rates": np.array(plain["rates"])})


@pytest.mark.slow
def test_hmc_gibbs_runs_a_mixture_under_a_scope():
    model = handlers.scope(FINITE, "a")
    kernel = HMCGibbs(NUTS(model), conjugate_gibbs_fn(FINITE, COUNTS), ["a/rates"])
    mcmc = MCMC(kernel, num_warmup=200, num_samples=1000, progress_bar=False)
    mcmc.run(KEY, COUNTS)
    high = mcmc.get_samples(True)["a/rates"].max(axis=(2, 3))
    assert_mean(high, (2 + COUNTS[60:].sum()) / 40.1)


def test_metropolis_names_a_discrete_site():
    def model():
        numpyro.sample("coin", dist.Bernoulli(0.5), infer={"enumerate": "parallel"})

    with pytest.raises(ValueError, match="continuous sites only, and 'coin' is discrete"):
        MCMC(Metropolis(model), num_warmup=1, num_samples=1).run(KEY)


@pytest.fixture
def registry(monkeypatch):
    from mixzoo.inference.mixtures.kind import MixtureKind

    monkeypatch.setattr(MixtureKind, "schemes", dict(MixtureKind.schemes))


def test_an_ensemble_kernel_is_refused_when_it_is_registered():
    with pytest.raises(ValueError, match=r"AIES moves an ensemble.*BarkerMH, HMC or SA"):
        register("aies", AIES)
    assert "aies" not in methods(FINITE)


@pytest.mark.slow
@pytest.mark.usefixtures("registry")
@pytest.mark.filterwarnings("ignore::mixzoo.inference.FitWarning")
@pytest.mark.parametrize("kernel", [HMC, SA])
def test_the_kernels_that_the_refusal_names_do_work(kernel):
    register("other", kernel)
    model = PoissonMixture(1, prior_shape=2.0, prior_rate=0.1)
    rates = fit(model, COUNTS, "other", num_samples=4000).idata["posterior"]["rates"]
    assert_mean(rates[..., 0, 0], (2 + COUNTS.sum()) / 100.1)
