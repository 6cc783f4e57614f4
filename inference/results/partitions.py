"""The distance between two partitions of the rows."""

import math
from collections.abc import Callable

import numpy as np
from scipy.special import entr

_CELLS_AT_ONCE = 2**17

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
    """Count the rows that each cluster of `first` shares with each of `second`, or of a stack."""
    shape = *second.shape[:-1], int(first.max()) + 1, int(second.max()) + 1
    tables = np.arange(math.prod(shape[:-2])).reshape(*shape[:-2], 1)
    cells = (tables * shape[-2] + first) * shape[-1] + second
    weights = None if weight is None else np.broadcast_to(weight, cells.shape).ravel()
    return np.bincount(cells.ravel(), weights, math.prod(shape)).reshape(shape)


def distances(
    labels: np.ndarray, partitions: np.ndarray, loss: str, weight: np.ndarray | None = None
) -> np.ndarray:
    """The distance from the partition `labels` to each row of `partitions`."""
    term = LOSSES[loss]
    table_size = (int(labels.max()) + 1) * (int(partitions.max()) + 1)
    step = max(_CELLS_AT_ONCE // max(len(labels), table_size), 1)
    apart = np.empty(len(partitions))
    for first in range(0, len(partitions), step):
        counts = contingency(labels, partitions[first : first + step], weight)
        tables = counts / (len(labels) if weight is None else weight.sum())
        margins = term(tables.sum(axis=1)).sum(axis=1) + term(tables.sum(axis=2)).sum(axis=1)
        apart[first : first + step] = margins - 2 * term(tables).sum(axis=(1, 2))
    return np.maximum(apart, 0)
