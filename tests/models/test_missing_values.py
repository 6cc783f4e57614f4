"""Missing cells in every family: densities against SciPy's marginals, and the updates' algebra."""

import jax
import numpy as np
import pytest
from scipy import stats
from zoo import CASES, COUNT, DOF, MEAN, SCATTER, blanked

from mixzoo.models import DirichletWeights, Mixture

pytestmark = pytest.mark.usefixtures("x64")
TABLES = [name for name, case in CASES.items() if not case.family.textual]
COUPLED = ["full", "tied", "product"]
SEPARATE = [n for n in TABLES if n not in COUPLED and CASES[n].family.offers("log_marginal")]
MEMBERS = np.eye(2)[np.arange(12) % 2].T


def set_up(name):
    case = CASES[name]
    model = Mixture(CASES[name].family, DirichletWeights(2))
    whole = case.rows(np.random.default_rng(0), 12)
    x = blanked(whole, 0.35, num_given=case.num_given)
    x[0, : x.shape[1] - case.num_given] = np.nan
    x[1] = whole[1]
    joint = jax.tree.map(jax.numpy.asarray, model.resolve(model.arrange(x)[1]).joint)
    prior = joint.with_missing(x).family
    return joint.family, prior, whole, x, prior.encode(x)


@pytest.mark.parametrize("name", TABLES)
def test_a_whole_row_scores_as_ever_and_an_empty_one_says_nothing(name):
    plain, prior, whole, _, rows = set_up(name)
    params = prior.draw(jax.random.key(0))
    found = prior.log_likelihood(params, rows)
    np.testing.assert_allclose(found[:, 1], plain.log_likelihood(params, plain.encode(whole))[:, 1])
    np.testing.assert_allclose(found[:, 0], 0, atol=1e-12)
    for method in ("expected_log_likelihood", "log_predictive"):
        if prior.offers(method):
            expected = getattr(plain, method)(plain.encode(whole))[:, 1]
            np.testing.assert_allclose(getattr(prior, method)(rows)[:, 1], expected)


@pytest.mark.parametrize("name", ["full", "tied", "diagonal", "spherical"])
def test_gaussian_densities_are_scipys_marginals(name):
    _, prior, _, x, rows = set_up(name)
    params = prior.draw(jax.random.key(1))
    mean, covariance = (np.asarray(value[1]) for value in prior.variables(params).values())
    found = prior.log_likelihood(params, rows)[1]
    predictive = prior.log_predictive(rows)[1]
    for number in np.flatnonzero(~np.isnan(x).all(axis=1)):
        seen = ~np.isnan(x[number])
        cells = x[number, seen]
        block = np.ix_(seen, seen)
        assert found[number] == pytest.approx(
            stats.multivariate_normal.logpdf(cells, mean[seen], covariance[block])
        )
        scatter, dof = (2.5 * np.eye(3), DOF) if name == "spherical" else (SCATTER, DOF - 2)
        if name != "diagonal":
            width = scatter[block] * (1 + 1 / COUNT) / dof
            expected = stats.multivariate_t.logpdf(cells, MEAN[seen], width, dof)
            assert predictive[number] == pytest.approx(expected)


@pytest.mark.parametrize("name", SEPARATE)
def test_conditioning_is_bayes_rule_and_the_marginal_follows_the_chain_rule(name):
    _, prior, _, _, rows = set_up(name)
    stats = prior.statistics(rows, MEMBERS)
    params = prior.draw(jax.random.key(2))
    joint = prior.log_prior(params) + (MEMBERS * prior.log_likelihood(params, rows)).sum()
    marginal = prior.log_marginal(stats)
    np.testing.assert_allclose(joint - prior.condition(stats).log_prior(params), marginal)
    total = 0
    seen = prior
    for row, slot in zip(rows, MEMBERS.T, strict=True):
        total = total + slot @ seen.log_predictive(row[None])[:, 0]
        seen = seen.update(row, slot)
    np.testing.assert_allclose(total, marginal)
    resolved = (MEMBERS * seen.expected_log_likelihood(rows)).sum() - prior.kl_divergence(
        stats, seen
    )
    np.testing.assert_allclose(resolved, marginal)


@pytest.mark.parametrize("name", COUPLED)
def test_drawn_statistics_average_to_the_expected_ones(name):
    _, prior, _, _, rows = set_up(name)
    params = prior.draw(jax.random.key(3))
    keys = jax.random.split(jax.random.key(4), 20_000)
    drawn = jax.lax.map(lambda key: prior.statistics_at(params, rows, MEMBERS, key), keys)
    expected = prior.statistics_at(params, rows, MEMBERS)
    for draws, mean in zip(*map(jax.tree.leaves, (drawn, expected)), strict=True):
        error = np.std(draws, axis=0) / len(keys) ** 0.5
        assert (abs(np.mean(draws, axis=0) - mean) <= 4.5 * error + 1e-9).all()
