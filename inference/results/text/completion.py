"""Perplexity by document completion: predict half of each document from the other half."""

import zlib
from collections.abc import Iterator
from dataclasses import replace
from itertools import pairwise

import numpy as np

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
    """A random half of each document's tokens, rounded up, and the rest."""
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
    """The reciprocal of the geometric mean probability of the held-out tokens."""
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
