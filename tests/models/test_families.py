"""One harness for every family, in three dimensions."""

from functools import cache, partial
from itertools import product
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from jax import lax
from numpyro.handlers import substitute
from scipy.stats import gamma, multivariate_normal
from zoo import CASES, FAMILIES, LEARNT, LOCAL, at_once, cells, with_matrices

from mixzoo.data import Corpus
from mixzoo.inference.engine.keys import quick_key
from mixzoo.models import DirichletWeights, Mixture
from mixzoo.models.core.documents import Documents
from mixzoo.models.core.prior import latent_sizes, log_prior, num_parameters
from mixzoo.models.core.updates import kl_divergence, maximise, reestimate, variational_update
from mixzoo.models.families.steps import expected_statistics, statistics_at, update

pytestmark = [pytest.mark.usefixtures("x64"), pytest.mark.unoptimised]
LABELS = np.array([0, 1, 1, 0, 1, 1, 0])
MEMBERS = np.eye(2)[LABELS].T
CONJUGATE = [name for name, case in CASES.items() if case.family.offers("log_marginal")]
QUICK = [*(name for name in CASES if name != "regression-shared"), "negative-binomial"]
ROUNDED = [name for name in LEARNT if name.startswith("rounded")]


class Setup(NamedTuple):
    case: Any
    resolved: Any
    prior: Any
    x: Any
    rows: Any
    stats: Any


def encoded(prior, x):
    if prior.inputs.textual:
        return jax.device_put(Documents.of(Corpus(x)))
    return jax.jit(type(prior).encode)(prior, x)


@cache
def set_up(name):
    case = (FAMILIES | LEARNT)[name]
    model = Mixture(case.family, DirichletWeights(2))
    x = case.rows(np.random.default_rng(0), len(LABELS))
    resolved = model.resolve(model.arrange(x)[1])
    prior = jax.device_put(resolved.joint.family)
    rows = encoded(prior, arranged(resolved, x))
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


def arranged(resolved, x):
    """With positions for the levels."""
    return x if resolved.model.textual else resolved.model.arrange(x)[0]


@pytest.mark.parametrize("name", FAMILIES)
@pytest.mark.parametrize("num_rows", [1, 7])
def test_log_likelihood_is_scipys(name, num_rows):
    case, resolved, prior, x, *_ = set_up(name)
    params, variables = drawn(name)
    rows = encoded(prior, arranged(resolved, x)[:num_rows])
    for k, found in enumerate(at_once(lambda: prior.log_likelihood(params, rows))):
        expected = case.log_likelihood({n: v[k] for n, v in variables.items()}, x[:num_rows])
        np.testing.assert_allclose(found, expected, rtol=1e-9)


@pytest.mark.parametrize("name", FAMILIES)
def test_the_parameters_that_are_counted_are_the_free_numbers_of_the_sites(name):
    prior = set_up(name).prior
    assert num_parameters(prior) == sum(latent_sizes(prior).values())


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


@pytest.mark.parametrize("copies", [3, 10**6])
@pytest.mark.parametrize("name", CONJUGATE + ROUNDED)
def test_float32_predicts_as_float64_does_after_many_rows(name, copies):
    _, _, prior, _, rows, _ = set_up(name)

    @jax.jit
    def predict(prior, stats, rows):
        return prior.condition(jax.tree.map(lambda s: copies * s, stats)).log_predictive(rows)

    stats = jax.jit(type(prior).statistics)(prior, rows, 0.2 + 0.6 * MEMBERS)
    arguments = jax.device_get((prior, stats, rows))
    expected = np.asarray(predict(*arguments))
    with jax.enable_x64(False):
        found = predict(*arguments)
    assert found.dtype == "float32"
    np.testing.assert_allclose(found, expected, atol=3e-4)


@pytest.mark.parametrize("name", CONJUGATE)
def test_conditioning_is_bayes_rule_for_the_programs_density(name):
    _, _, prior, _, rows, stats = set_up(name)
    params = drawn(name)[0]

    def both_sides():
        joint = log_prior(prior, params) + (MEMBERS * prior.log_likelihood(params, rows)).sum()
        return joint - log_prior(prior.condition(stats), params), prior.log_marginal(stats)

    np.testing.assert_allclose(*at_once(both_sides), rtol=1e-9)


@pytest.mark.often
@pytest.mark.parametrize("name", CASES)
def test_expectations_match_draws_from_the_factor(name):
    _, _, prior, _, rows, stats = set_up(name)

    def sampled_and_expected():
        factor = variational_update(prior, stats, None)

        def of_draw(rng_key):
            params = factor.draw(rng_key)
            ratio = log_prior(factor, params) - log_prior(prior, params)
            return factor.log_likelihood(params, rows), ratio, factor.variables(params)

        # One by one: batches of factorisations can deadlock, as numerics/matrices.py explains.
        sampled = lax.map(of_draw, jax.random.split(quick_key(np.zeros(2, np.uint32)), 40_000))
        expected = (
            factor.expected_log_likelihood(rows),
            kl_divergence(prior, stats, factor),
            factor.mean(),
        )
        return sampled, expected, factor.log_predictive(rows) if name in CONJUGATE else None

    sampled, expected, predictive = at_once(sampled_and_expected)
    jax.tree.map(assert_mean, sampled, expected)
    if name in CONJUGATE:
        own = (slice(None), LABELS, np.arange(len(LABELS)))
        assert_mean(np.exp(sampled[0] - predictive)[own], 1)


@pytest.mark.parametrize("name", cells(LOCAL))
def test_a_local_familys_expected_score_is_a_bound_and_its_divergence_is_exact(name):
    _, _, prior, _, rows, stats = set_up(name)

    def sampled_and_expected():
        first = variational_update(prior, stats, None)
        own = expected_statistics(first, rows, MEMBERS)
        factor = variational_update(prior, own, first)
        keys = jax.random.split(quick_key(np.zeros(2, np.uint32)), 20_000)
        draws = lax.map(factor.draw, keys)
        scores = lax.map(lambda params: factor.log_likelihood(params, rows), draws)
        bound = factor.expected_log_likelihood(rows)
        return draws, scores, bound, factor, kl_divergence(prior, own, factor)

    draws, scores, bound, factor, divergence = at_once(sampled_and_expected)
    gaps = scores.mean(axis=0) - bound
    assert (gaps > -4.5 * scores.std(axis=0) / len(scores) ** 0.5).all()
    assert gaps[MEMBERS > 0].max() < 1
    if "student" in name:
        own = {name: value for name, value in draws.items() if name != "dof"}
        ratios = at_once(
            lambda: lax.map(
                lambda p: log_prior(factor.gaussian, p) - log_prior(prior.gaussian, p), own
            )
        )
        if prior.dof_prior is not None:  # on the scale of its logarithm, whose mode is at 6
            ratios = ratios - np.subtract(
                *(gamma.logpdf(dof, 6) + np.log(dof) for dof in (factor.dof[0], 6))
            )
    else:
        sites = at_once(lambda: lax.map(prior.site_values, draws))
        flat = np.hstack([value.reshape(len(scores), -1) for value in sites.values()])
        fitted = multivariate_normal(flat.mean(axis=0), np.cov(flat.T))
        ratios = fitted.logpdf(flat) - at_once(lambda: lax.map(partial(log_prior, prior), draws))
    assert_mean(ratios, divergence)


@pytest.mark.parametrize("name", cells(FAMILIES, quick=[(name,) for name in QUICK]))
@pytest.mark.parametrize("with_prior", [False, True])
def test_estimate_and_mode_are_stationary(name, with_prior):
    case, resolved, prior, *_ = set_up(name)
    rng = np.random.default_rng(3)
    rows = encoded(prior, arranged(resolved, case.rows(rng, 40)))
    members = rng.dirichlet([1, 1], 40).T
    improve = maximise if with_prior else reestimate

    def optimum():
        stats = prior.statistics(rows, members)
        if not (with_prior or name in LOCAL):
            return prior.estimate(stats)

        def step(_, params):
            return improve(prior, statistics_at(prior, params, rows, members), params)

        return lax.fori_loop(1, 300 if name in LOCAL else 30, step, improve(prior, stats, None))

    def objective(sites):
        params = substitute(prior.sites, sites)()
        fitted = (members * prior.log_likelihood(params, rows)).sum()
        return fitted + with_prior * log_prior(prior, params)

    for site, slope in at_once(lambda: jax.grad(objective)(prior.site_values(optimum()))).items():
        across_simplex = (
            slope.mean(-1, keepdims=True) if prior.inputs.textual or "levels" in site else 0
        )
        np.testing.assert_allclose(slope - across_simplex, 0, atol=1e-7)


@pytest.mark.parametrize("name", cells(FAMILIES, quick=[(name,) for name in QUICK]))
def test_working_units_change_the_likelihood_and_the_prior_alike(name):
    _, resolved, prior, x, rows, _ = set_up(name)
    working = resolved.working.family
    scaled = encoded(working, resolved.units.apply(arranged(resolved, x)))
    params = drawn(name)[0]

    def in_both():
        moved = working.parameters(prior.convert(prior.variables(params), resolved.units))
        same_draw = working.draw(jax.random.key(1))
        scores = [working.log_likelihood(one, scaled) for one in (moved, same_draw)]
        return scores, prior.log_likelihood(params, rows)

    found, expected = at_once(in_both)
    for scores in found:
        np.testing.assert_allclose(scores + resolved.log_jacobians(x), expected, rtol=1e-8)


@pytest.mark.parametrize("name", CASES)
def test_working_units_change_densities_only_by_their_jacobian(name):
    _, resolved, prior, x, rows, _ = set_up(name)
    working = resolved.working.family
    scaled = encoded(working, resolved.units.apply(arranged(resolved, x)))

    @jax.jit
    def scores_and_means(prior, rows):
        factor = variational_update(prior, prior.statistics(rows, MEMBERS), None)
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
        moved = update(update(prior.condition(stats), rows[0], -MEMBERS[:, 0]), rows[0], shares)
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
