"""LDA's samplers and estimators against sums over all assignments of a few tokens."""

import warnings
from functools import partial
from itertools import product

import jax
import numpy as np
import numpyro.distributions as dist
import pytest
from numpyro.contrib import funsor
from numpyro.infer import MCMC, Predictive
from numpyro.infer.util import log_density
from scipy import stats
from scipy.special import gammaln, logsumexp
from zoo import assert_mean, at_once, cells

from mixzoo import inference
from mixzoo.data import Corpus
from mixzoo.diagnostics import exact_posterior
from mixzoo.diagnostics.sampler_checks.exact import ExactPosterior, all_partitions
from mixzoo.inference import FitWarning, fit
from mixzoo.inference.engine.keys import new_key
from mixzoo.inference.engine.numba_keys import new_seed, uniform_at
from mixzoo.inference.topics import sweeps
from mixzoo.inference.topics.initialisation import GivenLabels
from mixzoo.inference.topics.kind import LDAKind
from mixzoo.inference.topics.problem import TopicProblem
from mixzoo.inference.topics.samplers import numba_steps
from mixzoo.inference.topics.samplers.gibbs import CollapsedTopicGibbs
from mixzoo.models import LDA
from mixzoo.models.admixture import tokens_of
from mixzoo.models.weights.partition_priors import canonical

CORPUS = Corpus([[2, 1, 0], [0, 0, 0], [0, 1, 1], [1, 0, 1]])
OWNERS, WORDS = tokens_of(CORPUS)
ALPHA = np.array([0.3, 0.9, 0.5])
ETA = np.array([0.4, 0.8, 0.25])
GIBBS = ["gibbs", "partially-collapsed-gibbs", "collapsed-gibbs"]
ASSIGNMENTS = np.array(list(product(range(3), repeat=len(WORDS))))
TAKEN = np.eye(3)[ASSIGNMENTS]
BY_DOCUMENT = np.eye(4)[OWNERS].T @ TAKEN
BY_WORD = TAKEN.mT @ np.eye(3)[WORDS]
KEY = jax.random.key(0)


def log_polya(counts, prior):
    """For each assignment's counts, with the Dirichlets integrated out."""
    each = gammaln(counts + prior) - gammaln(prior)
    totals = gammaln(counts.sum(axis=2) + prior.sum(axis=-1)) - gammaln(prior.sum(axis=-1))
    return each.sum(axis=(1, 2)) - totals.sum(axis=1)


def over_partitions(log_joint):
    partitions = all_partitions(7)
    digits = 7 ** np.arange(7)[::-1]
    places = np.searchsorted(partitions @ digits, canonical(ASSIGNMENTS) @ digits)
    probs = np.bincount(places, np.exp(log_joint - logsumexp(log_joint)), len(partitions))
    return ExactPosterior(partitions, probs, logsumexp(log_joint))


LOG_JOINT = log_polya(BY_DOCUMENT, ALPHA) + log_polya(BY_WORD, ETA)


@pytest.mark.parametrize("method", cells([*GIBBS, "nuts"]))
@pytest.mark.exactness("LDA")
def test_samplers_visit_assignments_as_the_posterior_says(method):
    with warnings.catch_warnings():
        warnings.filterwarnings("ignore", r"\d+ draws diverged", FitWarning)
        result = fit(LDA(3, ALPHA, ETA), CORPUS, method, num_chains=2, num_samples=4000, thinning=1)
    outcome = over_partitions(LOG_JOINT).test(result)
    assert outcome.passed, outcome.z_scores.abs().nlargest(5)
    # The topics' priors differ, so their numbers mean something and are kept.
    labels = result.idata["posterior"]["labels"].values
    probs = np.exp(LOG_JOINT - logsumexp(LOG_JOINT))
    assert_mean(labels[..., 0] == 1, probs[ASSIGNMENTS[:, 0] == 1].sum())
    topics = (BY_WORD + ETA) / (BY_WORD + ETA).sum(axis=2, keepdims=True)
    assert_mean(result.idata["posterior"]["topics"][:, :, 0, 0], probs @ topics[:, 0, 0])


SEEDS = {"a": {"0": 2.0, "2": 0.5}, "b": {"2": 1.5}}
SEEDED_ETA = ETA + np.array([[2.0, 0, 0.5], [0, 0, 1.5], [0, 0, 0]])
SEEDED_LOG_JOINT = log_polya(BY_DOCUMENT, np.full(3, 0.5)) + log_polya(BY_WORD, SEEDED_ETA)


@pytest.mark.parametrize("method", cells([*GIBBS, "nuts"], quick=[("collapsed-gibbs",)]))
@pytest.mark.exactness("LDA")
def test_seeded_samplers_visit_assignments_as_the_posterior_says(method):
    model = LDA(3, 0.5, ETA, seeds=SEEDS)
    with warnings.catch_warnings():
        warnings.filterwarnings("ignore", r"\d+ draws diverged", FitWarning)
        result = fit(model, CORPUS, method, num_chains=2, num_samples=4000, thinning=1)
    outcome = over_partitions(SEEDED_LOG_JOINT).test(result)
    assert outcome.passed, outcome.z_scores.abs().nlargest(5)
    probs = np.exp(SEEDED_LOG_JOINT - logsumexp(SEEDED_LOG_JOINT))
    labels = result.idata["posterior"]["labels"].values
    for token, topic in product((0, 4), range(3)):
        assert_mean(labels[..., token] == topic, probs[ASSIGNMENTS[:, token] == topic].sum())


@pytest.mark.often
@pytest.mark.parametrize("few_topics", [0, 48], ids=["short lists", "whole rows"])
def test_both_collapsed_sweeps_are_exact_with_seeds_and_a_learnt_eta(few_topics, monkeypatch):
    monkeypatch.setattr(numba_steps, "FEW_TOPICS", few_topics)
    model = LDA(3, 0.5, dist.Gamma(3.0, 4.0), seeds=SEEDS)
    result = fit(model, CORPUS, "collapsed-gibbs", num_chains=2, num_samples=4000, thinning=1)
    outcome = exact_posterior(model, CORPUS).test(result)
    assert outcome.passed, outcome.z_scores.abs().nlargest(5)


@pytest.mark.parametrize(
    ("model", "log_joint"),
    [
        (LDA(3, ALPHA, ETA), LOG_JOINT),
        (LDA(3, 0.5, ETA, seeds=SEEDS), SEEDED_LOG_JOINT),
        (
            LDA(3, [2, 1, 2], ETA),
            log_polya(BY_DOCUMENT, np.array([2, 1, 2])) + log_polya(BY_WORD, ETA),
        ),
    ],
)
def test_exact_posterior_agrees_with_a_sum_over_all_assignments(model, log_joint):
    found = exact_posterior(model, CORPUS)
    np.testing.assert_allclose(found.probs, over_partitions(log_joint).probs, atol=1e-12)
    assert found.log_evidence == pytest.approx(logsumexp(log_joint) + np.log(3 * 2 * 2))
    with pytest.raises(ValueError, match="11 tokens have too many"):
        exact_posterior(model, [[5, 5, 1]])


@pytest.mark.parametrize("method", cells(GIBBS))
@pytest.mark.exactness("LDA")
def test_learnt_concentrations_follow_their_posterior(method):
    """The two sides factorise given an assignment, so each is integrated on a grid of its own."""
    nodes, masses = np.polynomial.legendre.leggauss(16)
    values = stats.gamma.ppf((nodes + 1) / 2, 3.0, scale=1 / 4.0)
    masses = np.log(masses / 2)
    grid = np.array(list(product(range(16), repeat=3)))
    kinds, inverse = np.unique(BY_DOCUMENT, axis=0, return_inverse=True)
    alphas = np.array([log_polya(kinds, values[i]) + masses[i].sum() for i in grid])[
        :, inverse.ravel()
    ]
    etas = np.array([log_polya(BY_WORD, np.full(3, value)) for value in values]) + masses[:, None]
    exact = over_partitions(logsumexp(alphas, axis=0) + logsumexp(etas, axis=0))

    model = LDA(3, dist.Gamma(3.0, 4.0), dist.Gamma(3.0, 4.0))
    result = fit(model, CORPUS, method, num_chains=2, num_samples=4000, thinning=1)
    assert exact.test(result).passed
    np.testing.assert_allclose(exact_posterior(model, CORPUS).probs, exact.probs, rtol=0.01)
    posterior = result.idata["posterior"]
    of_alpha = np.exp(alphas + logsumexp(etas, axis=0) - exact.log_evidence).sum(axis=1)
    of_eta = np.exp(etas + logsumexp(alphas, axis=0) - exact.log_evidence).sum(axis=1)
    assert_mean(posterior["alpha"].sum("topic"), of_alpha @ values[grid].sum(axis=1))
    assert_mean(posterior["eta"], of_eta @ values)


@pytest.mark.slow
@pytest.mark.parametrize(
    ("name", "chain_method"),
    [
        ("ConjugateGibbs", "sequential"),
        ("PartiallyCollapsedGibbs", "parallel"),
        ("CollapsedGibbs", "vectorized"),
    ],
)
def test_the_kernels_are_exact_in_numpyros_mcmc(name, chain_method):
    model = LDA(3, ALPHA, ETA)
    options = {"num_chains": 2, "chain_method": chain_method, "progress_bar": False}
    mcmc = MCMC(getattr(inference, name)(model), num_warmup=50, num_samples=20_000, **options)
    mcmc.run(KEY, CORPUS, extra_fields=["labels"])
    assert over_partitions(LOG_JOINT).test(mcmc.get_extra_fields()["labels"]).passed
    draws = {name: value[:50] for name, value in mcmc.get_samples().items()}
    simulated = Predictive(model, draws)(KEY, given=[5, 0, 2, 7])["obs"]
    np.testing.assert_array_equal(simulated.sum(axis=2), np.tile([5, 0, 2, 7], (50, 1)))


@pytest.mark.usefixtures("x64")
@pytest.mark.parametrize("method", GIBBS)
@pytest.mark.parametrize(("size", "commonest"), [(3, 2**15), (21, 1), (50, 2**15), (130, 1)])
@pytest.mark.parametrize("seeds", [None, {"a": {"3": 2.5, "39": 0.5}, "b": {"3": 1.0}}])
def test_a_numba_kernel_makes_the_draws_of_the_jax_sweep(method, size, commonest, seeds):
    rng = np.random.default_rng(0)
    scheme = LDAKind.schemes[method]
    corpus = Corpus(rng.poisson(0.7, (30, 40)) * (rng.random((30, 1)) < 0.9))
    corpus = Corpus(corpus.counts + commonest * np.eye(30, 40, 39))
    model = LDA(size, rng.gamma(1, size=size), rng.gamma(1, size=40), seeds=seeds)
    problem = TopicProblem.of(model, corpus)
    unseeded = TopicProblem.of(model.replace(seeds=None), corpus)  # a seed would start at home
    start = GivenLabels.at_random(unseeded, rng, on_cpu=False)
    state = CollapsedTopicGibbs().first_state(problem, start, new_key(rng), 0)
    redraw = partial(scheme.redraw, problem.joint, state.counts, state.concentrations, KEY, 0)
    probs = at_once(redraw)[1]
    uniforms = np.random.default_rng(1).random(len(state.labels))
    if method == "collapsed-gibbs":
        seed = new_seed(np.random.default_rng(1))
        uniforms = uniform_at.py_func(seed, np.arange(len(uniforms), dtype=np.uint64))
    if method == "gibbs":
        expected = jax.jit(sweeps.draw_all)(problem.tokens, probs, uniforms)
    else:
        in_turn = jax.jit(sweeps.draw_in_turn)
        expected = in_turn(problem.tokens, problem.joint, state, probs.topics, uniforms)

    labelled = numba_steps.labelled_tokens(problem, state.labels)
    same = np.random.default_rng(1)
    if method == "collapsed-gibbs":
        numba_steps.CollapsedChain(problem.joint, labelled, state.concentrations).sweep(same)
    else:
        numba_steps.sweep_given(labelled, state.concentrations, probs, same, 1)
    assert (expected != state.labels).mean() > 0.3
    np.testing.assert_array_equal(labelled.labels, expected)


@pytest.mark.usefixtures("x64")
def test_both_programs_have_scipys_density():
    rng = np.random.default_rng(0)
    model = LDA(3, ALPHA, ETA)
    sites = {"topics": rng.dirichlet(ETA, 3), "proportions": rng.dirichlet(ALPHA, 4)}
    counts = CORPUS.counts.toarray()
    probs = sites["proportions"] @ sites["topics"]
    expected = stats.multinomial.logpmf(counts, CORPUS.lengths, probs).sum()
    expected += stats.dirichlet.logpdf(sites["topics"].T, ETA).sum()
    expected += stats.dirichlet.logpdf(sites["proportions"].T, ALPHA).sum()
    assert log_density(model, (CORPUS,), {}, sites)[0] == pytest.approx(expected)
    enumerated = funsor.enum(model.replace(latents="enumerated"), -2)
    assert funsor.log_density(enumerated, (CORPUS,), {}, sites)[0] == pytest.approx(expected)


@pytest.mark.often
def test_the_elbo_bounds_the_evidence_and_meets_it_with_one_topic():
    log_orders = np.log(3 * 2 * 2)
    assert fit(LDA(3, ALPHA, ETA), CORPUS, "vb").objective[-1] < logsumexp(LOG_JOINT) + log_orders
    evidence = log_polya(BY_WORD[:1], ETA)[0] + log_orders
    assert fit(LDA(1, eta=ETA), CORPUS, "vb").objective[-1] == pytest.approx(evidence)


def test_new_documents_get_about_their_exact_probability_and_proportions():
    result = fit(LDA(3, ALPHA, ETA), np.diag([9, 6, 4]), "vb")
    likelihood = np.log(result.params["topics"][ASSIGNMENTS, WORDS]).sum(axis=1)
    counts = TAKEN.sum(axis=1, keepdims=True)
    log_joint = log_polya(counts, ALPHA) + likelihood
    document = [np.bincount(WORDS)]
    assert result.log_prob(document)[0] == pytest.approx(
        logsumexp(log_joint) + np.log(210), abs=0.1
    )
    exact = np.exp(log_joint - logsumexp(log_joint)) @ (counts[:, 0] + ALPHA) / (7 + ALPHA.sum())
    np.testing.assert_allclose(result.predict_proba(document)[0], exact, atol=0.05)
    assert np.exp(result.log_prob(np.eye(3))).sum() == pytest.approx(1)
