"""Partitions under a weight prior, on the host: canonical labels, and sums over labellings."""

from collections.abc import Callable
from typing import Any

import numpy as np

_MAX_STATES = 100_000


def canonical(labels: np.ndarray) -> np.ndarray:
    """Rename the labels along the last axis to 0, 1, ... in order of first appearance."""
    rows = np.reshape(labels, (-1, np.shape(labels)[-1]))
    codes = np.unique(rows, return_inverse=True)[1].reshape(rows.shape)
    first = np.full((len(rows), codes.max() + 1), rows.shape[1])
    np.minimum.at(first, (np.arange(len(rows))[:, None], codes), np.arange(rows.shape[1]))
    ranks = first.argsort(axis=1).argsort(axis=1)
    return np.take_along_axis(ranks, codes, axis=1).reshape(np.shape(labels))


def sum_over_placements(term: Callable, num_places: int, sizes: np.ndarray) -> Any:
    """The log of a sum over all ways to put clusters of these sizes in distinct components.

    ``term(place, size, beyond)`` is the log factor of a component that holds `size` rows, with
    `beyond` rows in later ones. The recursion runs over the clusters that are still unplaced.
    """
    if len(sizes) > num_places:
        return -np.inf
    if np.prod(np.unique(sizes, return_counts=True)[1] + 1.0) > _MAX_STATES:
        raise ValueError(
            "Under this prior the probability of a partition is a sum over its labellings, and "
            f"{len(sizes)} clusters have too many. Use a symmetric Dirichlet or a process prior."
        )
    totals: dict[tuple[int, ...], Any] = {tuple(sorted(map(int, sizes))): 0.0}
    for place in range(num_places):
        following: dict[tuple[int, ...], Any] = {}
        for unplaced, total in totals.items():
            for size in {0, *unplaced}:
                rest = list(unplaced)
                ways = max(unplaced.count(size), 1)
                if size:
                    rest.remove(size)
                value = total + np.log(ways) + term(place, size, sum(rest))
                following[tuple(rest)] = np.logaddexp(following.get(tuple(rest), -np.inf), value)
        totals = following
    return totals[()]
