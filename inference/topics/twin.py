"""The sweeps of `sweeps` in Numba. From the same uniforms they make the same draws."""

from typing import Any, NamedTuple

import numpy as np

from ..compiling import compiled
from . import lanes

pick: Any = lanes.pick  # Numba supplies its first argument


class Seating(NamedTuple):
    """The tokens, document by document, and their topics, which the sweeps change in place."""

    offsets: np.ndarray
    words: np.ndarray
    labels: np.ndarray
    places: np.ndarray  # of the topics among the lanes
    width: int

    @classmethod
    def of(cls, offsets: Any, words: Any, labels: Any, num_topics: int) -> "Seating":
        # Unsigned indices spare Numba its test for negative ones.
        own = np.array(labels).view(f"u{labels.dtype.itemsize}")
        return cls(
            np.asarray(offsets, np.uint64), words.view(np.uint32), own, *lanes.layout(num_topics)
        )

    def in_lanes(self, topics: Any, dtype: Any) -> np.ndarray:
        """A K by V table with a row for each word."""
        table = np.zeros((topics.shape[1], self.width), dtype)
        table[:, self.places] = topics.T
        return table


@compiled
def count(seating: Seating, num_words: int) -> tuple[np.ndarray, np.ndarray]:
    """The tokens of each topic by document, and by word."""
    offsets, words, labels, places, _ = seating
    by_document = np.zeros((len(offsets) - 1, len(places)), np.int32)
    by_word = np.zeros((num_words, len(places)), np.int32)
    for document in range(len(by_document)):
        for token in range(offsets[document], offsets[document + 1]):
            by_document[document, labels[token]] += 1
            by_word[words[token], labels[token]] += 1
    return by_document, by_word


@compiled
def collapsed_sweep(
    seating: Seating,
    by_word: np.ndarray,
    totals: np.ndarray,
    alpha: np.ndarray,
    eta: np.ndarray,
    rng: Any,
) -> None:
    """`by_word` is in lanes, and `totals` are each topic's tokens. Both are kept up to date."""
    offsets, words, labels, places, width = seating
    factors, sums, own = np.zeros(width), np.empty(width), np.empty(len(places))
    last, eta_sum = np.uint64(len(places) - 1), eta.sum()
    for document in range(len(offsets) - 1):
        own.fill(0)
        for token in range(offsets[document], offsets[document + 1]):
            own[labels[token]] += 1
        for k in range(len(places)):
            factors[places[k]] = (own[k] + alpha[k]) / (totals[k] + eta_sum)
        for token in range(offsets[document], offsets[document + 1]):
            word, old = words[token], labels[token]
            by_word[word, places[old]] -= 1
            own[old] -= 1
            totals[old] -= 1
            factors[places[old]] = (own[old] + alpha[old]) / (totals[old] + eta_sum)
            new = min(pick(by_word, word, eta[word], factors, sums, rng.random()), last)
            by_word[word, places[new]] += 1
            own[new] += 1
            totals[new] += 1
            factors[places[new]] = (own[new] + alpha[new]) / (totals[new] + eta_sum)
            labels[token] = new


@compiled
def sweep_given_topics(
    seating: Seating, topics: np.ndarray, masses: np.ndarray, collapsed: bool, span: tuple, rng: Any
) -> None:
    """Reseat a span of the documents, which are independent given `topics`, in lanes.

    `masses` are their proportions or, if those are `collapsed`, their priors.
    """
    offsets, words, labels, places, width = seating
    factors, sums, own = np.zeros(width), np.empty(width), np.empty(len(places))
    last = np.uint64(len(places) - 1)
    for document in range(*span):
        own.fill(0)
        for token in range(offsets[document], offsets[document + 1]):
            own[labels[token]] += collapsed
        for k in range(len(places)):
            factors[places[k]] = own[k] + masses[document, k]
        for token in range(offsets[document], offsets[document + 1]):
            if collapsed:
                old = labels[token]
                own[old] -= 1
                factors[places[old]] = own[old] + masses[document, old]
            new = min(pick(topics, words[token], 0.0, factors, sums, rng.random()), last)
            if collapsed:
                own[new] += 1
                factors[places[new]] = own[new] + masses[document, new]
            labels[token] = new
