"""The probability of a few tokens with each partition of them, all parameters integrated out.

Learnt concentrations are integrated over evenly spread quantiles of their priors.
"""

from collections.abc import Callable
from functools import cache, reduce
from itertools import product
from typing import Any, NamedTuple

import numpy as np
import scipy
from scipy.special import logsumexp, softmax

from ...data import Corpus
from ...models.admixture import tokens_of
from ...models.concentration import Concentration
from ...models.core.documents import Documents
from ...models.hdp import HDP
from ...models.numerics.backend import on_host
from ...models.numerics.dirichlet import log_rising
from ...models.topic_model import TopicModel
from ...models.weights.processes import DirichletProcess

_MOST_ASSIGNMENTS = 2**20
_NUM_NODES = 4096


class TokenEvidence(NamedTuple):
    assignments: np.ndarray  # each token's topic, once for all that differ only in topics' names
    log_joints: np.ndarray  # the log probability of the counts and of any such renaming
    num_effective_draws: float


@on_host()
def token_evidence(model: TopicModel, corpus: Corpus, truncated: bool) -> TokenEvidence:
    owners, words = tokens_of(corpus)
    joint = model.expand(corpus.lengths, corpus.vocabulary)
    groups = np.zeros(len(words), int) if isinstance(model, HDP) else joint.exchangeable_groups()
    assignments = _assignments(groups, len(words))
    topics = np.unique(assignments)
    # A topic's tokens are one of a few subsets, each a number whose bits are the tokens.
    bits = 2 ** np.arange(len(words))
    subsets = np.stack([(assignments == k) @ bits for k in topics], axis=1)
    members = (np.arange(2 * bits[-1])[:, None] & bits > 0).astype(int)
    by_document: Any = members @ (owners[:, None] == np.arange(len(corpus)))
    used, places = np.unique(words, return_inverse=True)
    by_word = members @ (places[:, None] == np.arange(len(used)))

    lengths: Any = corpus.lengths

    def of_words(eta: Any) -> Any:
        priors = np.broadcast_to(joint.eta.with_seeds(eta), (len(groups), len(eta)))[topics]
        each = log_rising(priors[:, None, used], by_word).sum(axis=2)
        each -= log_rising(priors.sum(axis=1, keepdims=True), by_word.sum(axis=1))
        return each[np.arange(len(topics)), subsets].sum(axis=1)

    def of_documents(alpha: Any) -> Any:
        each = log_rising(alpha[topics, None, None], by_document).sum(axis=2)
        normalisers = log_rising(alpha.sum(), lengths).sum()
        return each[np.arange(len(topics)), subsets].sum(axis=1) - normalisers

    log_joints = _averaged(of_words, joint.eta, 0.0)[0] + Documents.of(corpus).log_orders.sum()
    if isinstance(model, HDP):
        log_joints += _franchise(model, joint.alpha, by_document, subsets, truncated)
        return TokenEvidence(assignments, log_joints, np.inf)
    log_joints += _log_namings(groups, topics, subsets > 0)
    log_priors, effective = _averaged(of_documents, joint.alpha, log_joints)
    return TokenEvidence(assignments, log_joints + log_priors, effective)


def _assignments(groups: np.ndarray, num_tokens: int) -> np.ndarray:
    """List assignments: a token joins a topic so far, or opens the next of any group."""
    alike = groups[:, None] == groups
    ranks = np.tril(alike, -1).sum(axis=1)
    assignments = np.zeros((1, 0), int)
    for _ in range(num_tokens):
        reach = np.where(alike[assignments], ranks[assignments][..., None] + 1, 0)
        opened = reach.max(axis=1, initial=0)
        parents, topics = np.nonzero(ranks <= opened)
        if len(parents) > _MOST_ASSIGNMENTS:
            raise ValueError("There are too many assignments to list. Use fewer tokens or topics.")
        assignments = np.column_stack([assignments[parents], topics])
    return assignments


def _log_namings(groups: np.ndarray, topics: np.ndarray, is_used: np.ndarray) -> Any:
    """Count, in logs, the ways to pick each assignment's topics from their groups."""
    opened = is_used @ (groups[topics, None] == np.arange(groups.max() + 1)).astype(int)
    return log_rising(np.bincount(groups) - opened + 1.0, opened).sum(axis=1)


def _averaged(
    log_terms: Callable[[np.ndarray], np.ndarray], concentration: Concentration, log_rest: Any
) -> tuple[np.ndarray, float]:
    """Average the terms over the concentration's prior, in logs.

    It also returns the effective number of the prior's nodes, once `log_rest` multiplies them.
    """
    if not (prior := concentration.prior):
        return log_terms(np.asarray(concentration.value, float)), np.inf
    size = 1 if concentration.shared else len(concentration.value)
    levels = scipy.stats.qmc.Sobol(size, rng=0).random(_NUM_NODES)
    total: Any = -np.inf
    weights = []
    for node in scipy.stats.gamma.ppf(levels, prior.concentration, scale=1 / prior.rate):
        terms = log_terms(np.broadcast_to(np.maximum(node, 1e-300), concentration.value.shape))
        total = np.logaddexp(total, terms)
        weights.append(logsumexp(terms + log_rest))
    return total - np.log(_NUM_NODES), 1 / np.square(softmax(weights)).sum()


def _franchise(
    model: HDP,
    documents: Concentration,
    by_document: np.ndarray,
    subsets: np.ndarray,
    truncated: bool,
) -> np.ndarray:
    """The partitions' prior, as a sum over how many tables serve each topic (Teh et al. 2006)."""
    lengths = by_document[-1]
    totals = np.arange(lengths.sum() + 1)

    def of_totals(alpha: np.ndarray) -> np.ndarray:
        return totals * np.log(alpha[0]) - log_rising(alpha[0], lengths).sum()

    log_totals = _averaged(of_totals, documents, 0.0)[0]
    process = DirichletProcess(model.concentration, model.truncation)

    @cache
    def log_dishes(tables: tuple[int, ...]) -> float:
        labels = np.repeat(np.arange(len(tables)), tables)
        return process.log_partition_prob(labels, truncated=truncated)

    @cache
    def log_prior(topics: tuple[tuple[int, ...], ...]) -> float:
        ways = [reduce(np.convolve, map(_stirling_numbers, counts)) for counts in topics]
        return logsumexp(
            [
                sum(np.log(by_tables[count]) for by_tables, count in zip(ways, tables, strict=True))
                + log_totals[sum(tables)]
                + log_dishes(tuple(sorted(tables)))
                for tables in product(*map(np.flatnonzero, ways))
            ]
        )

    counts = list(map(tuple, by_document.tolist()))
    return np.array([log_prior(tuple(sorted(counts[s] for s in row if s))) for row in subsets])


def _stirling_numbers(count: int) -> np.ndarray:
    """The ways to seat this many tokens at 0, 1, 2 and more tables."""
    return np.polynomial.polynomial.polyfromroots(-np.arange(count))
