"""Our kernels inside NumPyro's own machinery, in its default float32."""

from functools import cache

import arviz_base
import jax
import numpy as np
import numpyro
import numpyro.distributions as dist
import pytest
from numpyro.infer import MCMC, NUTS, HMCGibbs, Predictive, init_to_value
from zoo import assert_mean, assert_same_mean, cells

from mixzoo import inference
from mixzoo.diagnostics import exact_posterior
from mixzoo.inference import FitWarning, conjugate_gibbs_fn, fit
from mixzoo.models import DPMixture, GaussianMixture, Mixture, PitmanYor, PoissonMixture

pytestmark = pytest.mark.in_numpyro

KEY = jax.random.key(0)
COUNTS = np.random.default_rng(0).poisson(np.repeat([3.0, 30.0], [60, 40]))
FINITE = PoissonMixture(2, prior_shape=2.0, prior_rate=0.1)
INFINITE = DPMixture(FINITE.family)
KERNELS = {
    "ConjugateGibbs": FINITE,
    "Metropolis": FINITE,
    "PartiallyCollapsedGibbs": INFINITE,
    "CollapsedGibbs": FINITE,
    "SplitMerge": INFINITE,
}


@cache
def fitted_mixture_mean(model):
    """From `fit`, whose samplers are held to exact posteriors."""
    posterior = fit(model, COUNTS).idata["posterior"]
    return mixture_mean({name: posterior[name].values for name in ("weights", "rates")})


def mixture_mean(draws):
    """A label-free quantity."""
    return (draws["weights"] * draws["rates"][..., 0]).sum(axis=-1)


@pytest.mark.parametrize(
    ("name", "chain_method"),
    [
        *cells(
            ["ConjugateGibbs", "Metropolis"],
            ["sequential", "vectorized", "parallel"],
            often=[("ConjugateGibbs", "parallel")],
        ),
        # These share the adapter of ConjugateGibbs, and take long to compile.
        *cells(["PartiallyCollapsedGibbs"], ["parallel"]),
        *cells(["CollapsedGibbs"], ["sequential"]),
        *cells(["SplitMerge"], ["vectorized"]),
    ],
)
@pytest.mark.unoptimised
def test_kernels_run_resume_predict_and_convert(name, chain_method):
    model = KERNELS[name]
    options = {"num_chains": 2, "chain_method": chain_method, "progress_bar": False}
    mcmc = MCMC(getattr(inference, name)(model), num_warmup=600, num_samples=2000, **options)
    mcmc.run(KEY, COUNTS)
    first = mixture_mean(mcmc.get_samples(group_by_chain=True))
    mcmc.post_warmup_state = mcmc.last_state
    mcmc.run(mcmc.last_state.rng_key, COUNTS)
    second = mixture_mean(mcmc.get_samples(group_by_chain=True))
    assert not np.array_equal(first, second)
    assert not np.array_equal(second[0], second[1])
    reference = fitted_mixture_mean(model)
    assert_same_mean(second, reference, within=0.5 * reference.std())

    predicted = Predictive(model, mcmc.get_samples())(KEY, num_rows=50)["obs"]
    assert predicted.shape == (4000, 50, 1)
    assert_mean(predicted.mean(axis=(1, 2)).reshape(2, -1) - second, 0)
    posterior = arviz_base.from_numpyro(mcmc)["posterior"]
    assert posterior["rates"].dims == ("chain", "draw", "component", "feature")


@pytest.mark.parametrize("covariance", cells(["full", "tied", "spherical"]))
@pytest.mark.unoptimised
def test_gibbs_kernel_gives_the_posterior_of_fit_far_from_the_origin(faithful, covariance):
    model = GaussianMixture(2, covariance)
    x = faithful.to_numpy() + 1e3
    kernel = inference.ConjugateGibbs(model)
    mcmc = MCMC(kernel, num_warmup=50, num_samples=2000, progress_bar=False, jit_model_args=True)
    mcmc.run(KEY, x, extra_fields=["log_likelihood"])
    found = mcmc.get_extra_fields(True)["log_likelihood"]
    expected = fit(model, x).objective
    assert_same_mean(found, expected)
    assert Predictive(model, mcmc.get_samples())(KEY, x, num_rows=3)["obs"].shape == (2000, 3, 2)


@pytest.mark.parametrize(
    "name",
    cells(["PartiallyCollapsedGibbs", "CollapsedGibbs", "SplitMerge"]),
)
def test_predictive_on_an_urns_draws_is_the_exact_predictive(name):
    model = Mixture(FINITE.family, PitmanYor(1.3, 0.2, truncation=40))
    counts = [0, 1, 3, 4, 9]
    mcmc = MCMC(
        getattr(inference, name)(model), num_warmup=100, num_samples=20_000, progress_bar=False
    )
    mcmc.run(KEY, np.array(counts), extra_fields=["labels"])
    exact = exact_posterior(model, counts)
    assert exact.test(mcmc.get_extra_fields()["labels"]).passed

    predicted = Predictive(model, mcmc.get_samples())(KEY, num_rows=4)["obs"][None, ..., 0]
    evidences = [exact_posterior(model, [*counts, new]).log_evidence for new in range(16)]
    for new, prob in enumerate(np.cumsum(np.exp(np.array(evidences) - exact.log_evidence))):
        assert_mean((predicted <= new).mean(axis=2), prob)


@pytest.mark.often
def test_a_kernel_reports_that_it_reached_its_cap():
    kernel = inference.CollapsedGibbs(DPMixture(FINITE.family, 3.0, truncation=3))
    mcmc = MCMC(kernel, num_warmup=0, num_samples=50, progress_bar=False)

    def run():
        mcmc.run(KEY, COUNTS)
        jax.effects_barrier()
        return mcmc.get_extra_fields()["truncation_reached"].any().item()

    with pytest.warns(FitWarning, match="reached its truncation"):
        assert run()
    assert mcmc.get_samples()["num_clusters"].max() == 3


@pytest.mark.often
def test_metropolis_samples_any_numpyro_model():
    def model():
        numpyro.sample(
            "point", dist.MultivariateNormal(np.zeros(2), np.array([[1, 9], [9, 100.0]]))
        )

    mcmc = MCMC(
        inference.Metropolis(model), num_warmup=3000, num_samples=20_000, progress_bar=False
    )
    mcmc.run(KEY)
    point = mcmc.get_samples(group_by_chain=True)["point"]
    assert_mean(point[..., 0] * point[..., 1], 9)
    assert 0.2 < mcmc.get_extra_fields()["accept_prob"].mean() < 0.5


@pytest.mark.slow
def test_hmc_gibbs_takes_the_conjugate_updates_inside_a_larger_model():
    def mixture(sites):
        return PoissonMixture(2, prior_shape=2.0, prior_rate=sites["prior_rate"])

    def model(x):
        mixture({"prior_rate": numpyro.sample("prior_rate", dist.Exponential(5.0))})(x)

    start = init_to_value(values={"rates": np.array([[3.0], [30.0]])})
    inner = NUTS(model, init_strategy=start)
    runs = []
    for kernel in (HMCGibbs(inner, conjugate_gibbs_fn(mixture, COUNTS), ["rates"]), inner):
        mcmc = MCMC(kernel, num_warmup=300, num_samples=3000, progress_bar=False)
        mcmc.run(KEY, COUNTS)
        draws = mcmc.get_samples(group_by_chain=True)
        runs.append(np.stack([mixture_mean(draws), draws["prior_rate"]]).astype(float))
    for mixed, plain in zip(*runs, strict=True):
        assert_same_mean(mixed, plain)


def test_half_a_conjugate_block_is_refused(faithful):
    sites = fit(GaussianMixture(2), faithful, "em").params
    with pytest.raises(ValueError, match="as blocks"):
        conjugate_gibbs_fn(GaussianMixture(2), faithful)(KEY, {"means": sites.pop("means")}, sites)
