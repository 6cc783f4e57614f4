"""Missing cells in every family: densities against SciPy's marginals, and the updates' algebra."""

from functools import cache, partial

import jax
import numpy as np
import pytest
from scipy import stats
from zoo import COUNT, DOF, FAMILIES, MEAN, SCATTER, at_once, blanked, with_matrices

from mixzoo.models import DirichletWeights, Mixture
from mixzoo.models.core.prior import log_prior
from mixzoo.models.core.updates import kl_divergence
from mixzoo.models.families.steps import statistics_at, update

pytestmark = pytest.mark.usefixtures("x64")
TABLES = [name for name, case in FAMILIES.items() if not case.family.inputs.textual]
COUPLED = ["full", "tied", "product"]
SEPARATE = [n for n in TABLES if n not in COUPLED and FAMILIES[n].family.offers("log_marginal")]
MEMBERS = np.eye(2)[np.arange(12) % 2].T


@cache
def set_up(name):
    case = FAMILIES[name]
    model = Mixture(FAMILIES[name].family, DirichletWeights(2))
    rows = case.rows(np.random.default_rng(0), 12)
    whole, columns = model.arrange(rows)
    x = blanked(whole, 0.35, num_given=case.num_given)
    x[0, : x.shape[1] - case.num_given] = np.nan
    x[1] = whole[1]
    joint = jax.device_put(model.resolve(columns).joint)
    prior = joint.with_missing(x).family
    rows, params = jax.jit(lambda: (prior.encode(x), prior.draw(jax.random.key(0))))()
    return joint.family, prior, whole, x, rows, params


@pytest.mark.parametrize("name", TABLES)
def test_a_whole_row_scores_as_ever_and_an_empty_one_says_nothing(name):
    plain, prior, whole, _, rows, params = set_up(name)

    def scores(family, rows):
        methods = filter(prior.offers, ("expected_log_likelihood", "log_predictive"))
        return family.log_likelihood(params, rows), *(getattr(family, one)(rows) for one in methods)

    found, expected = at_once(lambda: (scores(prior, rows), scores(plain, plain.encode(whole))))
    np.testing.assert_allclose(np.array(found)[..., 1], np.array(expected)[..., 1])
    np.testing.assert_allclose(found[0][:, 0], 0, atol=1e-12)


@pytest.mark.parametrize("name", ["full", "tied", "diagonal", "spherical"])
def test_gaussian_densities_are_scipys_marginals(name):
    _, prior, _, x, rows, params = set_up(name)
    variables, found, predictive = at_once(
        lambda: (
            prior.variables(params),
            prior.log_likelihood(params, rows)[1],
            prior.log_predictive(rows)[1],
        )
    )
    mean = variables["means"][1]
    covariance = with_matrices(prior, variables)["covariances"][1]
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
    _, prior, _, _, rows, params = set_up(name)

    def the_marginal_and_three_ways_to_it():
        stats = prior.statistics(rows, MEMBERS)
        joint = log_prior(prior, params) + (MEMBERS * prior.log_likelihood(params, rows)).sum()
        bayes = joint - log_prior(prior.condition(stats), params)

        def add(seen, labelled_row):
            row, member = labelled_row
            return update(seen, row, member), member @ seen.log_predictive(row[None])[:, 0]

        # The first row may give the prior a count for each column, and a scan needs fixed shapes.
        seen, first = add(prior, (rows[0], MEMBERS.T[0]))
        seen, others = jax.lax.scan(add, seen, (rows[1:], MEMBERS.T[1:]))
        bound = (MEMBERS * seen.expected_log_likelihood(rows)).sum() - kl_divergence(
            prior, stats, seen
        )
        return prior.log_marginal(stats), (bayes, first + others.sum(), bound)

    marginal, ways = at_once(the_marginal_and_three_ways_to_it)
    np.testing.assert_allclose(ways, marginal)


@pytest.mark.parametrize("name", COUPLED)
def test_drawn_statistics_average_to_the_expected_ones(name):
    _, prior, _, _, rows, params = set_up(name)
    keys = jax.random.split(jax.random.key(4), 20_000)
    statistics = partial(statistics_at, prior, params, rows, MEMBERS)
    drawn, expected = at_once(lambda: (jax.lax.map(statistics, keys), statistics()))
    for draws, mean in zip(*map(jax.tree.leaves, (drawn, expected)), strict=True):
        error = np.std(draws, axis=0) / len(keys) ** 0.5
        assert (abs(np.mean(draws, axis=0) - mean) <= 4.5 * error + 1e-9).all()
