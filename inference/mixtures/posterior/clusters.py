"""One partition to report for an infinite mixture, whose number of clusters varies by draw."""

from typing import Any

import numpy as np

from ....models.core.cases import Cases
from ....models.core.components import trimmed
from ....models.core.prior import Variables
from ....models.joint import Joint
from ...results.partitions import distances
from ...results.subsets import evenly
from .ensemble import Ensemble

_NUM_ROWS = 4096
_NUM_PARTITIONS = 200  # on which the expected loss is estimated
_LARGE = 0.15  # of the rows
_NUM_SHARING_ROWS = 256
_LEAST_PIECE = 0.02  # of the weight. Less than this is shared out in proportion
_SCORES_AT_ONCE = 2**20

SHARES = "shares"
"""The posterior variable that holds each reported cluster's share of the rows."""


def lasting_clusters(aligned: Ensemble, cases: Cases, weight: np.ndarray) -> np.ndarray:
    """Mark the aligned components that make up the partition that is reported.

    The candidates are the most probable component of two rows or more, or of one row that is on
    its own nine times in ten. Of those, a cluster is dropped while handing its rows to the others
    lowers the expected variation of information (Wade and Ghahramani 2018). That loss
    would join any two that overlap much, however sure their existence. So a large cluster also
    stays if dropping it would misjudge more pairs of rows, which is Binder's loss.
    """
    won, surest = np.zeros((2, aligned.joint.size))
    rows = evenly(len(cases), _NUM_ROWS)
    sampled = []
    for part, memberships in aligned.memberships_in_parts(cases):
        sampled.append(memberships[rows[(part.start <= rows) & (rows < part.stop)] - part.start])
        labels = memberships.argmax(axis=1)
        np.add.at(won, labels, weight[part] / min(weight.min(), 1))
        np.maximum.at(surest, labels, memberships.max(axis=1))
    kept = (won > 1) | (surest > 0.9) | (np.arange(len(won)) == won.argmax())

    memberships = np.concatenate(sampled)
    if len(aligned) > 1:
        partitions = draw_labels(aligned, cases[rows], _NUM_PARTITIONS)
    else:
        partitions = _drawn(memberships.T[None], _NUM_PARTITIONS, np.random.default_rng(0))[:, 0]

    def loss(chosen: np.ndarray, name: str = "vi") -> float:
        labels = np.where(chosen, memberships, -1).argmax(axis=1)
        return round(distances(labels, partitions, name, weight[rows]).mean(), 12)

    is_large = won > _LARGE * won.sum()
    least = loss(kept)
    dropped = True
    while dropped:
        dropped = False
        for component in np.argsort(won, kind="stable"):
            fewer = kept & (np.arange(len(kept)) != component)
            if kept[component] and fewer.any() and (without := loss(fewer)) < least:
                if is_large[component] and loss(fewer, "binder") > loss(kept, "binder"):
                    continue
                kept = fewer
                least = without
                dropped = True
    return kept


def handed_over(
    draws: Ensemble, classifier: Ensemble, reported: np.ndarray, cases: Cases, weight: np.ndarray
) -> np.ndarray:
    """Find what each draw's shares of the `reported` components gain from the weight of the others.

    A draw may cut a cluster in two, and only one piece is then in the cluster's place. So the
    other pieces go to the clusters in which the `classifier` puts their rows, and not to all in
    proportion. The gains of a draw sum to zero.
    """
    weights = draws.variables["weights"] * reported
    rest = 1 - weights.sum(axis=1)
    gains = np.zeros(weights.shape)
    if len(cut := np.flatnonzero(rest > _LEAST_PIECE)):
        rows = evenly(len(cases), _NUM_SHARING_ROWS)
        homes = classifier.among(reported).memberships(cases[rows]) * weight[rows, None]
        for chunk, places, _, memberships in draws.take(cut).scores(cases[rows]):
            gains[cut[chunk]] += memberships[:, ~reported].sum(axis=1) @ homes[places]
        shares = normalised(weights[cut] + rest[cut, None] * normalised(gains[cut]))
        gains[cut] = shares - normalised(weights[cut])
    return gains


def normalised(weights: np.ndarray) -> np.ndarray:
    return weights / np.maximum(weights.sum(axis=-1, keepdims=True), 1e-300)


def posterior_means(joint: Joint, draws: Variables, size: int, chains: np.ndarray) -> Variables:
    """Average the draws of the first `size` components over the given chains."""
    return {
        name: np.average(values[chains], (0, 1), relevance[chains])
        for name, (values, relevance) in cluster_draws(joint, draws, size).items()
    }


def cluster_draws(
    joint: Joint, draws: Variables, size: int
) -> dict[str, tuple[np.ndarray, np.ndarray]]:
    """Give each variable's draws of the first `size` components and how much each counts.

    Weights are shares among those components. In an infinite mixture a cluster is absent from
    some draws, and its place then holds a draw from the prior; so a draw of its parameters counts
    by the rows that it has.
    """
    weights = draws.get(SHARES, draws["weights"])[:, :, :size]
    weights = normalised(weights) if joint.weights.infinite else weights
    alike = np.broadcast_to(1.0, weights.shape)
    by_name = {"weights": (weights, alike)}
    # The small constant lets a cluster that no kept draw holds fall back on a plain average.
    relevance = draws["sizes"][:, :, :size] + 1e-12 if "sizes" in draws else alike
    for name, dims in joint.dims.items():
        if name != "weights" and name in draws and "component" in dims:
            values = trimmed(draws[name], size, dims)
            spread = relevance.reshape(relevance.shape + (1,) * (values.ndim - 3))
            by_name[name] = values, np.broadcast_to(spread, values.shape)
    return by_name


def draw_labels(
    draws: Ensemble, values: Any, count: int, rng: np.random.Generator | None = None
) -> np.ndarray:
    """Draw at most `count` partitions of the cases, given some evenly spaced draws in turn."""
    draws = draws.thinned(count)
    rng = rng or np.random.default_rng(0)
    labels = np.empty((count // len(draws), len(draws), len(values)), dtype=np.int32)
    for chunk, rows, _, memberships in draws.scores(values):
        labels[:, chunk, rows] = _drawn(memberships, len(labels), rng)
    return labels.reshape(-1, len(values))


def blank_labels(draws: Ensemble, cases: Cases, rng: np.random.Generator) -> np.ndarray:
    """Draw the labels of rows that say nothing, from each draw's weights alone."""
    step = max(_SCORES_AT_ONCE // (len(cases) * draws.joint.size), 1)
    labels = []
    for first in range(0, len(draws), step):
        chances = np.exp(draws.take(slice(first, first + step)).log_weights(cases.covariates))
        chances = np.broadcast_to(chances, (*chances.shape[:2], len(cases)))
        labels.append(cases.by_row(_drawn(chances, 1, rng)[0].T).T)
    return np.concatenate(labels)


def _drawn(memberships: np.ndarray, count: int, rng: np.random.Generator) -> np.ndarray:
    """Draw `count` by S by N labels, from memberships that are S by K by N."""
    reached = memberships.cumsum(axis=1)[:, :-1]
    shape = memberships[:, :1].shape
    return np.array([(reached <= rng.random(shape)).sum(axis=1) for _ in range(count)])
