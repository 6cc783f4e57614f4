"""Matching the topics of different runs, and how much of each topic comes back."""

from collections.abc import Sequence
from typing import Any

import numpy as np
from scipy import sparse
from scipy.optimize import linear_sum_assignment


def match_topics(reference: Any, topics: Any, groups: np.ndarray | None = None) -> np.ndarray:
    """For each reference topic, its partner among `topics`, by the Hellinger distance.

    Partners are distinct and, if there are `groups`, in the same group. `topics` may be more than
    the reference has, and either may be sparse.
    """
    affinity = np.sqrt(reference) @ np.sqrt(topics).T
    affinity = affinity.toarray() if sparse.issparse(affinity) else affinity
    if groups is not None:
        affinity = np.where(groups[:, None] == groups, affinity, -np.inf)
    return linear_sum_assignment(affinity, maximize=True)[1]


def stability(
    reference: np.ndarray, others: Sequence[np.ndarray], groups: np.ndarray | None = None
) -> np.ndarray:
    """The probability mass that each topic shares with its partner, averaged over other runs."""
    shared = [
        np.minimum(reference, one[match_topics(reference, one, groups)]).sum(axis=1)
        for one in others
    ]
    return np.mean(shared, axis=0) if others else np.full(len(reference), np.nan)
