import jax
import jax.numpy as jnp
import numpy as np
import numpyro.distributions as dist
import pytest
from numpyro.infer import BarkerMH
from scipy import stats
from zoo import FAMILIES, assert_same_posterior, blobs, cells, given_for

from mixzoo.diagnostics import geweke_test, summary
from mixzoo.inference import FitWarning, fit, methods, register
from mixzoo.inference.kernels import ModelKernel
from mixzoo.inference.mixtures.kind import MixtureKind
from mixzoo.inference.mixtures.posterior.ensemble import Ensemble, draws_of
from mixzoo.inference.mixtures.posterior.reference_rows import reference_responsibilities
from mixzoo.inference.mixtures.samplers.gibbs import Gibbs
from mixzoo.inference.results.alignment import align, permute
from mixzoo.inference.results.convergence import chain_statistic
from mixzoo.models import DirichletWeights, FixedWeights, GaussianMixture, Mixture, PoissonMixture


@pytest.mark.every_run
@pytest.mark.exactness("mixtures", method="gibbs")
@pytest.mark.parametrize("family", FAMILIES)
@pytest.mark.unoptimised
def test_gibbs_passes_gewekes_test(family):
    model = Mixture(FAMILIES[family].family, DirichletWeights(2, [0.8, 1.6]))
    result = geweke_test(model, "gibbs", **given_for(family, 5))
    assert result.passed, result.z_scores


class Overcounting(Gibbs):
    """Wrong on purpose: every row counts for 1.1."""

    def after_pass(self, problem, state, totals):
        stats = jax.tree.map(lambda leaf: 1.1 * leaf, totals.stats)
        return super().after_pass(problem, state, totals._replace(stats=stats))


@pytest.mark.parametrize("name", cells(["full", "poisson"], often=[("poisson",)]))
def test_gewekes_test_fails_a_wrong_kernel(name):
    model = Mixture(FAMILIES[name].family, DirichletWeights(2))
    assert not geweke_test(model, ModelKernel(model, Overcounting())).passed


@pytest.mark.parametrize("method", cells(["gibbs", "nuts", "metropolis"], often=[("gibbs",)]))
def test_samplers_agree_with_posteriordb_and_each_other(method, reference):
    data = reference("low_dim_gauss_mix")
    result = fit(GaussianMixture(2), data, method, seed=1)
    sds = np.sqrt(result.idata["posterior"]["covariances"].values).mean(axis=(0, 1)).ravel()
    found = np.array([*result.params["means"].ravel(), *sds, result.params["weights"][0]])
    means = [-2.7335, 2.8698, 1.0281, 1.0238, 0.6215]
    assert (np.abs(found - means) < np.array([0.042, 0.0546, 0.0314, 0.0405, 0.0155]) / 3).all()
    assert_same_posterior(result, fit(GaussianMixture(2), data, "gibbs", seed=2))


@pytest.mark.slow
@pytest.mark.parametrize("covariance", ["full", "tied", "diagonal", "spherical"])
@pytest.mark.parametrize("method", ["nuts", "metropolis"])
def test_samplers_agree_where_the_prior_matters(covariance, method):
    x = blobs(30, 2, 2)[0]
    model = GaussianMixture(2, covariance, prior_dof=9, prior_scatter=9.0, prior_count=0.02)
    assert_same_posterior(fit(model, x, method), fit(model, x, "gibbs"))


@pytest.mark.often
def test_an_asymmetric_proposal_gets_the_hastings_correction():
    def proposal(sites):
        return {"rates": dist.LogNormal(jnp.log(sites["rates"]) + 0.2, 0.6)}

    model = PoissonMixture(1, prior_shape=2.0, prior_rate=1.0)
    row = summary(fit(model, [1, 0, 4], "metropolis", proposal=proposal)).loc["rates[0, x0]"]
    assert abs(row["mean"] - stats.gamma.mean(7, scale=1 / 4)) < 4.5 * row["mcse_mean"]


@pytest.mark.slow
def test_a_proposal_sees_the_datas_units_and_may_leave_the_support():
    x = blobs(40, 1, 2)[0] * 30 + 500

    def proposal(sites):
        return {"variances": dist.Normal(sites["variances"], 600.0)}

    model = GaussianMixture(2, "diagonal")
    assert_same_posterior(fit(model, x, "metropolis", proposal=proposal), fit(model, x, "gibbs"))


@pytest.mark.often
def test_a_registered_numpyro_kernel_is_a_method():
    model = PoissonMixture(2)
    counts = np.repeat([1, 2, 3, 30, 33, 40], [9, 9, 9, 5, 5, 5])
    register("barker", BarkerMH)
    try:
        assert "barker" in methods(model)
        assert_same_posterior(fit(model, counts, "barker", num_samples=3000), fit(model, counts))
    finally:
        del MixtureKind.schemes["barker"]


def test_labels_and_draws_are_aligned_alike():
    x, _ = blobs(90, 2, 3)
    result = fit(GaussianMixture(3), x, "gibbs")
    raw = result.idata["sample_stats"]["raw_component"].values
    assert len(np.unique(raw[:, 0], axis=0)) > 1
    assert summary(result)["r_hat"].max() < 1.01
    assert (result.idata["posterior"]["labels"].values == result.labels).mean() > 0.99
    assert (np.diff(result.params["weights"]) <= 0).all()


@pytest.mark.often
def test_components_with_different_priors_keep_their_declared_order(faithful):
    model = Mixture(GaussianMixture(2).family, FixedWeights([0.35, 0.65]))
    for method in ("em", "gibbs"):
        params = fit(model, faithful, method).params
        np.testing.assert_allclose(params["weights"], [0.35, 0.65])
        assert params["means"][0, 1] < 60 < params["means"][1, 1]


def test_alignment_mends_permutations_but_not_a_different_mode():
    rng = np.random.default_rng(0)
    x = np.repeat([[0, -10.0], [0, 0], [0, 10]], 100, axis=0) + rng.normal(size=(300, 2))
    result = fit(GaussianMixture(3, learn=False), x, "gibbs", num_samples=500)
    draws = draws_of(result, slice(None))
    shuffle = rng.permuted(np.tile(np.arange(3), (len(draws), 1)), axis=1)
    variables = {name: permute(value, shuffle) for name, value in draws.variables.items()}

    def aligned():
        ensemble = Ensemble(draws.joint, draws.units, "float64", variables)
        profiles = reference_responsibilities(ensemble, result.objective, x)
        found = align(profiles, result.objective, np.zeros(3))
        means = permute(variables["means"].reshape(4, 500, 3, 2), found.order)
        return found, chain_statistic("rhat", means.reshape(4, 500, 6)).max()

    found, rhat = aligned()
    assert rhat < 1.01
    assert not found.different_modes
    variables["means"][:500] = draws.units.apply(np.array([[0, -5], [-1, 10], [1, 10]]))
    variables["means"][:500] += 0.01 * rng.normal(size=(500, 3, 2))
    variables["covariances"][:500] = np.diag([1, 0.3])
    found, rhat = aligned()
    assert rhat > 1.2
    assert found.different_modes


def test_a_short_run_warns_and_is_not_converged(faithful):
    with pytest.warns(FitWarning, match="Raise num_"):
        assert not fit(GaussianMixture(2), faithful, "gibbs", num_samples=10).converged


def test_thinning_keeps_the_same_chain(faithful):
    full, thin = (fit(GaussianMixture(2), faithful, "gibbs", thinning=step) for step in (1, 3))
    np.testing.assert_array_equal(thin.objective, full.objective[:, 2::3])
