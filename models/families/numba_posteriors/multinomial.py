"""The Dirichlet posterior of word probabilities in Numba."""

import math
from typing import Any, NamedTuple, Self

import numpy as np

from .protocol import (
    NUM_TRIALS,
    Component,
    NumbaRows,
    Numbers,
    clear,
    implements,
    inlined,
    place,
    score,
    score_without,
    shared_if_equal,
    update,
)


class MultinomialPosterior(NamedTuple):
    """Its rows are the offsets, words and counts of sparse documents."""

    counts: Numbers  # V by K, so that a document's words are fetched once for all components
    totals: Numbers
    prior: Numbers

    @classmethod
    def of(cls, counts: Any) -> Self:
        total = len(counts) + NUM_TRIALS
        return cls(np.zeros((counts.shape[1], total)), np.zeros(total), shared_if_equal(counts))


@inlined
def _dirichlet_multinomial(
    posterior: MultinomialPosterior, k: Component, rows: NumbaRows, i: int, fewer: float
) -> float:
    offsets, words, counts = rows
    total = 0.0
    product = 1.0
    length = 0.0
    for entry in range(offsets[i], offsets[i + 1]):
        count = counts[entry]
        base = posterior.counts[words[entry], k] - fewer * count
        length += count
        if count > 8:
            total += math.lgamma(base + count) - math.lgamma(base)
        else:  # one logarithm serves many factors
            for step in range(int(count)):
                product *= base + step
            if not 1e-100 < product < 1e100:
                total = total + math.log(product)
                product = 1.0
    base = posterior.totals[k] - fewer * length
    return total + math.log(product) - math.lgamma(base + length) + math.lgamma(base)


@implements(clear, MultinomialPosterior)
def _clear(posterior: MultinomialPosterior, k: Component) -> None:
    own = place(posterior.prior, k)
    total = 0.0
    for word in range(len(posterior.counts)):
        posterior.counts[word, k] = posterior.prior[own, word]
        total += posterior.prior[own, word]
    posterior.totals[k] = total


@implements(score, MultinomialPosterior)
def _score(posterior: MultinomialPosterior, k: Component, rows: NumbaRows, i: int) -> float:
    return _dirichlet_multinomial(posterior, k, rows, i, 0.0)


@implements(score_without, MultinomialPosterior)
def _score_without(posterior: MultinomialPosterior, k: Component, rows: NumbaRows, i: int) -> float:
    return _dirichlet_multinomial(posterior, k, rows, i, 1.0)


@implements(update, MultinomialPosterior)
def _update(
    posterior: MultinomialPosterior, k: Component, rows: NumbaRows, i: int, sign: float
) -> None:
    offsets, words, counts = rows
    for entry in range(offsets[i], offsets[i + 1]):
        posterior.counts[words[entry], k] += sign * counts[entry]
        posterior.totals[k] += sign * counts[entry]
