"""The sweeps of `sweeps` in Numba. From the same uniforms they make the same draws."""

from typing import Any, NamedTuple

import numpy as np

from ...runtime.numba_cache import compiled
from . import simd

pick: Any = simd.pick  # Numba supplies the first argument of both
prefetch: Any = simd.prefetch
_AHEAD = 4  # tokens by which fetching a word's counts leads


class LabelledTokens(NamedTuple):
    """The tokens, document by document, and their topics, which the sweeps change in place."""

    offsets: np.ndarray
    words: np.ndarray
    labels: np.ndarray
    layout: simd.Layout

    @classmethod
    def of(
        cls, offsets: np.ndarray, words: np.ndarray, labels: np.ndarray, num_topics: int
    ) -> "LabelledTokens":
        # Unsigned indices spare Numba its test for negative ones.
        own = np.array(labels).view(f"u{labels.dtype.itemsize}")
        return cls(
            np.asarray(offsets, np.uint64), words.view(np.uint32), own, simd.Layout.of(num_topics)
        )

    def in_simd_order(self, topics: np.ndarray, dtype: type) -> np.ndarray:
        """A K by V table with a row for each word."""
        table = simd.aligned((topics.shape[1], self.layout.width), dtype)
        table[:, self.layout.places] = topics.T
        return table

    def scratch(self) -> np.ndarray:
        """The factors and the running sums of one sweep at a time."""
        return simd.aligned((2, self.layout.width), float)


@compiled
def count(labelled: LabelledTokens, num_words: int) -> tuple[np.ndarray, np.ndarray]:
    """The tokens of each topic by document, and by word."""
    offsets, words, labels, (places, _, _) = labelled
    by_document = np.zeros((len(offsets) - 1, len(places)), np.int32)
    by_word = np.zeros((num_words, len(places)), np.int32)
    for document in range(len(by_document)):
        for token in range(offsets[document], offsets[document + 1]):
            by_document[document, labels[token]] += 1
            by_word[words[token], labels[token]] += 1
    return by_document, by_word


@compiled
def collapsed_sweep(
    labelled: LabelledTokens,
    scratch: np.ndarray,
    by_word: np.ndarray,
    totals: np.ndarray,
    alpha: np.ndarray,
    eta: np.ndarray,
    rng: np.random.Generator,
) -> None:
    """`by_word` is in SIMD order, and `totals` are each topic's tokens. Both are kept up to date.

    Each token waits for the one before, so a topic's factor is also kept as it would be with one
    token more and one fewer. That takes the divisions out of the wait.
    """
    offsets, words, labels, (places, width, unrolled) = labelled
    width = simd.LANES * len(unrolled) or width
    final = np.uint64(len(words) - 1)
    factors = scratch[0]
    sums = scratch[1]
    size = len(places)
    own = np.empty(size)
    now = np.empty(size)
    more = np.empty(size)
    fewer = np.empty(size)
    last = np.uint64(size - 1)
    eta_sum = eta.sum()
    uniforms = np.empty((offsets[1:] - offsets[:-1]).max())

    def factor(k: int | np.integer, change: float) -> float:
        return (own[k] + change + alpha[k]) / (totals[k] + change + eta_sum)

    for document in range(len(offsets) - 1):
        first = offsets[document]
        length = offsets[document + 1] - offsets[document]
        own.fill(0)
        for turn in range(length):
            own[labels[first + turn]] += 1
            uniforms[turn] = rng.random()
        for k in range(size):
            fewer[k] = factor(k, -1.0)
            now[k] = factor(k, 0.0)
            more[k] = factor(k, 1.0)
        for k in range(size):
            factors[places[k]] = now[k]
        new = last
        arrived = now[last]
        for turn in range(length):
            word = words[first + turn]
            old = np.uint64(labels[first + turn])
            ahead = words[min(first + turn + np.uint64(_AHEAD), final)]
            for column in range(0, width, 64 // by_word.itemsize):
                prefetch(by_word, ahead, column)
            left = fewer[old]
            more[old] = now[old]
            now[old] = left
            own[old] -= 1
            totals[old] -= 1
            fewer[old] = factor(old, -1.0)

            changes = (new, arrived), (old, left)
            new = min(
                pick(unrolled, by_word, word, eta[word], factors, changes, sums, uniforms[turn]),
                last,
            )
            arrived = more[new]
            fewer[new] = now[new]
            now[new] = arrived
            own[new] += 1
            totals[new] += 1
            more[new] = factor(new, 1.0)
            by_word[word, places[old]] -= 1
            by_word[word, places[new]] += 1
            labels[first + turn] = new


@compiled
def sweep_given_topics(
    labelled: LabelledTokens,
    scratch: np.ndarray,
    topics: np.ndarray,
    masses: np.ndarray,
    collapsed: bool,
    span: tuple,
    rng: np.random.Generator,
) -> None:
    """Sweep a span of the documents, which are independent given `topics`, in SIMD order.

    `masses` are their proportions or, if those are `collapsed`, their priors.
    """
    offsets, words, labels, (places, _, unrolled) = labelled
    factors = scratch[0]
    sums = scratch[1]
    own = np.empty(len(places))
    last = np.uint64(len(places) - 1)
    for document in range(*span):
        own.fill(0)
        for token in range(offsets[document], offsets[document + 1]):
            own[labels[token]] += collapsed
        for k in range(len(places)):
            factors[places[k]] = own[k] + masses[document, k]
        new = last
        for token in range(offsets[document], offsets[document + 1]):
            old = np.uint64(labels[token])
            own[old] -= collapsed
            changes = (
                (new, own[new] + masses[document, new]),
                (old, own[old] + masses[document, old]),
            )
            new = min(
                pick(unrolled, topics, words[token], 0.0, factors, changes, sums, rng.random()),
                last,
            )
            own[new] += collapsed
            labels[token] = new
