"""One harness for every family, in three dimensions."""

from typing import Any, NamedTuple

import jax
import numpy as np
import pytest
from numpyro.handlers import substitute
from zoo import CASES

from mixzoo.data import Corpus
from mixzoo.models import DirichletWeights, Mixture
from mixzoo.models.core.documents import Documents

pytestmark = pytest.mark.usefixtures("x64")
LABELS = np.array([0, 1, 1, 0, 1, 1, 0])
MEMBERS = np.eye(2)[LABELS].T
CONJUGATE = [name for name, case in CASES.items() if case.family.offers("log_marginal")]


class Setup(NamedTuple):
    case: Any
    resolved: Any
    prior: Any
    x: Any
    rows: Any
    stats: Any


def encoded(prior, x):
    return jax.device_put(Documents.of(Corpus(x))) if prior.textual else prior.encode(x)


def set_up(name):
    case = CASES[name]
    model = Mixture(case.family, DirichletWeights(2))
    x = case.rows(np.random.default_rng(0), len(LABELS))
    resolved = model.resolve(model.arrange(x)[1])
    prior = jax.tree.map(jax.numpy.asarray, resolved.joint.family)
    rows = encoded(prior, x)
    return Setup(case, resolved, prior, x, rows, prior.statistics(rows, MEMBERS))


def over(function, draws):
    """One by one: batches of factorisations can deadlock, as models/matrices.py explains."""
    return jax.device_get(jax.lax.map(function, draws))


def assert_mean(samples, expected):
    error = samples.std(axis=0) / np.sqrt(len(samples))
    assert (np.abs(samples.mean(axis=0) - expected) <= 4.5 * error + 1e-10).all()


@pytest.mark.parametrize("name", CASES)
@pytest.mark.parametrize("num_rows", [1, 7])
def test_log_likelihood_is_scipys(name, num_rows):
    case, _, prior, x, *_ = set_up(name)
    params = prior.draw(jax.random.key(1))
    variables = jax.device_get(prior.variables(params))
    for k, found in enumerate(prior.log_likelihood(params, encoded(prior, x[:num_rows]))):
        expected = case.log_likelihood({n: v[k] for n, v in variables.items()}, x[:num_rows])
        np.testing.assert_allclose(found, expected, rtol=1e-9)


@pytest.mark.parametrize("name", CONJUGATE)
def test_prior_predictive_is_scipys(name):
    case, _, prior, x, rows, _ = set_up(name)
    np.testing.assert_allclose(prior.log_predictive(rows)[1], case.prior_predictive(x), rtol=1e-9)


@pytest.mark.parametrize("name", CONJUGATE)
def test_marginal_follows_the_chain_rule(name):
    _, _, prior, _, rows, stats = set_up(name)
    total = 0
    for i, label in enumerate(LABELS):
        seen = prior.condition(prior.statistics(rows, MEMBERS * (np.arange(len(LABELS)) < i)))
        total += seen.log_predictive(rows)[label, i]
    np.testing.assert_allclose(prior.log_marginal(stats), total, rtol=1e-9)


@pytest.mark.parametrize("name", CONJUGATE)
def test_conditioning_is_bayes_rule_for_the_programs_density(name):
    _, _, prior, _, rows, stats = set_up(name)
    params = prior.draw(jax.random.key(2))
    joint = prior.log_prior(params) + (MEMBERS * prior.log_likelihood(params, rows)).sum()
    posterior = prior.condition(stats).log_prior(params)
    np.testing.assert_allclose(joint - posterior, prior.log_marginal(stats), rtol=1e-9)


@pytest.mark.parametrize("name", CASES)
def test_expectations_match_draws_from_the_factor(name):
    _, _, prior, _, rows, stats = set_up(name)
    factor = prior.variational_update(stats, None)
    draws = over(factor.draw, jax.random.split(jax.random.key(0), 40_000))
    scores = over(lambda params: factor.log_likelihood(params, rows), draws)
    assert_mean(scores, factor.expected_log_likelihood(rows))
    ratios = over(lambda params: factor.log_prior(params) - prior.log_prior(params), draws)
    assert_mean(ratios, prior.kl_divergence(stats, factor))
    variables = over(factor.variables, draws)
    for variable, mean in factor.mean().items():
        assert_mean(np.asarray(variables[variable]), mean)
    if name in CONJUGATE:
        predictive = np.asarray(factor.log_predictive(rows))
        own = (slice(None), LABELS, np.arange(len(LABELS)))
        assert_mean(np.exp(scores - predictive)[own], 1)


@pytest.mark.parametrize("name", CASES)
@pytest.mark.parametrize("with_prior", [False, True])
def test_estimate_and_mode_are_stationary(name, with_prior):
    case, _, prior, *_ = set_up(name)
    rng = np.random.default_rng(3)
    rows = encoded(prior, case.rows(rng, 40))
    members = rng.dirichlet([1, 1], 40).T
    stats = prior.statistics(rows, members)
    params = None
    for _ in range(30):
        params = prior.maximise(stats, params) if with_prior else prior.estimate(stats)

    def objective(sites):
        params = substitute(prior.sites, sites)()
        fitted = (members * prior.log_likelihood(params, rows)).sum()
        return fitted + with_prior * prior.log_prior(params)

    for site, slope in jax.jit(jax.grad(objective))(prior.site_values(params)).items():
        across_simplex = slope.mean(axis=-1, keepdims=True) * (prior.textual or "levels" in site)
        np.testing.assert_allclose(slope - across_simplex, 0, atol=1e-7)


@pytest.mark.parametrize("name", CASES)
def test_working_units_change_densities_only_by_their_jacobian(name):
    _, resolved, prior, x, rows, stats = set_up(name)
    working = resolved.working.family
    scaled = encoded(working, resolved.units.apply(x))
    found = working.variational_update(working.statistics(scaled, MEMBERS), None)
    expected = prior.variational_update(stats, None)
    np.testing.assert_allclose(
        found.expected_log_likelihood(scaled) + resolved.log_jacobians(x),
        expected.expected_log_likelihood(rows),
        rtol=1e-9,
    )
    for variable, mean in working.convert(found.mean(), resolved.units.inverse).items():
        np.testing.assert_allclose(mean, expected.mean()[variable], rtol=1e-9, atol=1e-12)


@pytest.mark.parametrize("name", CONJUGATE)
def test_one_row_updates_equal_conditioning(name):
    _, _, prior, _, rows, stats = set_up(name)
    shares = np.array([0.3, 0.7])
    moved = prior.condition(stats).update(rows[0], -MEMBERS[:, 0]).update(rows[0], shares)
    expected = prior.condition(prior.statistics(rows, np.column_stack([shares, MEMBERS[:, 1:]])))
    np.testing.assert_allclose(moved.log_predictive(rows), expected.log_predictive(rows), rtol=1e-9)
