"""The sweeps given the topics, in Numba. From the same uniforms they draw as `sweeps` does."""

from typing import NamedTuple

import numpy as np

from ....models.numerics.simd import aligned_zeros
from ...runtime.numba_cache import compiled
from .numba_lanes import Layout, pick


class LabelledTokens(NamedTuple):
    """The tokens, document by document, and their topics, which the sweeps change in place."""

    offsets: np.ndarray
    words: np.ndarray
    labels: np.ndarray
    layout: Layout

    def renamed(self, names: np.ndarray) -> "LabelledTokens":
        """Return a copy in which topic k is ``names[k]``."""
        return self._replace(labels=names.astype(self.labels.dtype)[self.labels])

    def in_simd_order(self, topics: np.ndarray) -> np.ndarray:
        """Turn a K by V table into one with a row for each word."""
        table = aligned_zeros(topics.shape[1], self.layout.width)
        table[:, self.layout.places] = topics.T
        return table


@compiled
def count(labelled: LabelledTokens, num_words: int) -> tuple[np.ndarray, np.ndarray]:
    """Count the tokens of each topic by document, and by word."""
    offsets, words, labels, (places, _, _) = labelled
    by_document = np.zeros((len(offsets) - 1, len(places)), np.int32)
    by_word = np.zeros((num_words, len(places)), np.int32)
    for document in range(len(by_document)):
        for token in range(offsets[document], offsets[document + 1]):
            by_document[document, labels[token]] += 1
            by_word[words[token], labels[token]] += 1
    return by_document, by_word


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
    in_document = np.empty(len(places))
    last = np.uint64(len(places) - 1)
    for document in range(*span):
        in_document.fill(0)
        for token in range(offsets[document], offsets[document + 1]):
            in_document[labels[token]] += collapsed
        for k in range(len(places)):
            factors[places[k]] = in_document[k] + masses[document, k]
        new = last
        for token in range(offsets[document], offsets[document + 1]):
            old = np.uint64(labels[token])
            in_document[old] -= collapsed
            changes = (
                (new, in_document[new] + masses[document, new]),
                (old, in_document[old] + masses[document, old]),
            )
            row = topics[words[token]]
            new = min(pick(unrolled, row, factors, changes, sums, rng.random()), last)
            in_document[new] += collapsed
            labels[token] = new
