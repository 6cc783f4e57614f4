"""`Labels` against SciPy, for rows and for groups, in both back ends."""

import jax
import numpy as np
import pytest
from scipy import special

from mixzoo.models.core.labels import Labelling, Scores, labels_of
from mixzoo.models.numerics.backend import on_host, random

pytestmark = pytest.mark.usefixtures("x64")

SIZES = {"rows": None, "groups": np.array([2, 0, 1, 4, 2, 0])}
KNOWN = np.array([-1, 2, -1, 0, -1, -1, 1, -1, -1])


@pytest.fixture(params=["numpy", "jax"])
def evaluate(request):
    def in_numpy(function, *arguments):
        with on_host():
            return function(*arguments)

    def in_jax(function, *arguments):
        return jax.device_get(jax.jit(function)(*arguments))

    return in_numpy if request.param == "numpy" else in_jax


def example(sizes, leading=(), has_known=True):
    """Return the labels of nine rows, scores under three components, and the log joint."""
    rng = np.random.default_rng(0)
    owners = np.arange(9) if sizes is None else np.repeat(np.arange(len(sizes)), sizes)
    count = 9 if sizes is None else len(sizes)
    log_weights = special.log_softmax(rng.normal(size=(*leading, 3, count)), axis=-2)
    log_likelihoods = rng.normal(-800, 1, (*leading, 3, 9))  # whose exponentials underflow
    known = KNOWN[:count] if has_known else None
    log_joint = log_weights + log_likelihoods @ np.eye(count)[owners]
    if has_known:
        log_joint[..., (known >= 0) & (known != np.arange(3)[:, None])] = -np.inf
    labels = labels_of(rng.normal(size=(count, 2)), known, sizes, 9)
    return labels, Scores(log_weights, log_likelihoods), log_joint


@pytest.mark.parametrize("cases", SIZES)
@pytest.mark.parametrize(("leading", "has_known"), [((), False), ((2, 4), True)])
def test_smoothing_gives_the_softmax_and_its_normaliser(evaluate, cases, leading, has_known):
    labels, scores, log_joint = example(SIZES[cases], leading, has_known)
    smoothed, marginal = evaluate(lambda z, s: (z.smooth(s), z.marginal(s)), labels, scores)
    np.testing.assert_allclose(smoothed.responsibilities, special.softmax(log_joint, axis=-2))
    expected = special.logsumexp(log_joint, axis=-2)
    np.testing.assert_allclose([smoothed.log_densities, marginal], [expected] * 2, atol=1e-12)


@pytest.mark.parametrize("cases", SIZES)
def test_decoding_takes_the_most_probable_labels(evaluate, cases):
    labels, scores, log_joint = example(SIZES[cases])
    decoded = evaluate(lambda z, s: z.decode(s), labels, scores)
    np.testing.assert_array_equal(decoded.labels, log_joint.argmax(axis=0))
    np.testing.assert_array_equal(decoded.responsibilities.T, np.eye(3)[decoded.labels])
    np.testing.assert_allclose(decoded.log_densities, log_joint.max(axis=0))


@pytest.mark.parametrize("cases", SIZES)
def test_drawn_labels_follow_their_posterior(cases):
    labels, scores, log_joint = example(SIZES[cases])
    count = 2000
    with on_host():
        draws = [labels.sample(key, scores) for key in random.split(random.key(0), count)]
    shares = np.mean([draw.responsibilities for draw in draws], axis=0)
    expected = special.softmax(log_joint, axis=0)
    assert (abs(shares - expected) <= 4.5 * np.sqrt(expected * (1 - expected) / count)).all()
    np.testing.assert_array_equal(draws[0].responsibilities.T, np.eye(3)[draws[0].labels])


def test_the_statistics_count_each_case_by_its_weight(evaluate):
    labels, _, log_joint = example(SIZES["groups"])
    shares = special.softmax(log_joint, axis=0)
    weight = np.arange(6.0)
    stats = evaluate(lambda z: z.statistics(Labelling(shares).weighted(weight)), labels)
    np.testing.assert_allclose(stats.counts, shares @ weight)
    np.testing.assert_allclose(stats.covariates, shares * weight @ labels.covariates)
