"""How well a topic's top words go together, judged by the documents that they share."""

import numpy as np

from ....data import Corpus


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
