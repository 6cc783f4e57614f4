"""The collapsed sweep of `sweeps` in Numba. From the same uniforms it makes the same draws.

A token's mass in topic k is (word's count + η) × factor, where the factor is (document's count + α)
over (topic's count + Σ η). Few topics hold any one word, so the counts' part is summed over a short
list. The part of η is η times the sum of all factors, which is kept up to date (Yao, Mimno and
McCallum 2009). Most tokens keep their topic, so that is tried first, and then nothing changes.
"""

from typing import NamedTuple

import numpy as np

from ....models.numerics.numba_options import inlined
from ....models.numerics.simd import prefetch
from ...engine.numba_keys import uniform_at
from ...runtime.numba_cache import compiled
from .numba_kernels import LabelledTokens

ONE = np.uint64(1)
_UNROLLED = np.uint64(4)  # entries of a word's list that are summed at once
_BLOCK = np.uint64(16)  # factors whose sum is kept, so that a draw among all need not visit each
_AHEAD = np.uint64(3)  # tokens by which fetching a word's list leads
_CANCELLED = 1e-6  # the share of a sum below which what a subtraction leaves is added up afresh


class WordLists(NamedTuple):
    """For each word, the topics that hold it, in order. The padding is topic K, with no count."""

    spans: np.ndarray  # V by 2: where a word's list begins, and where it now ends
    topics: np.ndarray
    counts: np.ndarray  # with the seeds' pseudo-counts
    totals: np.ndarray  # each topic's tokens

    @classmethod
    def of(cls, by_word: np.ndarray, seeds: np.ndarray | None) -> "WordLists":
        """Make the lists from V by K counts, and K by V pseudo-counts."""
        size = by_word.shape[1]
        totals = by_word.sum(axis=0, dtype=float)
        most = by_word.sum(axis=1) + 1  # a token arrives before it leaves
        if seeds is not None:
            most += (seeds > 0).sum(axis=0)
            by_word = by_word + seeds.T
        room = -(-np.minimum(most, size) // int(_UNROLLED)) * int(_UNROLLED)
        firsts = room.cumsum() - room
        words, topics = np.nonzero(by_word)
        lengths = np.bincount(words, minlength=len(by_word))
        places = np.arange(len(words)) + (firsts - lengths.cumsum() + lengths)[words]
        lists = cls(
            np.stack([firsts, firsts + lengths], axis=1).astype(np.uint32),
            np.full(room.sum(), size, np.uint16 if size < 2**16 else np.uint32),
            np.zeros(room.sum()),
            totals,
        )
        lists.topics[places] = topics
        lists.counts[places] = by_word[words, topics]
        return lists


@inlined
def _set_factor(factors: np.ndarray, blocks: np.ndarray, k: np.uint64, factor: float) -> float:
    """Set topic k's factor, keep its block's sum up to date, and return the change."""
    change = factor - factors[k]
    factors[k] = factor
    blocks[k // _BLOCK] += change
    return change


@inlined
def _among_all(factors: np.ndarray, blocks: np.ndarray, size: np.uint64, left: float) -> np.uint64:
    """Find the topic at which the factors' running sum passes `left`."""
    block = np.uint64(0)
    while block < size // _BLOCK and left >= blocks[block]:
        left -= blocks[block]
        block += ONE
    k = min(block * _BLOCK, size - ONE)
    while k + ONE < size and left >= factors[k]:
        left -= factors[k]
        k += ONE
    return k


@inlined
def _among_listed(
    lists: WordLists, word: np.uint32, factors: np.ndarray, reached: np.ndarray, left: float
) -> np.uint64:
    """Find the entry at which the running sum passes `left`, by counting and not by branches."""
    spans, topics, counts, _ = lists
    first = np.uint64(spans[word, 0])
    end = np.uint64(spans[word, 1])
    group = np.uint64(0)
    place = _UNROLLED
    while first + place < end:
        group += _UNROLLED * np.uint64(reached[place] <= left)
        place += _UNROLLED
    left -= reached[group]
    group += first
    entry = group
    part = 0.0
    for step in range(_UNROLLED - ONE):
        part += counts[group + step] * factors[np.uint64(topics[group + step])]
        entry += np.uint64(part <= left)
    return min(entry, end - ONE)


@compiled
def collapsed_sweep(
    labelled: LabelledTokens,
    lists: WordLists,
    alpha: np.ndarray,
    eta: np.ndarray,
    eta_sums: np.ndarray,
    seed: np.uint64,
) -> None:
    """Redraw every token's topic. `eta` is without the seeds, and `eta_sums` are with them."""
    offsets, words, labels, _ = labelled
    spans, topics, counts, totals = lists
    size = np.uint64(len(alpha))
    final = np.uint64(len(words) - 1)
    in_document = np.zeros(size)
    below = totals + eta_sums
    factors = np.zeros((size // _BLOCK + ONE) * _BLOCK)
    factors[:size] = alpha / below
    blocks = factors.reshape(-1, 16).sum(axis=1)
    total = blocks.sum()
    reached = np.zeros(size + _UNROLLED)  # the sum over a word's list before each group of entries
    # The document's topics. One that leaves and comes back is there twice.
    present = np.empty(size + ONE + (offsets[1:] - offsets[:-1]).max(), np.uint64)

    for document in range(len(offsets) - 1):
        tokens = range(offsets[document], offsets[document + 1])
        num_present = np.uint64(0)
        for token in tokens:
            k = np.uint64(labels[token])
            present[num_present] = k
            num_present += np.uint64(in_document[k] == 0)
            in_document[k] += 1
        for place in range(num_present):
            k = present[place]
            total += _set_factor(factors, blocks, k, (in_document[k] + alpha[k]) / below[k])

        for token in tokens:
            word = words[token]
            old = np.uint64(labels[token])
            first = np.uint64(spans[word, 0])
            end = np.uint64(spans[word, 1])
            ahead = words[min(token + _AHEAD + _AHEAD, final)]
            prefetch(spans, 2 * ahead)
            prefetch(eta, ahead)
            ahead = spans[words[min(token + _AHEAD, final)], 0]
            prefetch(topics, ahead)
            prefetch(counts, ahead)
            prefetch(counts, ahead + 8)

            uniform = uniform_at(seed, token)
            left = (in_document[old] - 1 + alpha[old]) / (below[old] - 1)
            before = factors[old]
            factors[old] = 0
            listed = 0.0
            at = first  # where the old topic is in the list
            entry = first
            while entry < end:
                part = 0.0
                for step in range(_UNROLLED):
                    k = np.uint64(topics[entry + step])
                    part += counts[entry + step] * factors[k]
                    at += np.uint64(k < old)
                reached[entry - first] = listed
                listed += part
                entry += _UNROLLED
            others = total - before
            if others < _CANCELLED * before:
                blocks[:] = 0
                for topic in range(size):
                    blocks[topic // _BLOCK] += factors[topic]
                others = blocks.sum()
                block_without = blocks[old // _BLOCK]
                blocks[old // _BLOCK] += before
            else:
                block_without = blocks[old // _BLOCK] - before
            stay = (counts[at] - 1 + eta[word]) * left
            threshold = uniform * (stay + listed + eta[word] * others) - stay
            if threshold < 0:
                factors[old] = before
                continue

            blocks[old // _BLOCK] = block_without
            entry = first
            if threshold < listed:
                entry = _among_listed(lists, word, factors, reached, threshold)
                new = np.uint64(topics[entry])
            else:
                new = _among_all(factors, blocks, size, (threshold - listed) / eta[word])
                while entry < end and topics[entry] < new:
                    entry += ONE
                if entry == end or topics[entry] != new:
                    for moved in range(end - entry):
                        topics[end - moved] = topics[end - moved - ONE]
                        counts[end - moved] = counts[end - moved - ONE]
                    topics[entry] = new
                    counts[entry] = 0
                    at += np.uint64(at >= entry)
                    end += ONE
            counts[entry] += 1
            counts[at] -= 1
            if counts[at] == 0:
                end -= ONE
                for moved in range(at, end):
                    topics[moved] = topics[moved + ONE]
                    counts[moved] = counts[moved + ONE]
                topics[end] = size
                counts[end] = 0
            spans[word, 1] = end

            labels[token] = new
            in_document[old] -= 1
            below[old] -= 1
            factors[old] = left
            blocks[old // _BLOCK] += left
            present[num_present] = new
            num_present += np.uint64(in_document[new] == 0)
            in_document[new] += 1
            below[new] += 1
            total = others + left
            total += _set_factor(factors, blocks, new, (in_document[new] + alpha[new]) / below[new])

        for place in range(num_present):
            k = present[place]
            in_document[k] = 0
            total += _set_factor(factors, blocks, k, alpha[k] / below[k])
    totals[:] = np.rint(below - eta_sums)


@compiled
def document_tables(labelled: LabelledTokens, alpha: np.ndarray, seed: np.uint64) -> np.ndarray:
    """Draw the documents' tables as `draw_tables` does, at a cost that follows the tokens."""
    offsets, _, labels, _ = labelled
    tables = np.zeros(len(alpha), np.int64)
    earlier = np.zeros(len(alpha))
    for document in range(len(offsets) - 1):
        tokens = range(offsets[document], offsets[document + 1])
        for token in tokens:
            k = np.uint64(labels[token])
            tables[k] += uniform_at(seed, token) * (alpha[k] + earlier[k]) <= alpha[k]
            earlier[k] += 1
        for token in tokens:
            earlier[np.uint64(labels[token])] = 0
    return tables


@compiled
def word_tables(
    lists: WordLists, eta: np.ndarray, seeds: np.ndarray, seed: np.uint64
) -> np.ndarray:
    """Draw the topics' tables as `draw_tables` does. `seeds` are K by V."""
    spans, topics, counts, _ = lists
    tables = np.zeros(len(eta), np.int64)
    place = np.uint64(0)
    for word in range(len(eta)):
        for entry in range(spans[word, 0], spans[word, 1]):
            fixed = seeds[topics[entry], word]
            for earlier in range(round(counts[entry] - fixed)):
                tables[word] += uniform_at(seed, place) * (eta[word] + fixed + earlier) <= eta[word]
                place += ONE
    return tables
