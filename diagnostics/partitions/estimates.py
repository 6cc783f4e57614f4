"""Summing up a posterior over partitions, in ways that need no labels."""

import warnings
from collections.abc import Sequence
from dataclasses import dataclass, field
from typing import Any, NamedTuple

import numpy as np
from scipy.optimize import linear_sum_assignment

from ...inference import Fit, FitWarning
from ...inference.inspection import (
    LOSSES,
    about,
    contingency,
    distances,
    draw_labels,
    evenly,
    memory,
)
from ...models import Mixture
from ...models.core.arguments import between_0_and_1, one_of
from ...models.weights.partition_priors import canonical

_NUM_LABELS = 2**21  # draws × rows that are used, but for a least number of draws
_LEAST_DRAWS = 100
_MOST_DRAWN = 2000
_CAPACITY = 256


class CredibleBall(NamedTuple):
    """Within `radius` of an estimate lies the mass `prob` (Wade and Ghahramani 2018).

    The bounds are the draws in the ball that are farthest from the estimate: among those with the
    fewest clusters, among those with the most, and among all.
    """

    prob: float
    radius: float
    coarsest: np.ndarray
    finest: np.ndarray
    farthest: np.ndarray


@dataclass(frozen=True, repr=False)
class PartitionEstimate:
    """The outcome of `estimate_partition`.

    Attributes
    ----------
    labels : numpy.ndarray
        A cluster has the number of the fit's component that it matches, or else its rank by size.
    expected_loss : float
        In bits under ``"vi"``; under ``"binder"``, the share of pairs of rows that are misjudged.
    uncertainty : numpy.ndarray
        Each row's probability of lying outside the cluster that matches its own.
    ball : CredibleBall
    """

    labels: np.ndarray
    loss: str
    expected_loss: float
    uncertainty: np.ndarray = field(repr=False)
    ball: CredibleBall = field(repr=False)

    def __repr__(self) -> str:
        count, fewest, most = (len(np.unique(one)) for one in (self.labels, *self.ball[2:4]))
        return (
            f"<Partition of {len(self.labels)} rows into {count} cluster(s): expected {self.loss} "
            f"loss {self.expected_loss:.3g}; the {self.ball.prob:.0%} ball has radius "
            f"{self.ball.radius:.3g} and {fewest} to {most} clusters>"
        )


def partitions_of(draws: Any, rows: slice | Sequence[int] | np.ndarray | None = None) -> np.ndarray:
    """Return draws by rows of labels, with as many draws as the budget allows."""
    if not isinstance(draws, Fit):
        labels = np.asarray(draws)
        if labels.ndim < 2 or labels.dtype.kind not in "iu" or not labels.size:
            raise TypeError(
                "Expected a Fit, or draws of integer labels with the rows on the last axis."
            )
    elif not isinstance(draws.model, Mixture):
        raise ValueError(
            "LDA and HDP share each document among topics, so there is no partition. Use "
            "MultinomialMixture."
        )
    elif "labels" in draws.idata["posterior"]:
        labels = draws.idata["posterior"]["labels"].values[about(draws).chains]
    else:
        cases = about(draws).cases("a partition")
        owners = cases.by_row(np.arange(len(cases)))
        owners = owners[_positions(rows, len(owners))]
        count = int(np.clip(_NUM_LABELS // len(owners), _LEAST_DRAWS, _MOST_DRAWN))
        if draws.model.groups is None:
            return draw_labels(about(draws).draws(), cases[owners], count)
        chosen, places = np.unique(owners, return_inverse=True)
        return draw_labels(about(draws).draws(), cases[chosen], count)[:, places]
    labels = labels.reshape(-1, labels.shape[-1])
    rows = _positions(rows, labels.shape[-1])
    return labels[np.ix_(evenly(len(labels), max(_NUM_LABELS // len(rows), _LEAST_DRAWS)), rows)]


def _positions(rows: slice | Sequence[int] | np.ndarray | None, num_rows: int) -> np.ndarray:
    try:
        positions = np.arange(num_rows)[slice(None) if rows is None else rows]
    except IndexError:
        positions = np.array([])
    if np.ndim(positions) != 1 or not len(positions):
        raise ValueError(
            f"rows must pick some of the {num_rows} rows: positions, a slice or a mask."
        )
    return positions


def coclustering(
    draws: Any, rows: slice | Sequence[int] | np.ndarray | None = None, *, max_bytes: float = 2**30
) -> np.ndarray:
    """For each pair of rows, the probability that they share a cluster.

    Parameters
    ----------
    draws
        A `Fit`, or draws of labels with the rows on the last axis.
    rows
        Positions, a slice or a mask. By default all rows, unless that takes over `max_bytes`.
    """
    num_rows = about(draws).num_rows if isinstance(draws, Fit) else np.atleast_1d(draws).shape[-1]
    count = len(_positions(rows, num_rows))
    remedy = "Choose some with rows=, use estimate_partition, or raise max_bytes."
    memory.require(8 * count**2, max_bytes, f"The matrix for {count:,} rows", remedy)
    partitions = canonical(partitions_of(draws, rows))
    together = np.zeros((count, count))
    size = partitions.max() + 1
    for part in np.array_split(partitions, -(-len(partitions) * size // 512)):
        members = 1.0 * (part[:, None] == np.arange(size)[:, None]).reshape(-1, count)
        for first in range(0, count, 1024):
            together[first : first + 1024] += members[:, first : first + 1024].T @ members
    together /= len(partitions)
    return together


def estimate_partition(draws: Any, loss: str = "vi", *, prob: float = 0.95) -> PartitionEstimate:
    """The partition of least expected loss, with a credible ball and each row's uncertainty.

    Parameters
    ----------
    draws
        A `Fit`, or draws of labels with the rows on the last axis.
    loss : {"vi", "binder"}
        The variation of information, or Binder's loss, which splits off more doubtful rows.

    Examples
    --------
    >>> estimate_partition(fit(DPMixture(Gaussian()), load("galaxies"))).labels  # doctest: +SKIP
    """
    one_of("loss", loss, LOSSES)
    between_0_and_1("prob", prob)
    is_counted = about(draws).is_counted if isinstance(draws, Fit) else None
    partitions = canonical(partitions_of(draws, is_counted))
    partitions, counts = np.unique(partitions, axis=0, return_counts=True)
    known = draws.labels[is_counted] if isinstance(draws, Fit) else None
    probs = counts / counts.sum()
    labels = _numbered(_best(partitions, probs, loss, known), known)
    apart = distances(labels, partitions, loss)
    radius = np.quantile(apart, prob, method="inverted_cdf", weights=counts)
    inside = apart <= radius + 1e-12
    sizes = partitions.max(axis=1)
    selections = (sizes == sizes[inside].min(), sizes == sizes[inside].max(), True)
    farthest = (np.where(inside & one, apart, -1).argmax() for one in selections)
    bounds = [_numbered(partitions[place], labels) for place in farthest]
    matched = (_numbered(one, labels) for one in partitions)
    outside = sum(p * (one != labels) for p, one in zip(probs, matched, strict=True))
    uncertainty = np.minimum(outside, 1)
    if is_counted is not None:  # blank rows go into the largest cluster, which is their likeliest
        uncertainty = _filled(uncertainty, is_counted, 1 - np.bincount(labels).max() / len(labels))
        labels, *bounds = (
            _filled(one, is_counted, np.bincount(one).argmax()) for one in (labels, *bounds)
        )
    ball = CredibleBall(prob, float(radius), *bounds)
    return PartitionEstimate(labels, loss, float(probs @ apart), uncertainty, ball)


def _filled(values: np.ndarray, is_counted: np.ndarray, of_blank: float | np.integer) -> np.ndarray:
    whole = np.full(len(is_counted), of_blank, values.dtype)
    whole[is_counted] = values
    return whole


def _best(
    partitions: np.ndarray, probs: np.ndarray, loss: str, known: np.ndarray | None
) -> np.ndarray:
    from .search import descend

    size = partitions.shape[1]
    rng = np.random.default_rng(0)
    starts = [partitions[probs.argmax()] if known is None else canonical(known), np.full(size, -1)]
    for _ in range(int(np.clip(4 * _NUM_LABELS // partitions.size - 1, 0, 16))):
        starts += [partitions[rng.choice(len(probs), p=probs)], np.full(size, -1)]
    starts.append(np.zeros(size))
    capacity = min(size, max(_CAPACITY, partitions.max() + 2, starts[0].max() + 2))
    needed = 4 * len(probs) * (partitions.max() + 1) * capacity
    memory.require(needed, memory.draws_budget(), "The search", "Give fewer draws of the labels.")
    gains = np.diff(LOSSES[loss](np.arange(size + 1) / size))
    by_row = np.ascontiguousarray(partitions.T, np.uint32)
    optima = (
        descend(start.astype(np.int64), by_row, probs, gains, int(capacity), rng.permutation(size))
        for start in starts
    )
    labels = min(optima, key=lambda one: one[1])[0]
    if len(np.unique(labels)) == capacity < size:
        message = f"The search met its limit of {capacity} clusters. loss='vi' makes fewer."
        warnings.warn(message, FitWarning, stacklevel=3)
    return labels


def _numbered(labels: np.ndarray, like: np.ndarray | None) -> np.ndarray:
    """Give clusters the numbers of their matches in `like`, and number the rest by size."""
    _, labels, sizes = np.unique(labels, return_inverse=True, return_counts=True)
    numbers = np.full(len(sizes), -1)
    if like is not None:
        table = contingency(labels, like)
        ours, theirs = linear_sum_assignment(table, maximize=True)
        numbers[ours] = np.where(table[ours, theirs] > 0, theirs, -1)
    rest = [cluster for cluster in np.argsort(-sizes, kind="stable") if numbers[cluster] < 0]
    numbers[rest] = np.arange(len(rest)) + (0 if like is None else like.max() + 1)
    return numbers[labels]
