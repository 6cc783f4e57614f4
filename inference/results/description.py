"""The clusters in words: their sizes, and the columns that set each apart from the other rows."""

from collections.abc import Callable
from heapq import nlargest
from operator import itemgetter

import numpy as np
import pandas as pd

from ...data.display import shortened
from .subsets import evenly

_ROWS_A_CLUSTER = 2000
_NUM_IN_BRIEF = 4  # clusters
_LONGEST = 40  # characters of a name
_LEAST_CONTRAST = 0.2  # of two shares, from 0 to 1


def sample_by_cluster(labels: np.ndarray, weight: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """The positions of some rows of each cluster, and weights that make up for the others."""
    members = [np.flatnonzero((labels == one) & (weight > 0)) for one in np.unique(labels)]
    chosen = [rows[evenly(len(rows), _ROWS_A_CLUSTER)] for rows in members if len(rows)]
    totals = np.bincount(labels, weight)
    scaled = [weight[rows] * totals[labels[rows[0]]] / weight[rows].sum() for rows in chosen]
    return np.concatenate(chosen), np.concatenate(scaled)


def traits(
    frame: pd.DataFrame, labels: np.ndarray, weight: np.ndarray, size: int, most: int = 3
) -> list[str]:
    """For each cluster, the few columns in which it differs most from the other rows."""
    members = (labels == np.arange(size)[:, None]) * weight
    by_column = []
    for name, cells in frame.items():
        present = cells.notna().to_numpy()
        contrasts = _of_numbers if cells.dtype.kind in "iuf" else _of_levels
        by_column.append(contrasts(shortened(name, _LONGEST), cells[present], members[:, present]))
    by_cluster = ([column[cluster] for column in by_column] for cluster in range(size))
    leading = (nlargest(most, contrasts, itemgetter(0)) for contrasts in by_cluster)
    return ["; ".join(words() for gap, words in few if gap >= _LEAST_CONTRAST) for few in leading]


def in_brief(frame: pd.DataFrame, labels: np.ndarray, weight: np.ndarray) -> str:
    """Give the largest clusters' shares, and the column that sets each apart.

    Others are not counted, since the smallest may prove to be a few stray rows.
    """
    shares = np.bincount(labels, weight) / weight.sum()
    words = traits(frame, labels, weight, len(shares), most=1)
    order = np.argsort(-shares, kind="stable")[: np.count_nonzero(shares)]
    each = [f"{shares[k]:.0%}{' with ' * bool(words[k])}{words[k]}" for k in order[:_NUM_IN_BRIEF]]
    if len(order) > len(each):
        each.append(f"and {shares[order[len(each) :]].sum():.0%} in smaller ones")
    return f"{'clusters' if len(order) > 1 else 'one cluster'} of {', '.join(each)}"


Contrast = tuple[float, Callable[[], str]]
"""How far a cluster differs in a column, and its words, which only the leading few need."""


def _means_and_gaps(totals: np.ndarray, sizes: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Means in each cluster, and their excess over the other rows'. It is 0 if either has none."""
    with np.errstate(invalid="ignore", divide="ignore"):
        means = totals / sizes
        gaps = means - (totals.sum(axis=0) - totals) / (sizes.sum() - sizes)
    return means, np.where((sizes > 0) & (sizes < sizes.sum()), gaps, 0)


def _of_numbers(name: str, cells: pd.Series, members: np.ndarray) -> list[Contrast]:
    """A gap is the chance that a cluster's row is above another row, less that it is below."""
    values = cells.to_numpy(float)
    places = np.unique(values, return_inverse=True)[1]
    counts = np.bincount(places, members.sum(axis=0))
    ranks = (counts.cumsum() - counts / 2)[places] / (counts.sum() or 1)
    gaps = 2 * _means_and_gaps(members @ ranks, members.sum(axis=1))[1]

    def contrast(gap: float, weight: np.ndarray) -> Contrast:
        side = "high" if gap > 0 else "low"
        return abs(gap), lambda: f"{side} {name} ({rounded(median(values, weight))})"

    return list(map(contrast, gaps, members))


def _of_levels(name: str, cells: pd.Series, members: np.ndarray) -> list[Contrast]:
    """A gap is the most by which a level's share in a cluster is above its share elsewhere."""
    codes, levels = pd.factorize(cells)
    counts = np.array([np.bincount(codes, weight, len(levels) or 1) for weight in members])

    def contrast(shares: np.ndarray, gaps: np.ndarray) -> Contrast:
        best = gaps.argmax()
        share = shares[best]
        return gaps[best], lambda: f"{name} = {shortened(levels[best], _LONGEST)} ({share:.0%})"

    return list(map(contrast, *_means_and_gaps(counts, counts.sum(axis=1, keepdims=True))))


def median(values: np.ndarray, weight: np.ndarray) -> float:
    return float(np.quantile(values, 0.5, method="inverted_cdf", weights=weight))


def rounded(value: float) -> str:
    """Write a number to four digits, or as a whole number if that has more."""
    return f"{value:.0f}" if 1e4 <= abs(value) < 1e15 else f"{value:.4g}"
