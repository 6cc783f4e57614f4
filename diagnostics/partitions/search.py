"""A local search for the partition of least expected loss (Dahl, Johnson and Müller 2022).

It keeps, for each draw, the table of rows that its clusters share with the candidate's. Moving a
row then costs draws × clusters, and nothing of size N by N exists.
"""

import numpy as np

from ...inference.inspection import compiled

_MAX_ROUNDS = 50

SearchState = tuple[np.ndarray, ...]
"""The labels, the clusters' sizes, the tables, and `descend`'s draws, probs and gains."""


@compiled
def _move(state: SearchState, row: int, cluster: int) -> float:
    """Move a row to a cluster, or to none if that is -1, and return the change in the loss."""
    labels, sizes, tables, draws, probs, gains = state
    change = 0.0
    for changed, sign in ((np.int64(labels[row]), -1), (np.int64(cluster), 1)):
        if changed < 0:
            continue
        below = (sign - 1) // 2  # a gain is indexed by the count without the row
        change += sign * gains[sizes[changed] + below]
        sizes[changed] += sign
        for draw in range(len(probs)):
            cell = tables[draw, draws[row, draw]]
            change -= 2 * sign * probs[draw] * gains[cell[changed] + below]
            cell[changed] += sign
    labels[row] = cluster
    return change


@compiled
def _reassign(state: SearchState, row: int) -> float:
    """Move a row to its best cluster, which may be a new one."""
    labels, sizes, tables, draws, probs, gains = state
    former = labels[row]
    change = _move(state, row, -1)
    width = len(sizes)
    while width > 1 and sizes[width - 2] == 0 and sizes[width - 1] == 0:
        width -= 1
    costs = gains[sizes[:width]]
    for draw in range(len(probs)):
        cell = tables[draw, draws[row, draw]]
        weight = 2 * probs[draw]
        for cluster in range(width):
            costs[cluster] -= weight * gains[cell[cluster]]
    best = costs.argmin()
    if 0 <= former < width and costs[former] <= costs[best] + 1e-14:
        best = former
    return change + _move(state, row, best)


@compiled
def _rebuild(state: SearchState, rows: np.ndarray, target: int) -> float:
    """Move rows together to `target`, or assign them anew if it is -1. Undo it unless it gains."""
    former = state[0][rows]
    change = 0.0
    for row in rows:
        change += _move(state, row, target)
    if target < 0:
        for row in rows:
            change += _reassign(state, row)
    if change < -1e-12:
        return change
    for position, row in enumerate(rows):
        _move(state, row, former[position])
    return 0.0


@compiled
def _nearest(state: SearchState, cluster: int) -> int:
    """Find the other cluster whose merger with this one would lose least, or else -1."""
    _, sizes, tables, _, probs, gains = state
    terms = np.concatenate((np.zeros(1), gains.cumsum()))
    best = -1
    least = np.inf
    for other in np.flatnonzero(sizes):
        if other == cluster:
            continue
        cost = terms[sizes[cluster] + sizes[other]] - terms[sizes[cluster]] - terms[sizes[other]]
        for draw in range(len(probs)):
            for cell in tables[draw]:
                a = cell[cluster]
                b = cell[other]
                cost -= 2 * probs[draw] * (terms[a + b] - terms[a] - terms[b])
        if cost < least:
            best = int(other)
            least = cost
    return best


@compiled
def descend(
    start: np.ndarray,
    draws: np.ndarray,
    probs: np.ndarray,
    gains: np.ndarray,
    capacity: int,
    order: np.ndarray,
) -> tuple[np.ndarray, float]:
    """Return a local optimum, and its expected loss up to a constant.

    Rows labelled -1 in `start` are assigned one by one, in `order`. `draws` is rows by partitions,
    and ``gains[n]`` is the change in the loss's term when a cluster of n rows gains one.
    """
    labels = np.full(len(start), -1, np.int64)
    sizes = np.zeros(capacity, np.uint32)
    tables = np.zeros((len(probs), draws.max() + 1, capacity), np.uint32)
    state = (labels, sizes, tables, draws, probs, gains)
    loss = 0.0
    for row in order:
        loss += _move(state, row, start[row]) if start[row] >= 0 else _reassign(state, row)
    for _ in range(_MAX_ROUNDS):
        before = loss
        for row in order:
            loss += _reassign(state, row)
        if loss < before - 1e-12:
            continue
        for cluster in np.flatnonzero(sizes):
            for target in (_nearest(state, cluster), np.int64(-1)):
                loss += _rebuild(state, order[labels[order] == cluster], target)
        if loss > before - 1e-12:
            break
    return labels, loss
