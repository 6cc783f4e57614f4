"""The blocked pass, where weights depend on the row and where groups of rows share a label."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from scipy import special, stats

from mixzoo.inference.mixtures.problem import MixtureProblem, blocked_pass, drawn
from mixzoo.models import DirichletWeights, Poisson
from mixzoo.models.core.columns import Columns, Units
from mixzoo.models.joint import Joint, JointParams

pytestmark = pytest.mark.usefixtures("x64")

RNG = np.random.default_rng(0)
COUNTS = RNG.poisson(4.0, 12)
RATES = np.array([2.0, 6.0])
LOG_WEIGHTS = np.log([0.3, 0.7])
SLOPES = np.array([0.0, 1.5])


class LogitWeights(DirichletWeights):
    def log_weights(self, params, covariates):
        logits = params["log_weights"][:, None] + SLOPES[:, None] * covariates[:, 0]
        return jax.nn.log_softmax(logits, axis=0)


@pytest.mark.parametrize("sizes", [None, [[1, 3, 2], [4, 1, 1]]], ids=["rows", "groups"])
def test_a_pass_gives_the_density_and_the_statistics_of_the_labels_that_it_is_given(sizes):
    """Two blocks of six rows."""
    owners = np.arange(12) if sizes is None else np.repeat(np.arange(6), np.ravel(sizes))
    covariate = np.linspace(-1, 2, owners.max() + 1)
    family = Poisson(prior_shape=1.0, prior_rate=1.0).expand(2, Columns(("count",)))
    problem = MixtureProblem(
        Joint(LogitWeights(2).expand(), family),
        Units.identity(1),
        family.encode(jnp.asarray(COUNTS[:, None], float)).reshape(2, 6, -1).mT,
        jnp.ones((2, len(covariate) // 2)),
        covariates=jnp.asarray(covariate).reshape(2, -1, 1),
        group_sizes=None if sizes is None else jnp.array(sizes),
    )
    params = JointParams({"log_weights": LOG_WEIGHTS}, {"rates": RATES[:, None]})

    @jax.jit
    def passes(problem):
        def score(rows):
            return problem.joint.scores(params, rows)

        sampled = blocked_pass(problem, score, drawn(jax.random.key(0)), keeps_labels=True)
        return blocked_pass(problem, score), sampled, problem.log_likelihood(params)

    soft, sampled, log_likelihood = jax.device_get(passes(problem))
    scores = special.log_softmax(LOG_WEIGHTS + np.outer(covariate, SLOPES), axis=1)
    np.add.at(scores, owners, stats.poisson.logpmf(COUNTS[:, None], RATES))
    expected = special.logsumexp(scores, axis=1).sum()
    np.testing.assert_allclose([soft.log_density, log_likelihood], expected)
    for totals, responsibilities in (
        (soft, special.softmax(scores, axis=1)),
        (sampled, np.eye(2)[sampled.labels.ravel()]),
    ):
        np.testing.assert_allclose(totals.stats.counts, responsibilities.sum(axis=0))
        np.testing.assert_allclose(totals.stats.family[:, 1], COUNTS @ responsibilities[owners])
