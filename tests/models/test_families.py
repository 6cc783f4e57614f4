"""One harness for every family, in three dimensions."""

from functools import cache
from itertools import product
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from jax import lax
from numpyro.handlers import substitute
from zoo import CASES, LEARNT, at_once, with_matrices

from mixzoo.data import Corpus
from mixzoo.inference.engine.keys import quick_key
from mixzoo.models import DirichletWeights, Mixture
from mixzoo.models.core.documents import Documents

pytestmark = [pytest.mark.usefixtures("x64"), pytest.mark.unoptimised]
LABELS = np.array([0, 1, 1, 0, 1, 1, 0])
MEMBERS = np.eye(2)[LABELS].T
CONJUGATE = [name for name, case in CASES.items() if case.family.offers("log_marginal")]
ROUNDED = [name for name in LEARNT if name.startswith("rounded")]


class Setup(NamedTuple):
    case: Any
    resolved: Any
    prior: Any
    x: Any
    rows: Any
    stats: Any


def encoded(prior, x):
    if prior.textual:
        return jax.device_put(Documents.of(Corpus(x)))
    return jax.jit(type(prior).encode)(prior, x)


@cache
def set_up(name):
    case = (CASES | LEARNT)[name]
    model = Mixture(case.family, DirichletWeights(2))
    x = case.rows(np.random.default_rng(0), len(LABELS))
    resolved = model.resolve(model.arrange(x)[1])
    prior = jax.device_put(resolved.joint.family)
    rows = encoded(prior, x)
    return Setup(
        case, resolved, prior, x, rows, jax.jit(type(prior).statistics)(prior, rows, MEMBERS)
    )


@cache
def drawn(name):
    """One draw from the prior, as parameters and as variables."""
    prior = set_up(name).prior
    params = jax.device_put(at_once(lambda: prior.draw(jax.random.key(1))))
    return params, with_matrices(prior, at_once(lambda: prior.variables(params)))


def assert_mean(samples, expected):
    error = samples.std(axis=0) / np.sqrt(len(samples))
    assert (np.abs(samples.mean(axis=0) - expected) <= 4.5 * error + 1e-10).all()


@pytest.mark.parametrize("name", CASES)
@pytest.mark.parametrize("num_rows", [1, 7])
def test_log_likelihood_is_scipys(name, num_rows):
    case, _, prior, x, *_ = set_up(name)
    params, variables = drawn(name)
    rows = encoded(prior, x[:num_rows])
    for k, found in enumerate(at_once(lambda: prior.log_likelihood(params, rows))):
        expected = case.log_likelihood({n: v[k] for n, v in variables.items()}, x[:num_rows])
        np.testing.assert_allclose(found, expected, rtol=1e-9)


@pytest.mark.parametrize("name", CONJUGATE)
def test_prior_predictive_is_scipys(name):
    case, _, prior, x, rows, _ = set_up(name)
    np.testing.assert_allclose(
        at_once(lambda: prior.log_predictive(rows))[1], case.prior_predictive(x), rtol=1e-9
    )


@pytest.mark.parametrize("name", CONJUGATE + ROUNDED)
def test_marginal_follows_the_chain_rule(name):
    _, _, prior, _, rows, stats = set_up(name)

    def given_those_before(i):
        seen = prior.condition(prior.statistics(rows, MEMBERS * (np.arange(len(LABELS)) < i)))
        return seen.log_predictive(rows)[jnp.array(LABELS)[i], i]

    marginal, terms = at_once(
        lambda: (prior.log_marginal(stats), lax.map(given_those_before, jnp.arange(len(LABELS))))
    )
    np.testing.assert_allclose(marginal, terms.sum(), rtol=1e-9)


@pytest.mark.parametrize("name", CONJUGATE)
def test_conditioning_is_bayes_rule_for_the_programs_density(name):
    _, _, prior, _, rows, stats = set_up(name)
    params = drawn(name)[0]

    def both_sides():
        joint = prior.log_prior(params) + (MEMBERS * prior.log_likelihood(params, rows)).sum()
        return joint - prior.condition(stats).log_prior(params), prior.log_marginal(stats)

    np.testing.assert_allclose(*at_once(both_sides), rtol=1e-9)


@pytest.mark.often
@pytest.mark.parametrize("name", CASES)
def test_expectations_match_draws_from_the_factor(name):
    _, _, prior, _, rows, stats = set_up(name)

    def sampled_and_expected():
        factor = prior.variational_update(stats, None)

        def of_draw(rng_key):
            params = factor.draw(rng_key)
            ratio = factor.log_prior(params) - prior.log_prior(params)
            return factor.log_likelihood(params, rows), ratio, factor.variables(params)

        # One by one: batches of factorisations can deadlock, as numerics/matrices.py explains.
        sampled = lax.map(of_draw, jax.random.split(quick_key(np.zeros(2, np.uint32)), 40_000))
        expected = (
            factor.expected_log_likelihood(rows),
            prior.kl_divergence(stats, factor),
            factor.mean(),
        )
        return sampled, expected, factor.log_predictive(rows) if name in CONJUGATE else None

    sampled, expected, predictive = at_once(sampled_and_expected)
    jax.tree.map(assert_mean, sampled, expected)
    if name in CONJUGATE:
        own = (slice(None), LABELS, np.arange(len(LABELS)))
        assert_mean(np.exp(sampled[0] - predictive)[own], 1)


@pytest.mark.parametrize("name", CASES)
@pytest.mark.parametrize("with_prior", [False, True])
def test_estimate_and_mode_are_stationary(name, with_prior):
    case, _, prior, *_ = set_up(name)
    rng = np.random.default_rng(3)
    rows = encoded(prior, case.rows(rng, 40))
    members = rng.dirichlet([1, 1], 40).T

    def optimum():
        stats = prior.statistics(rows, members)
        if not with_prior:
            return prior.estimate(stats)
        first = prior.maximise(stats, None)
        return lax.fori_loop(1, 30, lambda _, params: prior.maximise(stats, params), first)

    def objective(sites):
        params = substitute(prior.sites, sites)()
        fitted = (members * prior.log_likelihood(params, rows)).sum()
        return fitted + with_prior * prior.log_prior(params)

    for site, slope in at_once(lambda: jax.grad(objective)(prior.site_values(optimum()))).items():
        across_simplex = slope.mean(axis=-1, keepdims=True) * (prior.textual or "levels" in site)
        np.testing.assert_allclose(slope - across_simplex, 0, atol=1e-7)


@pytest.mark.parametrize("name", CASES)
def test_working_units_change_densities_only_by_their_jacobian(name):
    _, resolved, prior, x, rows, _ = set_up(name)
    working = resolved.working.family
    scaled = encoded(working, resolved.units.apply(x))

    @jax.jit
    def scores_and_means(prior, rows):
        factor = prior.variational_update(prior.statistics(rows, MEMBERS), None)
        return factor.expected_log_likelihood(rows), factor.mean()

    scores, means = jax.device_get(scores_and_means(jax.device_put(working), scaled))
    expected_scores, expected_means = scores_and_means(prior, rows)
    np.testing.assert_allclose(scores + resolved.log_jacobians(x), expected_scores, rtol=1e-9)
    for variable, mean in working.convert(means, resolved.units.inverse).items():
        np.testing.assert_allclose(mean, expected_means[variable], rtol=1e-9, atol=1e-12)


@pytest.mark.parametrize("name", CONJUGATE)
def test_one_row_updates_equal_conditioning(name):
    _, _, prior, _, rows, stats = set_up(name)
    shares = np.array([0.3, 0.7])

    def both_ways():
        moved = prior.condition(stats).update(rows[0], -MEMBERS[:, 0]).update(rows[0], shares)
        members = np.column_stack([shares, MEMBERS[:, 1:]])
        expected = prior.condition(prior.statistics(rows, members))
        return moved.log_predictive(rows), expected.log_predictive(rows)

    np.testing.assert_allclose(*at_once(both_ways), rtol=1e-9)


@pytest.mark.parametrize("name", ROUNDED)
def test_a_rounded_row_scores_its_mean_log_density_over_errors(name):
    """The log density is quadratic, so errors of ± one standard deviation give its mean."""
    case, _, prior, x, rows, _ = set_up(name)
    params, variables = drawn(name)
    own = {name: variables[name][0] for name in case.family.dims}
    steps = np.pad(np.atleast_1d(case.family.resolution), (0, case.num_given))
    signs = np.array(list(product([-1, 1], repeat=3)))
    expected = np.mean(
        [case.log_likelihood(own, x + one * steps / 6**0.5) for one in signs], axis=0
    )
    found = at_once(lambda: prior.log_likelihood(params, rows))[0]
    np.testing.assert_allclose(found, expected, rtol=1e-7)
