"""The distance between two partitions of the rows."""

from collections.abc import Callable

import numpy as np
from scipy.special import entr

LOSSES: dict[str, Callable[[np.ndarray], np.ndarray]] = {
    "vi": lambda shares: -entr(shares) / np.log(2),
    "binder": np.square,
}
"""Both distances are Σ f(a) + Σ f(b) - 2 Σ f(a ∩ b) over the clusters' shares of the rows: the
variation of information in bits (Meilă 2007), and the share of ordered pairs of rows on which two
partitions disagree (Binder 1978)."""


def contingency(
    first: np.ndarray, second: np.ndarray, weight: np.ndarray | None = None
) -> np.ndarray:
    """The rows that each cluster of `first` shares with each of `second`."""
    shape = int(first.max()) + 1, int(second.max()) + 1
    cells = first.astype(np.intp) * shape[1] + second
    return np.bincount(cells, weight, shape[0] * shape[1]).reshape(shape)


def distances(
    labels: np.ndarray, partitions: np.ndarray, loss: str, weight: np.ndarray | None = None
) -> np.ndarray:
    """From `labels` to each row of `partitions`."""
    term = LOSSES[loss]
    found = np.empty(len(partitions))
    for number, partition in enumerate(partitions):
        table = contingency(labels, partition, weight)
        table = table / table.sum()
        found[number] = term(table.sum(0)).sum() + term(table.sum(1)).sum() - 2 * term(table).sum()
    return np.maximum(found, 0)
