"""Matching the topics of different runs, and how much of each topic comes back."""

from collections.abc import Sequence

import numpy as np
from scipy.optimize import linear_sum_assignment


def match_topics(
    reference: np.ndarray, topics: np.ndarray, groups: np.ndarray | None = None
) -> np.ndarray:
    """For each reference topic, its partner among `topics`, by the Hellinger distance.

    Partners are distinct and, if there are `groups`, in the same group.
    """
    affinity = np.sqrt(reference) @ np.sqrt(topics).T
    if groups is not None:
        affinity = np.where(groups[:, None] == groups, affinity, -np.inf)
    return linear_sum_assignment(affinity, maximize=True)[1]


def stability(reference: np.ndarray, others: Sequence[np.ndarray]) -> np.ndarray:
    """The probability mass that each topic shares with its partner, averaged over other runs."""
    shared = [
        np.minimum(reference, one[match_topics(reference, one)]).sum(axis=1) for one in others
    ]
    return np.mean(shared, axis=0) if others else np.full(len(reference), np.nan)
