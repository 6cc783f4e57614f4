"""What merging two topics would gain, for every pair at once. Each result is K by K, and a pair's
value is the sum of its two entries."""

from math import lgamma

import numpy as np

from ....models.numerics.numba_options import inlined
from ...runtime.numba_cache import compiled
from ..samplers.numba_kernels import LabelledTokens

_REMEMBERED = 64  # counts up to which a logarithm is worked out only once
_SMALL = 0.02  # below which log(1 + x) is x, near enough


@inlined
def _log_rising(base: float, count: int) -> float:
    return lgamma(base + count) - lgamma(base)


@compiled
def document_gains(by_document: np.ndarray, alpha: np.ndarray) -> np.ndarray:
    """Sum the gains in the log rising factorials of documents' counts. Merged priors add up."""
    size = len(alpha)
    gains = np.zeros((size, size))
    known = np.empty((_REMEMBERED, size))  # by the pooled count and the other topic
    for k in range(size):
        known.fill(np.nan)
        for document in np.flatnonzero(by_document[:, k]):
            count = by_document[document, k]
            apart = _log_rising(alpha[k], count)
            for other in range(size):
                pooled = count + by_document[document, other]
                place = min(pooled, _REMEMBERED - 1)
                if place == _REMEMBERED - 1 or np.isnan(known[place, other]):
                    known[place, other] = _log_rising(alpha[k] + alpha[other], pooled)
                gains[k, other] += known[place, other] * (0.5 if pooled > count else 1.0) - apart
    return gains


@compiled
def word_gains(by_word: np.ndarray, eta: np.ndarray) -> np.ndarray:
    """Sum the gains in the log rising factorials of words' counts, whose priors do not change."""
    gains = np.zeros((by_word.shape[1], by_word.shape[1]))
    for word, counts in enumerate(by_word):
        holders = np.flatnonzero(counts)
        for k in holders:
            apart = _log_rising(eta[word], counts[k])
            for other in holders:
                gains[k, other] -= apart
                if other > k:
                    gains[k, other] += _log_rising(eta[word], counts[k] + counts[other])
    return gains


@compiled
def entropy_losses(
    labelled: LabelledTokens,
    by_document: np.ndarray,
    by_word: np.ndarray,
    alpha: np.ndarray,
    eta: np.ndarray,
) -> np.ndarray:
    """Sum the losses in the entropies of the tokens' topics, each given all the others."""
    offsets, words, labels, _ = labelled
    size = len(alpha)
    losses = np.zeros((size, size))
    odds = np.empty(size)
    large = np.empty(size, np.uint64)
    below = by_word.sum(axis=0) + eta.sum()
    for document in range(len(by_document)):
        factors = (by_document[document] + alpha) / below
        for token in range(offsets[document], offsets[document + 1]):
            word = words[token]
            k = labels[token]
            stay = (by_document[document, k] - 1 + alpha[k]) / (below[k] - 1)
            stay *= by_word[word, k] - 1 + eta[word]
            counts = by_word[word]
            topic_losses = losses[k]
            prior = eta[word]
            scale = 1 / stay
            for other in range(size):  # without a branch, so that it takes SIMD instructions
                odds[other] = factors[other] * (counts[other] + prior) * scale
                topic_losses[other] += odds[other] if odds[other] < _SMALL else 0.0
            count = 0
            for other in range(size):
                large[count] = other
                count += odds[other] >= _SMALL
            for place in range(count):
                topic_losses[large[place]] += np.log1p(odds[large[place]])
    return losses
