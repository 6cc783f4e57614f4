"""One partition to report for an infinite mixture, whose number of clusters varies by draw."""

import numpy as np

from ..models.joint import Joint
from .prediction import Ensemble


def lasting_clusters(aligned: Ensemble, values: np.ndarray, weight: np.ndarray) -> np.ndarray:
    """Which aligned components are the most probable one for some rows.

    The clusters that come and go between draws hold other rows each time, and so win none. A
    cluster of one row counts only if that row is on its own nine times in ten.
    """
    won, surest = np.zeros((2, aligned.joint.size))
    for rows, memberships in aligned.memberships_in_parts(values):
        labels = memberships.argmax(axis=1)
        np.add.at(won, labels, weight[rows] / min(weight.min(), 1))
        np.maximum.at(surest, labels, memberships.max(axis=1))
    return (won > 1) | (surest > 0.9) | (np.arange(len(won)) == won.argmax())


def cluster_draws(
    joint: Joint, draws: dict[str, np.ndarray], size: int
) -> dict[str, tuple[np.ndarray, np.ndarray]]:
    """For each variable, the draws of the first `size` components and how much each counts.

    Weights are shares among those components. In an infinite mixture a cluster is absent from
    some draws, and its slot then holds a draw from the prior; so a draw of its parameters counts
    by the rows that it has.
    """
    weights = draws["weights"][:, :, :size]
    if joint.weights.infinite:
        weights = weights / np.maximum(weights.sum(axis=2, keepdims=True), 1e-300)
    found = {"weights": (weights, np.broadcast_to(1.0, weights.shape))}
    # The small constant lets a cluster that no kept draw holds fall back on a plain average.
    relevance = draws["sizes"][:, :, :size] + 1e-12 if "sizes" in draws else found["weights"][1]
    for name in joint.family.dims:
        values = draws[name][:, :, :size]
        spread = relevance.reshape(relevance.shape + (1,) * (values.ndim - 3))
        found[name] = values, np.broadcast_to(spread, values.shape)
    return found
