"""Model-based agglomerative clustering (Fraley 1998), from which EM for ellipses can start.

It finds long, thin and unequal clusters, which k-means cuts across. The columns are first turned to
their principal components, each divided by the root of its singular value (Scrucca and Raftery
2015).
"""

from functools import lru_cache

import numpy as np

from ...results.subsets import evenly

_MOST_COLUMNS = 25


def agglomerated(x: np.ndarray, weight: np.ndarray, size: int, most_rows: int) -> np.ndarray | None:
    """Cluster up to `most_rows` distinct rows, and return their responsibilities, K by N.

    The result is None if those rows are fewer than the clusters, or if the columns are many.
    """
    if x.shape[1] > _MOST_COLUMNS:
        return None
    points, places = np.unique(x, axis=0, return_inverse=True)
    chosen = evenly(len(points), most_rows)
    if len(chosen) < size:
        return None
    counts = np.bincount(places.ravel(), weight)[chosen]
    merges = _merges(points[chosen].tobytes(), (counts / counts.min()).tobytes())
    owners = np.arange(len(chosen))
    for kept, other in merges[: len(chosen) - size]:
        owners[owners == other] = kept
    labels = np.full(len(points), -1)
    labels[chosen] = np.unique(owners, return_inverse=True)[1]
    return (labels[places.ravel()] == np.arange(size)[:, None]).astype(float)


@lru_cache(maxsize=2)
def _merges(cells: bytes, row_counts: bytes) -> list[tuple[int, int]]:
    """List the pairs that merge, in order. They are cached, since one tree serves every number."""
    counts = np.frombuffer(row_counts).copy()
    means = _rotated(np.frombuffer(cells).reshape(len(counts), -1), counts)
    size = means.shape[1]
    ridge = max(np.average(means**2, 0, counts).mean(), np.finfo(float).eps)
    scatters = np.zeros((len(means), size, size))
    traces = np.zeros(len(means))
    ranks = np.zeros(len(means))
    terms = counts * np.log(ridge / counts)

    def merged_terms(one: int, others: np.ndarray) -> np.ndarray:
        """n log(det(W / n) + (trace(W) + ridge) / n), for a scatter W of n rows."""
        offsets = means[others] - means[one]
        totals = counts[others] + counts[one]
        offsets *= np.sqrt(counts[others] * counts[one] / totals)[:, None]
        spreads = (traces[others] + traces[one] + (offsets**2).sum(axis=1) + ridge) / totals
        if (full := ranks[others] + ranks[one] + 1 >= size).any():
            pooled = scatters[others[full]] + scatters[one]
            pooled += offsets[full, :, None] * offsets[full, None]
            spreads[full] += np.maximum(np.linalg.det(pooled / totals[full, None, None]), 0)
        return totals * np.log(spreads)

    costs = np.full((len(means), len(means)), np.inf)

    def price(one: int, others: np.ndarray) -> None:
        costs[one, others] = merged_terms(one, others) - terms[others] - terms[one]
        costs[others, one] = costs[one, others]

    for one in range(1, len(means)):
        price(one, np.arange(one))
    merges = []
    is_left = np.ones(len(means), bool)
    for _ in range(len(means) - 1):
        kept, other = divmod(int(costs.argmin()), len(means))
        merges.append((kept, other))
        offset = means[other] - means[kept]
        share = counts[other] / (counts[kept] + counts[other])
        terms[kept] += terms[other] + costs[kept, other]
        scatters[kept] += scatters[other] + counts[kept] * share * np.outer(offset, offset)
        traces[kept] = scatters[kept].trace()
        ranks[kept] += ranks[other] + 1
        means[kept] += share * offset
        counts[kept] += counts[other]
        costs[other] = costs[:, other] = np.inf
        is_left[other] = False
        price(kept, np.flatnonzero(is_left & (np.arange(len(means)) != kept)))
    return merges


def _rotated(x: np.ndarray, counts: np.ndarray) -> np.ndarray:
    x = x - np.average(x, 0, counts)
    spreads = np.sqrt(counts @ x**2 / max(counts.sum() - 1, 1))
    x = x / np.where(spreads > 0, spreads, 1)
    _, values, axes = np.linalg.svd(x * np.sqrt(counts)[:, None], full_matrices=False)
    spanned = values >= 1e-8 * values[0]
    return x @ axes[spanned].T / np.sqrt(np.maximum(values[spanned], 1e-300))
