"""Picking some of the draws or rows, where all would cost too much."""

import numpy as np


def evenly(count: int, limit: int) -> np.ndarray:
    """At most `limit` evenly spaced positions among `count`."""
    return np.linspace(0, count - 1, min(count, limit)).round().astype(int)
