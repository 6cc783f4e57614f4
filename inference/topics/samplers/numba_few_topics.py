"""The collapsed sweep for few topics, where whole rows of counts are quicker than short lists."""

import numpy as np

from ....models.numerics.simd import LANES, filled, prefetch
from ...engine.numba_keys import uniform_at
from ...runtime.numba_cache import compiled
from .numba_collapsed import WordLists
from .numba_kernels import LabelledTokens
from .numba_lanes import accumulate, change, rank

_AHEAD = np.uint64(6)  # tokens by which fetching a word's row leads


def whole_rows(
    labelled: LabelledTokens, by_word: np.ndarray, seeds: np.ndarray | None
) -> WordLists:
    """Make `WordLists` in which each word lists every topic, in SIMD order."""
    places, width, _ = labelled.layout
    topics = np.zeros(width, np.uint16)
    topics[places] = np.arange(len(places))
    firsts = width * np.arange(len(by_word))
    return WordLists(
        np.stack([firsts, firsts + width], axis=1).astype(np.uint32),
        np.tile(topics, len(by_word)),
        labelled.in_simd_order(by_word.T if seeds is None else by_word.T + seeds).ravel(),
        by_word.sum(axis=0, dtype=float),
    )


@compiled
def collapsed_sweep(
    labelled: LabelledTokens,
    rows: WordLists,
    alpha: np.ndarray,
    eta: np.ndarray,
    eta_sums: np.ndarray,
    seed: np.uint64,
) -> None:
    """Make the draws of `numba_collapsed.collapsed_sweep`, on `whole_rows`.

    A token waits for the one before. To take a division out of that wait, each topic's factor is
    also kept as it would be with one token more.
    """
    offsets, words, labels, (places, _, unrolled) = labelled
    _, _, counts, totals = rows
    width = LANES * np.uint64(len(unrolled))
    table = counts.reshape(-1, np.int64(width))
    final = np.uint64(len(words) - 1)
    last = np.uint64(len(alpha) - 1)
    in_document = np.empty(len(alpha))
    below = totals + eta_sums
    factors = np.zeros(width)
    more = np.empty(len(alpha))
    sums = np.empty(width)

    for document in range(len(offsets) - 1):
        tokens = range(offsets[document], offsets[document + 1])
        in_document.fill(0)
        for token in tokens:
            in_document[labels[token]] += 1
        for k in range(len(alpha)):
            factors[places[k]] = (in_document[k] + alpha[k]) / below[k]
            more[k] = (in_document[k] + 1 + alpha[k]) / (below[k] + 1)

        for token in tokens:
            word = np.uint64(words[token])
            old = np.uint64(labels[token])
            ahead = words[min(token + _AHEAD, final)] * width
            for block in range(len(unrolled)):
                prefetch(counts, ahead + LANES * np.uint64(block))
            others = accumulate(unrolled, table[word], eta[word], factors, ((old, 0.0),), sums)
            at = word * width + places[old]
            left = (in_document[old] - 1 + alpha[old]) / (below[old] - 1)
            stay = (counts[at] - 1 + eta[word]) * left
            threshold = uniform_at(seed, token) * (stay + others) - stay
            if threshold < 0:
                continue

            new = min(rank(unrolled, sums, filled(threshold)), last)
            if new == old:  # only by rounding
                continue
            labels[token] = new
            counts[at] -= 1
            counts[word * width + places[new]] += 1
            in_document[old] -= 1
            below[old] -= 1
            in_document[new] += 1
            below[new] += 1
            more[old] = factors[places[old]]
            change(unrolled, factors, ((old, left), (new, more[new])))
            more[new] = (in_document[new] + 1 + alpha[new]) / (below[new] + 1)
    totals[:] = np.rint(below - eta_sums)
