"""Priors that learn: each scheme is right under them, and what the user sets stays fixed."""

import warnings

import jax
import numpy as np
import numpyro.distributions as dist
import pytest
from numpyro import handlers
from numpyro.infer import MCMC, NUTS, HMCGibbs
from scipy import special, stats
from zoo import LEARNT, assert_same_mean, assert_same_posterior, cells, given_for

from mixzoo.diagnostics import exact_posterior, geweke_test
from mixzoo.inference import Fit, FitWarning, conjugate_gibbs_fn, fit, methods
from mixzoo.models import (
    DirichletWeights,
    DPMixture,
    Gaussian,
    GaussianMixture,
    LinearRegression,
    Mixture,
    Poisson,
    PoissonMixture,
    SemiConjugateGaussian,
)

EXACT = [name for name in LEARNT if name.startswith("learnt")]
URN_SAMPLERS = ["partially-collapsed-gibbs", "collapsed-gibbs", "split-merge"]
HYPERPARAMETERS = {"prior_scale", "prior_dof", "prior_count"}
TWO = DirichletWeights(2, [0.8, 1.6])


def first_logs(result, name):
    """Of a hyperparameter's first entry, by chain and draw."""
    draws = result.idata["posterior"][name].values
    return np.log(draws.reshape(*draws.shape[:2], -1)[..., 0])


def latent_sites(model, x):
    found = []

    def trace():
        sites = handlers.trace(handlers.seed(model, 0)).get_trace(x).values()
        found.extend(one["name"] for one in sites if one["type"] == "sample")

    jax.eval_shape(trace)
    return set(found) - {"obs"}


@pytest.mark.parametrize(
    ("arguments", "learnt"),
    [
        ({}, HYPERPARAMETERS),
        ({"prior_dof": 9.0}, HYPERPARAMETERS - {"prior_dof"}),
        ({"prior_scatter": 2.0, "prior_count": 1.0}, {"prior_dof"}),
        ({"prior_scatter": 2.0, "prior_count": 1.0, "prior_dof": 9.0}, set()),
        ({"prior_dof": 9.0, "learn": True}, HYPERPARAMETERS),
        ({"learn": "prior_count"}, {"prior_count"}),
        ({"learn": False}, set()),
    ],
)
def test_the_arguments_that_are_not_set_are_sites(faithful, arguments, learnt):
    model = GaussianMixture(2, **arguments)
    for one in (model, model.with_defaults(faithful)):
        assert latent_sites(one, faithful) == {"weights", "means", "covariances"} | learnt


def test_learning_nothing_gives_the_fixed_priors(faithful):
    def family_of(family):
        return Mixture(family, TWO).with_defaults(faithful.round()).family

    variance = faithful.round().var(ddof=0).to_numpy()
    gaussian = family_of(Gaussian(learn=False))
    assert (gaussian.prior_count, gaussian.prior_dof, gaussian.resolution) == (0.01, 4, None)
    np.testing.assert_allclose(gaussian.prior_scatter, variance / 10)
    np.testing.assert_allclose(
        family_of(SemiConjugateGaussian(learn=False)).prior_rate, variance / 20
    )
    assert family_of(LinearRegression(0, learn=False)).prior_rate == pytest.approx(
        variance[0] / 200
    )
    np.testing.assert_allclose(
        family_of(Poisson(learn=False)).prior_rate, 1 / faithful.round().mean()
    )


@pytest.mark.parametrize(
    ("family", "message"),
    [
        (lambda: Gaussian(learn="prior_mean"), "must be one of 'prior_scatter', 'prior_dof'"),
        (lambda: Gaussian("tied", learn="prior_dof"), "one of 'prior_scatter', 'prior_count'"),
        (lambda: Gaussian(resolution=-1), "resolution must be a number from 0 up"),
        (lambda: Gaussian(resolution=[1, 2, 3]), "resolution has shape"),
        (lambda: Gaussian(prior_dof=2.5, learn=True), "to be learnt it must be above 3"),
        (lambda: SemiConjugateGaussian(prior_shape=[2, 3], learn=True), "must be one number"),
    ],
)
def test_what_cannot_be_learnt_is_refused(faithful, family, message):
    with pytest.raises(ValueError, match=message):
        fit(Mixture(family(), TWO), faithful, "vb")


@pytest.mark.parametrize(
    ("family", "method"),
    cells(
        EXACT,
        ["gibbs", *URN_SAMPLERS],
        often=[("learnt-full", "gibbs")],
        without=lambda family, method: method not in methods(Mixture(LEARNT[family].family, TWO)),
    ),
)
@pytest.mark.unoptimised
def test_samplers_pass_gewekes_test_with_the_hyperparameters_learnt(family, method):
    model = Mixture(LEARNT[family].family, TWO)
    result = geweke_test(model, method, num_chains=1000, **given_for(family, 5))
    assert any(name.startswith("prior_scale") for name in result.z_scores.index)
    assert result.passed, result.z_scores.abs().nlargest(5)


@pytest.mark.parametrize("method", cells(["gibbs", *URN_SAMPLERS]))
def test_samplers_of_an_infinite_mixture_pass_it_too(method):
    """The urn is the infinite model, so next to no row may reach the last stick."""
    model = DPMixture(LEARNT["learnt-poisson"].family, dist.Gamma(2.0, 2.0), truncation=40)
    result = geweke_test(model, method, num_chains=1000)
    assert result.passed, result.z_scores.abs().nlargest(5)


@pytest.mark.parametrize(("family", "method"), cells(["learnt-poisson"], ["nuts", "metropolis"]))
@pytest.mark.unoptimised
def test_the_samplers_of_the_program_pass_it_too(family, method):
    result = geweke_test(Mixture(LEARNT[family].family, TWO), method, num_chains=500, num_steps=5)
    assert result.passed, result.z_scores.abs().nlargest(5)


@pytest.mark.slow
@pytest.mark.parametrize(
    "family",
    [
        *map(Gaussian, ("full", "tied", "diagonal")),
        SemiConjugateGaussian(),
        LinearRegression(0),
        Poisson(),
    ],
    ids=repr,
)
def test_every_sampler_agrees_with_nuts_under_the_default_priors(family):
    labels = np.repeat([0, 1], [40, 20])  # of different sizes, by which components are ordered
    x = np.random.default_rng(1).normal(7 * labels[:, None], size=(60, 2))
    x[:, 1] = x[:, 1].round()
    if family.inputs.discrete:
        x = np.random.default_rng(0).poisson(np.array([[2, 30], [20, 4]])[labels])
    if isinstance(family, LinearRegression):
        x[:, 1] = np.random.default_rng(0).normal(size=len(x))
        x[:, 0] += 12 * labels + x[:, 1]
    model = Mixture(family, DirichletWeights(2))
    reference = fit(model, x, "nuts")
    for method in filter(methods(model).__contains__, ["gibbs", *URN_SAMPLERS, "metropolis"]):
        lengths = {"num_warmup": 20_000, "num_samples": 60_000, "thinning": 20}
        result = fit(model, x, method, **(lengths if method == "metropolis" else {}))
        assert_same_posterior(result, reference)
        for name in set(result.idata["posterior"].data_vars) - set(result.params):
            assert_same_mean(first_logs(result, name), first_logs(reference, name), within=0.5)


@pytest.mark.slow
def test_a_rate_is_learnt_under_shapes_that_differ_by_component():
    model = PoissonMixture(2, prior_shape=[[1.0], [20.0]])
    plain, collapsed = (
        fit(model, [0, 1, 1, 9, 12, 30], method, num_samples=20_000, thinning=4)
        for method in ("gibbs", "collapsed-gibbs")
    )
    assert_same_posterior(plain, collapsed)
    assert_same_mean(*(first_logs(one, "prior_scale") for one in (plain, collapsed)), within=0.1)


@pytest.mark.parametrize(
    "family",
    [
        Gaussian(prior_dof=1.5),
        Gaussian(prior_mean=[[2, 55], [4, 80]], prior_count=50.0),
        Gaussian(prior_scatter=[np.eye(2), 3 * np.eye(2)]),
        Gaussian("diagonal", prior_dof=0.5),
        Gaussian("spherical", prior_scatter=2.0),
        SemiConjugateGaussian(prior_shape=[0.5, 3], prior_variance=[[1, 99], [2, 50]]),
        LinearRegression(0, prior_shape=[1, 3], prior_precision=0.1),
        Poisson(prior_rate=[[1, 0.1], [2, 0.2]]),
    ],
    ids=repr,
)
@pytest.mark.parametrize("method", cells(["vb", "gibbs"]))
@pytest.mark.unoptimised
def test_any_argument_may_be_set_while_the_others_are_learnt(faithful, family, method):
    x = faithful.round() if family.inputs.discrete else faithful
    with warnings.catch_warnings():
        warnings.filterwarnings("ignore", "The chains", FitWarning)
        result = fit(Mixture(family, DirichletWeights(2)), x, method, num_samples=200)
    assert result.model.family.learnt
    assert np.isfinite(result.log_prob(x)).all()
    for name, value in family.arguments().items():
        if name.startswith("prior_") and value is not None:
            assert name not in result.model.family.learnt
            np.testing.assert_array_equal(getattr(result.model.family, name), value)


@pytest.mark.slow
def test_the_exact_posterior_integrates_the_hyperparameters_out():
    """Against quadrature, for two counts that are together or apart."""
    counts = np.array([1, 6])
    model = DPMixture(Poisson(prior_shape=2.0, prior_rate=0.5, learn="prior_rate"), 1.0)
    scales = stats.expon(scale=0.25).ppf((np.arange(20_000) + 0.5) / 20_000)

    def marginal(own):
        shape = 2 + own.sum()
        logs = special.gammaln(shape) - special.gammaln(own + 1).sum() + 2 * np.log(2 * scales)
        return np.exp(logs - shape * np.log(2 * scales + len(own)))

    joints = (
        np.array([marginal(counts).mean(), (marginal(counts[:1]) * marginal(counts[1:])).mean()])
        / 2
    )
    exact = exact_posterior(model, counts)
    error = 4.5 / exact.num_effective_draws**0.5
    assert error < 0.05
    np.testing.assert_allclose(exact.probs, joints / joints.sum(), atol=error / 2)
    assert exact.log_evidence == pytest.approx(np.log(joints.sum()), abs=error)


@pytest.mark.parametrize("family", cells(EXACT, quick=[("learnt-poisson",)]))
def test_variational_bayes_climbs_to_hyperparameters_near_the_samplers(family):
    case = LEARNT[family]
    x = case.rows(np.random.default_rng(0), 100)
    model = Mixture(case.family, DirichletWeights(1))
    result = fit(model, x, "vb", num_restarts=1, accelerate=False)
    assert np.diff(result.objective).min(initial=0) > -1e-8
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", FitWarning)
        draws = fit(model, x, "gibbs", num_chains=1).idata["posterior"]
    names = set(draws.data_vars) - set(result.params)
    assert names
    for name in names:
        estimate = result.idata["posterior"][name].values[0, 0]
        lower, upper = np.quantile(draws[name].values[0], [0.005, 0.995], axis=0)
        assert ((lower < estimate) & (estimate < upper)).all(), name


@pytest.mark.often
def test_map_finds_the_mode_given_estimated_hyperparameters():
    rng = np.random.default_rng(0)
    x = (
        rng.normal(size=(300, 3)) * np.repeat([1, 3], 150)[:, None]
        + np.repeat([0, 500], 150)[:, None]
    )
    result = fit(GaussianMixture(2), x, "map")
    assert not result.model.family.learnt
    assert result.model.family.prior_count < 1e-3
    spreads = np.sort(result.params["covariances"].diagonal(0, 1, 2).mean(axis=1)) ** 0.5
    np.testing.assert_allclose(spreads, [1, 3], rtol=0.1)


@pytest.mark.parametrize("method", cells(["vb", "split-merge"], often=[("vb",)]))
def test_a_saved_fit_goes_on_with_its_hyperparameters(faithful, tmp_path, method):
    name, length = ("max_iter", 6) if method == "vb" else ("num_samples", 50)
    x = faithful.assign(eruptions=faithful["eruptions"].round())
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", FitWarning)
        whole = fit(GaussianMixture(2), x, method, **{name: 2 * length})
        fit(GaussianMixture(2), x, method, **{name: length}).save(tmp_path / "fit.nc")
        resumed = Fit.load(tmp_path / "fit.nc").resume(**{name: length})
    assert resumed.model.family.resolution.tolist() == [1, 0]
    for variable in HYPERPARAMETERS:
        np.testing.assert_allclose(
            resumed.idata["posterior"][variable], whole.idata["posterior"][variable], rtol=1e-6
        )


@pytest.mark.slow
@pytest.mark.in_numpyro
@pytest.mark.parametrize(
    ("model", "sites"),
    [(PoissonMixture(2), ["rates"]), (GaussianMixture(2), ["means", "covariances"])],
    ids=["poisson", "gaussian"],
)
@pytest.mark.unoptimised
def test_conjugate_updates_leave_the_hyperparameters_to_hmc(model, sites):
    counts = np.random.default_rng(0).poisson(np.repeat([3, 30], 30))
    kernel = HMCGibbs(NUTS(model), conjugate_gibbs_fn(model, counts), ["weights", *sites])
    mcmc = MCMC(kernel, num_warmup=300, num_samples=3000, progress_bar=False)
    mcmc.run(jax.random.key(0), counts)
    theirs = np.log(mcmc.get_samples()["prior_scale"]).reshape(1, -1)
    assert_same_mean(first_logs(fit(model, counts, "gibbs"), "prior_scale"), theirs, within=0.3)
