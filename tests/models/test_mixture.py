from functools import partial

import jax
import numpy as np
import pytest
from numpyro.contrib import funsor
from numpyro.infer import Predictive
from numpyro.infer.util import log_density
from scipy import stats
from zoo import FAMILIES, at_once, families, given_for

from mixzoo import models
from mixzoo.inference.mixtures.kernel_target import MixtureTarget
from mixzoo.inference.mixtures.problem import blocked_pass
from mixzoo.models import DirichletWeights, FixedWeights, Gaussian, GaussianMixture, Mixture
from mixzoo.models.core.prior import log_prior
from mixzoo.models.serialise import from_json, to_json

pytestmark = pytest.mark.unoptimised

KEY = jax.random.key(0)


@pytest.mark.parametrize("name", families())
@pytest.mark.usefixtures("x64")
def test_both_programs_have_the_density_that_the_kernels_target(name):
    model = Mixture(FAMILIES[name].family, DirichletWeights(2, [0.7, 2.0]))
    x = FAMILIES[name].rows(np.random.default_rng(0), 9)
    mixture = MixtureTarget(model, x)
    enumerated = funsor.enum(funsor.config_enumerate(model), -2)

    def densities():
        working = mixture.problem.joint.draw(KEY)
        sites = mixture.latent_sites(working)
        joint = mixture.resolved.joint
        passed = blocked_pass(mixture.problem, partial(mixture.problem.joint.scores, working))
        return (
            log_density(model, (x,), {}, sites)[0],
            funsor.log_density(enumerated, (x,), {"latents": "enumerated"}, sites)[0],
            passed.log_density + joint.log_prior(joint.from_sites(sites)),
        )

    summed, found, target = at_once(densities)
    np.testing.assert_allclose(found, summed, rtol=1e-10)
    np.testing.assert_allclose(target + mixture.resolved.log_jacobians(x).sum(), summed, rtol=1e-9)


@pytest.mark.parametrize("name", families())
@pytest.mark.parametrize("latents", ["marginalized", "enumerated"])
def test_explicit_priors_simulate(name, latents):
    model = Mixture(FAMILIES[name].family, FixedWeights([0.2, 0.8]), latents=latents)
    draws = at_once(lambda: Predictive(model, num_samples=4)(KEY, **given_for(name, 6)))
    assert draws["obs"].shape[:2] == (4, 6)
    assert np.isfinite(draws["obs"]).all()
    assert ("labels" in draws) == (latents == "enumerated")


def test_infer_discrete_recovers_the_labels():
    model = Mixture(models.KnownVarianceGaussian(0.1), DirichletWeights(2), latents="enumerated")
    sites = {"weights": np.full((1, 2), 0.5), "means": np.array([[[-3.0], [3.0]]])}
    predictive = Predictive(model, sites, infer_discrete=True)
    draws = at_once(lambda: predictive(KEY, np.array([3.1, -2.9, 2.7])))
    assert draws["labels"].tolist() == [[1, 0, 1]]


@pytest.mark.usefixtures("x64")
def test_wide_covariances_keep_scipys_prior_density():
    rng = np.random.default_rng(0)
    model = GaussianMixture(
        3, prior_mean=np.zeros(15), prior_scatter=2.0, prior_count=0.5, learn=False
    )
    joint = model.resolve(model.arrange(rng.normal(size=(30, 15)))[1]).joint
    params = at_once(lambda: joint.family.draw(KEY))
    drawn, found = at_once(
        lambda: (joint.family.variables(params), log_prior(joint.family, params))
    )
    expected = sum(
        stats.invwishart.logpdf(covariance, 17, 2 * np.eye(15))
        + stats.multivariate_normal.logpdf(mean, cov=covariance / 0.5)
        for mean, covariance in zip(drawn["means"], drawn["covariances"], strict=True)
    )
    np.testing.assert_allclose(found, expected, rtol=1e-8)


def test_default_priors_cannot_simulate_without_data():
    with pytest.raises(ValueError, match="Default priors are worked out from data"):
        Predictive(GaussianMixture(2), num_samples=1)(KEY, num_rows=3)


@pytest.mark.parametrize("name", FAMILIES)
def test_json_keeps_a_model_exactly(name):
    text = to_json(Mixture(FAMILIES[name].family, FixedWeights([1 / 3, 2 / 3])))
    assert to_json(from_json(text)) == text


def test_models_are_immutable():
    mean = np.zeros(2)
    family = Gaussian(prior_mean=mean)
    mean[0] = 5
    assert family.prior_mean[0] == 0
    with pytest.raises(AttributeError):
        family.prior_mean = 1.0


@pytest.mark.parametrize(
    ("build", "message"),
    [
        (lambda: GaussianMixture(0), "num_components must be a whole number"),
        (lambda: GaussianMixture(2.5), "num_components must be a whole number"),
        (lambda: GaussianMixture(2, "diag"), "'diagonal'"),
        (lambda: GaussianMixture(2, concentration=0), "concentration must be a positive"),
        (lambda: GaussianMixture(2, concentration=[1, 2, 3]), r"shape \(3,\)"),
        (lambda: Gaussian(prior_scatter=[[1, 2], [2, 1]]), "positive-definite"),
        (lambda: Gaussian(prior_mean=np.nan), "prior_mean must be a finite"),
        (lambda: models.Poisson(prior_rate=-1), "prior_rate must be a positive"),
        (lambda: FixedWeights([0.5, 0.6]), "sum to 1"),
        (lambda: GaussianMixture(2, prior_dof=1)(np.eye(3)), "more than 2"),
        (lambda: GaussianMixture(4, prior_mean=[0, 0])(np.eye(3)), "prior_mean has shape"),
    ],
)
def test_bad_arguments_are_named(build, message):
    with pytest.raises(ValueError, match=message):
        build()
