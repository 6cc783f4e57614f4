"""How good topics are: their perplexity, their coherence, and their stability across runs."""

import zlib
from collections.abc import Iterator, Sequence
from dataclasses import replace
from itertools import pairwise
from typing import Any

import numpy as np
from scipy import sparse
from scipy.optimize import linear_sum_assignment

from ....data import Corpus

_CHUNK = 2**15


def generators(corpus: Corpus) -> Iterator[tuple[np.ndarray, np.ndarray, np.random.Generator]]:
    """Each document's words and counts, with a generator that depends on nothing else."""
    matrix = corpus.counts
    for first, last in pairwise(matrix.indptr):
        words = matrix.indices[first:last]
        counts = matrix.data[first:last]
        content = np.concatenate([words, counts], dtype="<i4").tobytes()
        yield words, counts, np.random.default_rng(zlib.crc32(content))


def halves(corpus: Corpus) -> tuple[Corpus, Corpus]:
    """Split off a random half of each document's tokens, rounded up, from which to predict."""
    held = corpus.counts.copy()
    held.data = np.concatenate(
        [
            rng.multivariate_hypergeometric(counts, counts.sum() // 2) if len(counts) else counts
            for _, counts, rng in generators(corpus)
        ]
    )
    whole = replace(corpus, texts=None)
    return replace(whole, counts=corpus.counts - held), replace(whole, counts=held)


def perplexity(proportions: np.ndarray, topics: np.ndarray, held_out: Corpus) -> float:
    """Return the reciprocal of the geometric mean probability of the held-out tokens."""
    entries = held_out.counts.tocoo()
    by_word = np.ascontiguousarray(topics.T)
    total = 0.0
    if not entries.nnz:
        raise ValueError("No token is held out. Give documents with two known words or more.")
    for first in range(0, entries.nnz, _CHUNK):
        part = slice(first, first + _CHUNK)
        probs = np.vecdot(proportions[entries.row[part]], by_word[entries.col[part]])
        total += entries.data[part] @ np.log(np.maximum(probs, np.finfo(float).tiny))
    return float(np.exp(-total / entries.data.sum()))


def npmi(together: np.ndarray, first: np.ndarray, second: np.ndarray, total: int) -> np.ndarray:
    """Normalised pointwise mutual information (Bouma 2009), with its limits of -1 and 1."""
    with np.errstate(divide="ignore", invalid="ignore"):
        value = np.log(together * total / (first * second)) / np.log(total / together)
    return np.where(together == 0, -1.0, np.where(together == total, 1.0, value))


def umass(together: np.ndarray, first: np.ndarray, second: np.ndarray, total: int) -> np.ndarray:
    """The smoothed log share of the higher word's documents that have the lower (Mimno 2011).

    A higher word that is in no document gets the lowest score that a pair can have.
    """
    return np.log((together + 1) / np.where(first > 0, first, total))


MEASURES = {"npmi": npmi, "umass": umass}


def coherence(corpus: Corpus, top_words: np.ndarray, measure: str) -> np.ndarray:
    """For each row of word ids, the mean of the measure over its pairs."""
    present = (corpus.counts > 0).astype(np.int64).tocsc()
    higher, lower = np.triu_indices(top_words.shape[1], 1)
    if not len(higher):
        return np.full(len(top_words), np.nan)
    total = int(np.count_nonzero(corpus.lengths)) or 1  # an empty document says nothing
    scores = []
    for words in top_words:
        shared = (present[:, words].T @ present[:, words]).toarray()
        alone = shared.diagonal()
        pairs = MEASURES[measure](shared[higher, lower], alone[higher], alone[lower], total)
        scores.append(pairs.mean())
    return np.array(scores)


def match_topics(reference: Any, topics: Any, groups: np.ndarray | None = None) -> np.ndarray:
    """For each reference topic, its partner among `topics`, by the Hellinger distance.

    Partners are distinct and, if there are `groups`, in the same group. `topics` may be more than
    the reference has, and either may be sparse.
    """
    affinity = np.sqrt(reference) @ np.sqrt(topics).T
    affinity = affinity.toarray() if sparse.issparse(affinity) else affinity
    if groups is not None:
        affinity = np.where(groups[:, None] == groups, affinity, -np.inf)
    return linear_sum_assignment(affinity, maximize=True)[1]


def stability(
    reference: np.ndarray, others: Sequence[np.ndarray], groups: np.ndarray | None = None
) -> np.ndarray:
    """The probability mass that each topic shares with its partner, averaged over other runs."""
    shared = [
        np.minimum(reference, one[match_topics(reference, one, groups)]).sum(axis=1)
        for one in others
    ]
    return np.mean(shared, axis=0) if others else np.full(len(reference), np.nan)
