"""What merging two topics would gain, for every pair at once. Each result is K by K, and a pair's
value is the sum of its two entries."""

from math import lgamma

import numpy as np

from ...runtime.numba_cache import compiled
from ..samplers.numba_kernels import LabelledTokens

_SMALL = 0.02  # below which log(1 + x) is x, near enough


@compiled
def pooling_gains(counts: np.ndarray, priors: np.ndarray, priors_add: bool) -> np.ndarray:
    """In the logs of the rising factorials of `counts`, whose columns are topics.

    `priors` broadcast to them. Those of documents add up when topics merge, and those of words
    stay as they are.
    """
    size = counts.shape[1]
    gains = np.zeros((size, size))
    priors = np.broadcast_to(priors, counts.shape)
    for row in range(len(counts)):
        for k in np.flatnonzero(counts[row]):
            own = counts[row, k]
            apart = lgamma(priors[row, k] + own) - lgamma(priors[row, k])
            for other in range(size):
                theirs = counts[row, other]
                if theirs or priors_add:
                    prior = priors[row, k] + priors_add * priors[row, other]
                    together = lgamma(prior + own + theirs) - lgamma(prior)
                    gains[k, other] += together / (2 if theirs else 1) - apart
    return gains


@compiled
def entropy_losses(
    labelled: LabelledTokens,
    by_document: np.ndarray,
    by_word: np.ndarray,
    alpha: np.ndarray,
    eta: np.ndarray,
) -> np.ndarray:
    """In the entropies of the tokens' topics, each given all the others."""
    offsets, words, labels, _ = labelled
    size = len(alpha)
    losses = np.zeros((size, size))
    below = by_word.sum(axis=0) + eta.sum()
    for document in range(len(by_document)):
        factors = (by_document[document] + alpha) / below
        for token in range(offsets[document], offsets[document + 1]):
            word = words[token]
            k = labels[token]
            stay = (by_document[document, k] - 1 + alpha[k]) / (below[k] - 1)
            stay *= by_word[word, k] - 1 + eta[word]
            for other in range(size):
                odds = factors[other] * (by_word[word, other] + eta[word]) / stay
                losses[k, other] += odds if odds < _SMALL else np.log1p(odds)
    return losses
